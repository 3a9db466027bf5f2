"""`protects = "throughput"`, judged by what a modelled access point really delivers."""

from dataclasses import replace

import numpy as np
import pytest

from cbs.journal.reader import Journal
from cbs.journal.replay import replay
from cbs.station.pu.throughput_account import MOST_CREDIT
from cbs.station.reasons import Reason
from cbs.station.records import snapshot_of
from tests.station.adaptive.access_point import Link
from tests.station.adaptive.cases import LINKS, loop_of
from tests.station.adaptive.loop import STEP_S, Loop
from tests.station.adaptive.rate_controls import Aarf, Informed, Minstrel, Sluggish
from tests.station.adaptive.scores import best_su_rate, pu_shares

AGGREGATING = Link(Minstrel, aggregates=True)


def change(loop, **values):
    loop.pu.link = replace(loop.pu.link, **values)


@pytest.mark.parametrize("name", LINKS)
def test_the_pu_keeps_its_share_and_the_sus_use_what_is_left(name):
    loop = loop_of(name)
    waited_s = loop.run_until(loop.on_air, 30)
    loop.run(max(8, waited_s + 4))
    share, worst_2s = pu_shares(loop)
    assert share >= 0.89
    assert worst_2s >= 0.7
    # The first probes that go too far are still being paid for, so take the SUs' best second.
    seconds = np.arange(waited_s, loop.now_s - 1, 0.5)
    assert max(loop.su_rate(s, s + 1) for s in seconds) >= 0.7 * best_su_rate(loop)
    assert waited_s < 5 or LINKS[name].pause_s > 1


@pytest.mark.parametrize("protection", [0.5, 0.97])
def test_other_protections_need_no_tuning(protection):
    loop = Loop(AGGREGATING, budget={"protection": protection})
    loop.run_until(loop.on_air, 14)
    assert pu_shares(loop.run(5))[0] >= 1 - (1 + MOST_CREDIT) * (1 - protection)
    assert loop.su_rate(loop.now_s - 2) > 20


@pytest.mark.parametrize(
    ("link", "budgets"),
    [(AGGREGATING, 1), (Link(Aarf), 1), (LINKS["lost ACKs"], 1), (LINKS["deferral"], 2)],
)
def test_no_window_loses_more_than_the_guarantee_when_the_sus_come_30_db_closer(link, budgets):
    loop = Loop(link).run(6)
    loop.to_receiver *= 1000
    loop.to_transmitter *= 1000
    delivered, bounds = np.array(loop.run(4).delivered), loop.bounds
    steps = round(bounds.window * bounds.slot_s / STEP_S)
    kept = (delivered[steps:] - delivered[:-steps]).min() / delivered[steps]
    assert 1 - 0.1 * (budgets + MOST_CREDIT) <= kept < 0.97


def test_the_status_shows_the_true_throughput_and_the_true_loss():
    loop = Loop(Link(Informed)).run(3.5)
    alone_bps, shown = loop.delivered[-1] * 8 * 1400 / 3.5, loop.status.throughput
    assert shown.unaided_throughput_bps == pytest.approx(alone_bps, rel=0.01)
    assert (shown.unaided_rate_bps, shown.share) == pytest.approx((54e6, 1))
    loop.run_until(loop.on_air, 1)
    change(loop, snr_db=18)
    shown = loop.run(0.7).status.throughput
    assert 36e6 < shown.rate_bps < 48e6
    assert shown.share == pytest.approx(shown.rate_bps / 54e6, abs=0.05)
    assert snapshot_of(loop.station.status())["throughput"] == {"pu": shown.model_dump()}


def test_a_link_that_worsens_by_itself_is_believed_only_after_a_long_silence():
    loop = Loop(Link(Informed, offered_hz=120)).run(5)
    change(loop, snr_db=19)
    loop.run_until(lambda: loop.status.throughput.unaided_rate_bps < 50e6, 35)
    assert not np.any(loop.powers_mw[-round(25 / STEP_S) :])
    assert loop.status.throughput.unaided_rate_bps == pytest.approx(36e6)
    loop.run_until(loop.on_air, 4)


def test_an_improvement_that_the_sus_hide_is_found_in_about_a_minute():
    loop = Loop(Link(Informed, snr_db=19, offered_hz=120)).run(20)
    # The signal and the interference grow alike, so the rate under power stays.
    change(loop, snr_db=39)
    loop.to_receiver *= 100
    loop.run_until(lambda: loop.status.throughput.unaided_rate_bps > 53e6, 65)


def test_a_crash_keeps_the_reference_of_a_pu_that_is_slow_to_recover(tmp_path):
    loop = Loop(Link(Sluggish, aggregates=True)).run(5)
    loop.pu.control.rate, loop.pu.control.changed_s = 4, loop.now_s
    loop.to_receiver *= 0
    loop.crash_and_restart(tmp_path / "journal.sqlite")
    loop.run(0.5).run_until(loop.on_air, 15)
    assert loop.pu.control.rate == 7
    assert loop.status.throughput.unaided_rate_bps == pytest.approx(54e6, rel=0.02)


@pytest.mark.parametrize("protects", ["throughput", "packets"])
def test_a_run_at_wifi_rates_replays_exactly(protects, tmp_path):
    budget = {"protects": protects, "window": 12_000}
    loop = Loop(replace(AGGREGATING, own_loss=0.01), budget=budget).run(5)
    loop.write_journal(tmp_path / "journal.sqlite")
    with Journal(tmp_path / "journal.sqlite") as journal:
        (outcome,) = replay(journal)
    feedback = loop.status.feedback
    assert (outcome.differing, outcome.events) == (0, feedback.acks + feedback.nacks)
    assert outcome.decisions > 20


def test_another_mode_starts_afresh():
    loop = Loop(AGGREGATING).run(4.5)
    loop.tables["budget"]["protects"] = "packets"
    loop.start_station(loop.station.state)
    assert loop.kept == "the belief is dropped, since protects changed"
    assert loop.station.state.receivers[0].to_listen == loop.bounds.window


def test_a_radio_that_may_be_on_is_named_and_not_hidden_behind_a_measurement_that_cannot_end():
    sus = [{"name": f"su{i}", "max_power_dbm": 20, "dead_man": False} for i in range(6)]
    status = Loop(AGGREGATING, su=sus).run(5).station.status()
    assert (status.reason, status.healthy) == (Reason.UNCONFIRMED, False)


def test_a_pu_with_less_to_send_is_not_taken_to_defer():
    loop = Loop(Link(offered_hz=1500)).run(7)
    before = loop.su_rate(6)
    change(loop, offered_hz=300)
    assert loop.run(3).su_rate(8) > 0.9 * before
    assert 0 < loop.reasons.count(Reason.MEASURING) * STEP_S < 0.3


@pytest.mark.parametrize(
    ("hidden", "reason"),
    [(("airtime_s", "rate_bps"), Reason.NO_AIRTIME), (("airtime_s",), None), (("rate_bps",), None)],
)
def test_either_airtime_or_rate_will_do_and_neither_is_a_reason_for_silence(hidden, reason):
    loop = Loop(Link(Informed, offered_hz=500))
    hear = loop.hear

    def hear_less(power_mw):
        batch = hear(power_mw)
        unknown = dict.fromkeys([*hidden, "size_bytes"])
        events = [replace(each, sent=replace(each.sent, **unknown)) for each in batch.events]
        return replace(batch, events=events)

    loop.hear = hear_less
    loop.run(7)
    if reason:
        assert not np.any(loop.powers_mw)
        assert (loop.reasons[-1], loop.station.status().healthy) == (reason, False)
    else:
        assert loop.su_rate(4) > 8
        assert 0.85 < loop.status.throughput.share < 1
