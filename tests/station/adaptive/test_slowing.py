"""Under `protects = "packets"`, a PU that lowers its rate for the SUs silences them."""

from dataclasses import replace

import pytest

from cbs.station.pu.reference import LONGEST_WAIT_S
from cbs.station.reasons import Reason
from tests.station.adaptive.access_point import Link
from tests.station.adaptive.loop import Loop
from tests.station.adaptive.rate_controls import Aarf, Informed

PACKETS = {"protects": "packets", "max_feedback_rate_hz": 600, "window": 2000}


@pytest.mark.parametrize("control", [Aarf, Informed])
def test_a_pu_that_slows_gets_silence_and_the_remedy_until_it_is_tried_again(control):
    loop = Loop(Link(control, offered_hz=400), budget=PACKETS)
    loop.run_until(lambda: loop.reasons[-1:] == [Reason.PU_SLOWS], 15)
    status = loop.station.status()
    assert not status.healthy
    assert 'protects = "throughput"' in status.reason_text
    loop.pu.link = Link(offered_hz=20)
    loop.run(0.1)
    assert loop.run_until(loop.on_air, 61) > 55


@pytest.mark.parametrize(
    "link",
    [
        Link(offered_hz=300, own_loss=0.02),
        Link(offered_hz=400, spell_s=1.0, pause_s=0.5),
        Link(offered_hz=500, spell_s=0.02, pause_s=0.01),
    ],
    ids=["poisson", "on and off", "bursty"],
)
def test_uneven_traffic_at_one_rate_is_not_slowing(link):
    loop = Loop(link, budget=PACKETS).run(20)
    assert loop.station.status().probes > 50
    assert not {Reason.PU_SLOWS, Reason.MEASURING} & set(loop.reasons)


def test_a_link_that_slows_by_itself_is_measured_again_and_not_blamed():
    loop = Loop(Link(offered_hz=400), budget=PACKETS).run(7)
    loop.pu.control.rate = 6
    loop.pu.link = replace(loop.pu.link, snr_db=29)
    loop.run(LONGEST_WAIT_S + 6)
    assert Reason.MEASURING in loop.reasons
    assert Reason.PU_SLOWS not in loop.reasons
    assert loop.su_rate(loop.now_s - 2) > 15
