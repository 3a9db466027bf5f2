"""One protected receiver: what is charged to it (rule 2), and what it is taught (rule 4)."""

import math
from types import SimpleNamespace

import pytest

from cbs.links.base import Transmission
from cbs.station.pu import packet_account
from cbs.station.pu.gaps import GapJudge, Verdict
from cbs.station.reasons import Reason
from cbs.station.sus.timeline import History
from tests.station.exact.parts import (
    AIRTIME_S,
    INSTANT_S,
    PERIOD_S,
    REACTION_S,
    SETTLE_S,
    TWO,
    Scripted,
    packet,
    state_of,
)

POWERS, SILENCE = [4, 8], [("a", 0), ("b", 0)]


def test_in_silence_feedback_is_learned_at_once_and_moves_the_window_uncharged():
    run = Scripted().joined()
    run.tell(run.station.impose, Reason.JOURNAL, True)
    run.hear("ack", 2)
    run.hear("nack", 3)
    run.hear("unheard", sent=Transmission(repeat=True))
    assert run.learner.told("learn") == [([0, 0], True, 0, 2), ([0, 0], False, 0, 3)]
    assert (run.pu.budget.heard, run.pu.budget.spent, run.pu.account.worst) == (5, 0, 0)
    assert [data["outcome"] for data in run.of_kind("feedback")] == ["ack", "nack", "unheard"]


def test_under_power_a_nack_is_charged_and_learned_at_once():
    run = Scripted().transmitting()
    run.hear("nack", 2)
    assert run.learner.told("learn") == [(POWERS, False, 0, 2)]
    assert (run.pu.budget.spent, run.pu.account.worst) == (2, 2)
    run.pu.budget.record(False, 40)
    run.hear("nack")
    assert (run.pu.budget.spent, run.pu.account.worst) == (1, 2)


def test_an_ack_is_learned_once_every_su_has_answered_a_command_sent_after_it():
    run = Scripted().transmitting()
    run.hear("ack", 2)
    run.answer(but="b")
    run.listen()
    assert (run.learner.told("learn"), run.pu.oldest_unconfirmed_s) == ([], run.now_s)
    run.answer()
    assert run.learner.told("learn") == [(POWERS, True, 0, 2)]
    assert (run.pu.oldest_unconfirmed_s, run.pu.budget.spent) == (math.inf, 0)


def test_an_ack_is_not_learned_if_a_signal_broke_off():
    run = Scripted().transmitting()
    run.hear()
    run.report("b", breaks=1)
    run.answer()
    run.listen()
    assert run.learner.told("learn") == []


@pytest.mark.parametrize(
    ("early_s", "timed", "learned"), [(0, True, 1), (INSTANT_S, True, 0), (0, False, 0)]
)
def test_a_nack_teaches_only_if_its_whole_packet_was_under_known_powers(early_s, timed, learned):
    run = Scripted().joined()
    run.hear()
    run.answer()
    run.learner.calls.clear()
    run.hear("nack", after_s=SETTLE_S + AIRTIME_S - early_s, timed=timed)
    assert (len(run.learner.told("learn")), run.pu.budget.spent) == (learned, 1)


def test_each_span_counts_once_as_an_acked_probe_and_once_as_a_nacked_one():
    run, probes = Scripted().transmitting(), []
    run.pu.jams.on_nack = lambda *probe: probes.append(probe)
    for outcome in ("ack", "nack", "nack"):
        run.hear(outcome)
        run.answer()
    assert probes == [({"a": 4, "b": 8}, run.now_s - PERIOD_S, True)]
    assert run.pu.cap_mw("a", 100.0, overdue=True) == 3.625
    assert [run.pu.jams.untested({"a": sent_mw}) for sent_mw in (8, 9)] == [False, True]
    assert (run.pu.cap_mw("a", 100.0, overdue=False), run.pu.cap_mw("a", 2.0, overdue=True)) == (
        100,
        2,
    )


@pytest.mark.parametrize(("early_s", "probes"), [(INSTANT_S, 0), (0, 1)])
def test_powers_that_stay_count_as_another_acked_probe_after_an_eighth_of_a_second(early_s, probes):
    run, counted = Scripted().transmitting(), []
    run.pu.jams.on_ack = lambda *probe: counted.append(probe)
    for after_s in (PERIOD_S, PERIOD_S - early_s):
        run.hear(after_s=after_s)
        run.answer()
    assert len(counted) == probes


def test_acks_and_nacks_that_alternate_in_a_batch_are_learned_as_two_sums():
    run = Scripted().transmitting()
    outcomes = ["ack", "nack", "ack", "ack", "nack"]
    run.listen(*(packet(run.now_s + PERIOD_S, each) for each in outcomes), after_s=PERIOD_S)
    run.answer()
    assert run.learner.told("learn") == [(POWERS, False, 0, 2), (POWERS, True, 0, 3)]
    assert list(run.pu.budget.charged) == [run.pu.budget.heard - 4, run.pu.budget.heard - 1]


def test_the_sus_stop_when_the_next_packet_and_the_reserve_no_longer_fit():
    run = Scripted().transmitting()
    run.pu.budget.record(True, 6)
    assert run.hear("nack") == [("a", 4), ("b", 8)]
    assert (run.hear("nack"), run.reason) == (SILENCE, Reason.BUDGET)
    assert list(run.pu.reasons()) == [Reason.BUDGET]


def test_a_window_is_listened_to_first():
    state = state_of()
    state.receivers[0].to_listen = 3
    run = Scripted(state).joined()
    run.wait(30, step_s=1.0)
    assert (run.hear("ack", 2), run.reason) == ([], Reason.LISTENING)
    assert run.hear() == [("a", 4), ("b", 8)]


def test_among_several_a_receiver_is_listened_to_for_30_s_at_most():
    run = Scripted(pu=TWO, idle_hold_s=60.0).joined()
    run.hear(receiver="r0", after_s=1 - PERIOD_S)
    run.wait(26, step_s=1.0)
    for after_s, listening in [(1 - INSTANT_S, True), (INSTANT_S, False)]:
        run.listen(after_s=after_s)
        assert (Reason.LISTENING in run.station.receivers[1].reasons()) is listening


def test_a_pu_that_loses_its_allowance_unaided_is_unfit_and_a_restart_is_told():
    run = Scripted().joined()
    run.tell(run.station.impose, Reason.JOURNAL, True)
    for outcome, count in [("nack", 9), ("ack", 30), ("nack", 1), ("ack", 1)]:
        for _ in range(count):
            run.hear(outcome)
        run.pu.save()
        unfit = count == 1 and outcome == "nack"
        assert (Reason.PU_LOSS in run.pu.reasons(), run.state.receivers[0].unfit) == (unfit, unfit)


@pytest.mark.parametrize(
    ("fields", "reason"), [({"blind": True}, Reason.BLIND), ({"count": 4}, Reason.TOO_FAST)]
)
def test_feedback_that_cannot_be_relied_on_earns_no_power(fields, reason):
    run = Scripted().joined()
    assert (run.hear(**fields), run.reason) == ([], reason)


def test_a_loss_that_may_be_either_receivers_is_charged_to_both_and_teaches_neither():
    run = Scripted(pu=TWO).transmitting()
    run.hear("ack", receiver="")
    run.hear("nack", receiver="", after_s=0.0)
    run.hear("nack", receiver="another", after_s=0.0)
    for receiver in run.station.receivers:
        assert (receiver.budget.heard, receiver.budget.spent) == (3, 1)
        assert receiver.activity.heard_s == run.now_s - PERIOD_S
    assert run.learner.told("learn") == []
    assert [data["receiver"] for data in run.of_kind("feedback")] == ["r0", "r1"]


def test_losses_in_silence_that_may_be_anothers_do_not_refill_a_budget():
    run = Scripted(pu=TWO).joined()
    run.pu.budget.record(True, 8)
    run.hear("nack", 40, receiver="")
    assert run.pu.budget.spent == 8


def test_a_receiver_that_is_away_holds_nobody_back_and_returns_with_a_wider_belief():
    run = Scripted(pu=TWO).transmitting()
    away = run.station.receivers[1]
    run.wait(60, step_s=1.0)
    away.jams.hold_until_s = math.inf
    assert run.hear(receiver="r0", after_s=0.0) == [("a", 4), ("b", 8)]
    assert run.of_kind("ask")[-1]["absent"] == [1]
    run.hear("nack", receiver="", after_s=0.0)
    assert (run.pu.budget.spent, away.budget.spent) == (1, 0)
    run.learner.calls.clear()
    run.hear(receiver="r1", after_s=0.0)
    assert (run.learner.told("widen"), run.reason) == ([(1.0, 1)], Reason.HOLD_OFF)


def test_a_receiver_that_appears_late_has_nothing_to_widen():
    run = Scripted(pu=TWO).joined()
    run.wait(30, step_s=1.0)
    run.hear()
    assert run.learner.told("widen") == []


@pytest.fixture
def gap(monkeypatch):
    """End a gap that has the verdict given, and return what the judge was asked."""

    def end(run, gap_s=0.25, **facts):
        asked, usual = [], Verdict(0.0, 1.0, 0.0, False, {"a": 16.0, "b": 8.0}, [])
        verdict = usual._replace(**facts)
        monkeypatch.setattr(
            GapJudge, "weigh", lambda _, *question: asked.append(question) or verdict
        )
        end_s = run.pu.activity.packet_s + gap_s
        run.wait((end_s - run.now_s) // PERIOD_S * PERIOD_S)
        run.hear(after_s=end_s - run.now_s)
        return asked

    return end


def test_only_a_gap_that_is_overdue_is_judged(gap):
    run = Scripted().transmitting()
    assert gap(run, 1.5 * PERIOD_S) == []
    asked = gap(run, 1.5 * PERIOD_S + INSTANT_S)
    assert asked == [(run.now_s, True, run.fleet.history, run.fleet.exposure)]


@pytest.mark.parametrize(
    ("missed", "fall_db", "weight"), [(4, 0, 0.1), (4, 5, 0.5), (4, 10, 1), (4, 20, 1), (3, 0, 1)]
)
def test_a_long_gap_that_ends_under_the_same_powers_is_hardly_a_change_of_the_channel(
    missed, fall_db, weight
):
    def odds_ratio(fall_db):
        run, history = Scripted().transmitting(), History()
        history.add(0.0, {"a": 4.0})
        history.add(run.now_s + 1.5 * PERIOD_S, {"a": 4.0 * 10 ** (-fall_db / 10)})
        judge = GapJudge(run.pu.activity, lambda _: 0.0, lambda _: False, lambda: True, REACTION_S)
        end_s = run.now_s + (missed + 1) * PERIOD_S
        odds = judge.weigh(end_s, True, history, run.fleet.exposure).odds
        return odds / (1 - odds)

    assert odds_ratio(fall_db) == pytest.approx(weight * odds_ratio(60))


def test_a_gap_is_learned_and_its_expected_losses_add_up_to_whole_charges(gap):
    run, spent = Scripted().transmitting(), []
    for _ in range(3):
        gap(run, odds=0.12345, natural=0.25, losses=0.7, lessons=[({"b": 3.0}, 0.5)])
        spent.append(run.pu.budget.spent)
    assert (spent, run.learner.told("learn_gap")) == ([1, 1, 2], [([0, 3], 0.5, 0)] * 3)
    jam = {"outcome": "jam", "exposed": True, "count": 1, "odds": 0.123}
    assert [data for data in run.of_kind("feedback") if "odds" in data] == [jam] * 2
    run.pu.save()
    assert run.state.receivers[0].gaps == {"-16": 1, "-8": 0.75}


@pytest.mark.parametrize(
    ("gap_s", "before", "after"), [(1.25, 3, 18), (1.3125, 3, 10), (1.3125, 11, 11)]
)
def test_a_gap_longer_than_two_budgets_is_charged_only_what_is_left(gap, gap_s, before, after):
    run = Scripted().transmitting()
    run.pu.budget.record(True, before)
    gap(run, gap_s, losses=15.0)
    assert run.pu.budget.spent == after


@pytest.mark.parametrize(
    ("odds", "ordinary", "absorbed", "jams", "held"),
    [(0.8, 0, 0, 0, False), (0.81, 0, 0, 1, True), (0.81, 1, 0, 1, False), (0.81, 0, 1, 1, False)],
)
def test_odds_above_0_8_are_a_jam_with_a_hold_off(gap, odds, ordinary, absorbed, jams, held):
    run = Scripted().transmitting()
    if absorbed:
        run.pu.account.absorbs = lambda gap_s: gap_s == 0.25
    gap(run, odds=odds, ordinary=ordinary, losses=2.0)
    assert (run.pu.jam_count, run.pu.budget.spent) == (jams, 0 if absorbed else 2)
    assert (run.reason is Reason.HOLD_OFF, len(run.of_kind("jams"))) == (held, held)
    assert run.pu.cap_mw("b", 100.0, overdue=True) == (7.25 if jams else 8)


def test_a_jam_caps_the_probes_and_its_hold_off_ends_and_all_of_it_is_saved(gap):
    run = Scripted(pu=TWO).transmitting()
    gap(run, odds=0.9, losses=1.0)
    saved = run.pu.jams.state(run.now_s)
    run.pu.save()
    assert run.of_kind("jams")[0] == {"jams": saved, "receiver": "r0"}
    assert run.of_kind("feedback")[0]["receiver"] == "r0"
    assert Scripted(run.state, pu=TWO).pu.jams.hold_until_s == 101.5
    assert run.pu.cap_mw("a", 100.0, overdue=False) == 4
    assert run.pu.cap_mw("b", 100.0, overdue=False) == 2.5 * 7.25
    for after_s, held in [(1.5 - INSTANT_S, True), (INSTANT_S, False)]:
        run.listen(after_s=after_s)
        assert (Reason.HOLD_OFF in run.pu.reasons()) is held
    run.listen(after_s=5.0)
    assert run.pu.cap_mw("a", 100.0, overdue=False) == 8
    run.pu.cap_mw("a", 8.0, overdue=False)
    assert run.pu.jams.ceiling_mw("a") == math.inf


def test_forgetting_an_su_drops_its_ceiling_and_its_proven_power(gap):
    run = Scripted().transmitting()
    gap(run, odds=0.9)
    run.tell(run.station.forget, "a")
    assert [run.pu.cap_mw("a", 100.0, overdue) for overdue in (False, True)] == [100, 0]


def test_only_packets_under_power_tell_the_judge_of_gaps_anything(monkeypatch):
    run, told = Scripted().joined(), []
    monkeypatch.setattr(GapJudge, "on_exposed_packets", lambda _, n, lost: told.extend([lost] * n))
    for outcome, count in [("nack", 1), ("ack", 1), ("nack", 2)]:
        run.hear(outcome, count)
    assert told == [False, True, True]


@pytest.mark.parametrize("suspicious", [False, True])
def test_a_pause_under_power_brings_a_check_which_is_long_after_a_suspect_gap(
    monkeypatch, suspicious
):
    monkeypatch.setattr(GapJudge, "suspicious", suspicious)
    state = state_of()
    state.receivers[0].gaps = {"20": 1.0}
    run = Scripted(state, idle_hold_s=60.0).transmitting()
    run.wait(10 * PERIOD_S)
    assert run.reason is Reason.QUIET_CHECK
    run.wait(3 * PERIOD_S)
    assert run.reason is (Reason.QUIET_CHECK if suspicious else None)


class Reference:
    """Takes each stretch for a block, and knows the link to run at 100 bit/s in silence."""

    def __init__(self, *_):
        self.unaided, self.recovering, self.measurable = SimpleNamespace(rate_bps=100), False, True

    def take(self, usage, exposed):
        return usage


@pytest.mark.parametrize(
    ("blocks", "reason"),
    [
        ("s", None),
        ("ss", Reason.MEASURING),
        ("sfs", None),
        ("ss.", None),
        ("ss.ss.", Reason.PU_SLOWS),
        ("s.s.", None),
        ("ss." + "f" * 19 + "ss.", Reason.PU_SLOWS),
        ("ss." + "f" * 20 + "ss.", None),
        ("f" * 19 + "ss.fss.", Reason.PU_SLOWS),
    ],
)
def test_a_pu_that_twice_slows_under_power_gets_a_minute_of_silence(monkeypatch, blocks, reason):
    """A block is slow or fast under power, or is a dot for one in silence."""
    monkeypatch.setattr(packet_account, "Reference", Reference)
    run = Scripted()
    account = run.pu.account
    for index, block in enumerate(blocks):
        sent = Transmission(airtime_s=AIRTIME_S, rate_bps={"s": 74, "f": 75, ".": 100}[block])
        events = [packet(50 + index * PERIOD_S, sent=sent)]
        account.take(
            SimpleNamespace(events=events, outcome="ack", exposed=block != ".", span=None), False
        )
        if block != ".":
            run.listen()
    run.listen()
    assert [*account.unfit(), *account.reasons()] == ([reason] if reason else [])
    if reason is Reason.PU_SLOWS:
        for after_s, held in [(60 - INSTANT_S, True), (INSTANT_S, False)]:
            run.listen(after_s=after_s)
            assert (reason in run.pu.reasons()) is held
