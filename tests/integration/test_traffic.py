"""The sample-level loop under ordinary traffic, in lockstep, judged by the emulator's own count."""

import pytest

from cbs.emulator.channel import oracle_share
from cbs.emulator.demo import with_traffic
from cbs.emulator.lockstep import Lockstep
from cbs.emulator.scenario import EmulatedSu, Scenario


def play(kinds, seconds, **tables):
    """Return the loop, and the SUs' share of the oracle's throughput in the last third."""
    loop = Lockstep(with_traffic(Scenario(seed=0), kinds, receivers=1), **tables)
    loop.run(seconds * 2 / 3)
    earlier = loop.channel.truth()
    loop.run(seconds / 3)
    return loop, oracle_share(earlier, loop.channel.truth())


@pytest.mark.parametrize(
    ("kind", "seconds", "least_share"),
    [("poisson", 45, 0.8), ("onoff", 60, 0.75), ("bursty-sus", 45, 0.8)],
)
def test_pauses_neither_starve_the_sus_nor_hurt_the_pu(kind, seconds, least_share):
    loop, share = play([kind], seconds)
    truth = loop.channel.truth()
    assert share >= least_share
    assert 0 < truth["worst_window_nacks"] <= truth["window_budget"]


@pytest.mark.parametrize(("kind", "jump_db"), [("outage", 0), ("no-reply", 15)])
def test_losses_that_go_unheard_or_are_held_back_stay_within_twice_the_budget(kind, jump_db):
    # With no data heard, the PU's turnaround is all that places a packet in time.
    loop, share = play([kind, "unheard-data"], 30, link={"ack_timeout_s": 0.005})
    loop.channel.jump(0, jump_db)
    loop.run(8)
    truth = loop.channel.truth()
    assert share >= 0.75
    assert truth["unanswered"] > 0
    assert truth["worst_window_nacks"] <= 2 * truth["window_budget"]
    assert truth["nacks"] <= 0.1 * truth["packets"]


def test_two_wifi_stations_each_keep_their_own_budget():
    sus = (EmulatedSu(name="a"), EmulatedSu(name="b"))
    stations = [{"name": "one", "limits_dbm": [-8, 12]}, {"name": "two", "limits_dbm": [15, -2]}]
    scenario = Scenario(link="wifi", su=sus, pu=stations, window=2000, protection=0.8)
    loop = Lockstep(scenario, timing={"command_latency_s": 0.002})
    loop.run(2.6)
    truth, status = loop.channel.truth(), loop.status()
    assert all(0 < pu["worst_window_nacks"] <= truth["window_budget"] for pu in truth["receivers"])
    assert [su.bound_by for su in status.sus] == ["one", "two"]
    assert [su.limit_dbm for su in status.sus] == pytest.approx([-8, -2], abs=3)
