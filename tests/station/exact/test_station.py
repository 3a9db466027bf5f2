"""The machine and its planner: when the SUs are silent, and when they get which powers."""

import math

import numpy as np
import pytest

from cbs.control.messages import Radio
from cbs.errors import InputError, InvariantError
from cbs.station.mutes import Mutes
from cbs.station.outputs import Outputs, Step
from cbs.station.reasons import Reason
from tests.station.exact.parts import (
    AIRTIME_S,
    COMMAND_S,
    GRANTED_S,
    INSTANT_S,
    LAG_S,
    PERIOD_S,
    REACTION_S,
    SETTLE_S,
    TWO,
    Agent,
    Scripted,
    powers,
    su,
)

BOTH, SILENCE = [("a", 4), ("b", 8)], [("a", 0), ("b", 0)]


def test_the_first_powers_are_asked_for_under_the_maxima_and_recorded():
    run = Scripted().joined()
    assert run.hear() == BOTH
    assert run.of_kind("ask") == [{"cap_mw": [100, 100], "power_mw": [4, 8]}]
    assert run.of_kind("state")[-1] == {"state": "transmitting", "reason": None}
    assert (run.unanswered[0].epoch, run.station.planner.probes) == ("epoch", 0)


def test_nobody_transmits_while_an_earlier_stations_lease_may_run():
    run = Scripted()
    del run.agents["b"]
    run.joined()
    run.fleet.sessions["b"].lease.extend_to(run.now_s + 0.5)
    assert (run.hear(after_s=0.5 - INSTANT_S), run.reason) == ([], Reason.OLD_LEASE)
    assert run.listen(after_s=INSTANT_S) == [("a", 4)]


def test_a_checkpoint_passes_on_the_rest_of_a_longer_lease_of_the_last_run():
    run = Scripted(options={"old_lease_s": 30.0})
    assert run.fleet.unresponsive_until_s == 130
    for now_s in (100.0, 110.0, 129.0):
        run.now_s = now_s
        run.tell(run.station.checkpoint, False)
    assert [data["lease_s"] for data in run.of_kind("checkpoint")] == [30, 20, 2]


def test_late_samples_silence_the_sus_and_fresh_ones_bring_them_back():
    run = Scripted().transmitting()
    run.now_s += LAG_S
    assert run.tell(run.station.tick) == []
    run.now_s += INSTANT_S
    assert run.tell(run.station.tick) == SILENCE
    assert run.of_kind("state") == [{"state": "silent", "reason": "backlog"}]
    assert run.listen() == BOTH


def test_an_imposed_reason_holds_until_it_is_lifted_and_the_foremost_is_shown():
    run = Scripted().transmitting()
    assert run.tell(run.station.impose, Reason.JOURNAL, True) == SILENCE
    run.tell(run.station.impose, Reason.STOPPING, True)
    assert run.reason is Reason.STOPPING
    assert run.tell(run.station.impose, Reason.STOPPING, False) == []
    assert run.tell(run.station.impose, Reason.JOURNAL, False) == BOTH


def test_a_mute_silences_one_su_or_all_and_holds_from_the_start():
    run = Scripted().transmitting()
    assert run.tell(run.station.set_mutes, Mutes().adding("a")) == [("a", 0), ("b", 8)]
    assert run.tell(run.station.set_mutes, Mutes().adding(None)) == [("b", 0)]
    assert run.reason is Reason.MUTED
    assert Scripted(options={"mutes": Mutes().adding("b")}).joined().hear() == [("a", 4)]


def test_mutes_are_lifted_one_by_one_or_all_at_once():
    mutes = Mutes().adding("a").adding("b")
    assert mutes.resuming("a") == Mutes(False, {"b"})
    assert mutes.adding(None).adding("c") == Mutes(True, {"a", "b", "c"})
    assert mutes.adding(None).resuming(None) == Mutes()
    with pytest.raises(InputError, match="a cannot resume alone"):
        mutes.adding(None).resuming("a")


def test_idle_sus_get_nothing_and_one_that_wakes_is_answered_at_once():
    run = Scripted().transmitting()
    assert run.report("a", idle=True, power_mw=0.0) == [("a", 0), ("b", 8)]
    run.report("b", idle=True, power_mw=0.0)
    assert run.reason is Reason.SUS_IDLE
    assert run.report("a", idle=False) == [("a", 4)]


def test_a_pause_while_every_su_is_idle_is_not_taken_for_a_jam():
    run = Scripted().transmitting()
    run.learner.harm_probability = lambda *_: 1.0
    for name in "ab":
        run.report(name, idle=True, power_mw=0.0)
    run.answer()
    run.hear()
    run.wait(3 * PERIOD_S)
    run.hear()
    assert (run.pu.budget.spent, run.pu.jam_count, run.learner.told("learn_gap")) == (0, 0, [])


@pytest.mark.parametrize("answers", ["silence", "its power"])
def test_a_radio_that_reports_a_power_it_should_not_have_silences_the_others(answers):
    run = Scripted().transmitting()
    if answers == "silence":
        run.tell(run.station.set_mutes, Mutes().adding("a"))
        run.agents["a"].obey(run.unanswered[0])
    assert ("b", 0) in run.report("a", power_mw=50.0)
    assert (run.reason, run.state.stuck) == (Reason.UNCONFIRMED, {"a"})


@pytest.mark.parametrize(("leap_s", "reason"), [(1.0, None), (1 + INSTANT_S, Reason.OLD_LEASE)])
def test_a_leap_of_over_half_a_lease_drops_every_agent(leap_s, reason):
    run = Scripted(deaf_after_s=5.0).transmitting()
    run.hear(after_s=leap_s)
    assert run.reason is reason
    if reason:
        assert run.fleet.unresponsive_until_s == run.now_s + GRANTED_S


@pytest.mark.parametrize("now_s", [100 - INSTANT_S, math.nan])
def test_a_clock_that_goes_back_is_a_broken_invariant(now_s):
    with pytest.raises(InvariantError, match="clock went from 100"):
        Scripted().station.tick(now_s)


@pytest.mark.parametrize("power_mw", [math.nan, -0.5, 100.001])
def test_a_choice_outside_the_caps_is_never_commanded(power_mw):
    run = Scripted().joined()
    run.learner.ask = lambda *_: np.array([4.0, power_mw])
    with pytest.raises(InvariantError, match="learner chose"):
        run.hear()
    assert run.fleet.wanted_mw() == {}


@pytest.mark.parametrize(("step_s", "timed"), [(1 / 64, True), (1 / 32, False)])
def test_an_answer_that_waited_for_a_stall_of_our_own_does_not_count_as_slow(step_s, timed):
    run = Scripted().joined()
    run.hear()
    run.wait(PERIOD_S, step_s, but="ab")
    run.answer()
    assert run.fleet.sessions["a"].round_trips.tail_s == (PERIOD_S if timed else COMMAND_S)


def test_every_input_moves_the_clock_on():
    station = Scripted().station
    inputs = [(station.on_report, Agent("a").report()), (station.dismiss, "a")]
    for give, argument in [*inputs, (station.forget, "a"), (station.reconfigure, [su("a")])]:
        with pytest.raises(InvariantError, match="clock"):
            give(argument, 99.0)


@pytest.mark.parametrize(("harm", "pinned_mw"), [(0.1, [4, 8]), (0.11, None)])
def test_in_a_pause_the_proven_powers_go_out_whole_if_they_are_harmless_together(harm, pinned_mw):
    run = Scripted().transmitting()
    run.learner.harm_probability = lambda *_: harm
    run.listen(after_s=2 * PERIOD_S)
    assert pins(run) == [pinned_mw]


def test_an_old_report_is_ignored():
    run = Scripted().joined()
    assert run.station.on_report(run.fleet.sessions["a"].report, run.now_s) is None


@pytest.mark.parametrize(
    ("outcome", "early_s", "over"),
    [("ack", 0, True), ("ack", INSTANT_S, False), ("nack", INSTANT_S, True)],
)
def test_an_acked_probe_is_held_for_as_long_as_it_took_to_set_up(outcome, early_s, over):
    run = Scripted().joined()
    run.hear()
    run.listen(after_s=COMMAND_S)
    run.answer()
    assert run.hear(outcome, 2, after_s=COMMAND_S + 2 * SETTLE_S - early_s) == (
        BOTH if over else []
    )
    assert (run.station.planner.probes, run.fleet.sessions["a"].breaks.probes_since) == (over, over)


def test_feedback_on_an_earlier_probe_does_not_end_the_present_one():
    run = Scripted().transmitting()
    run.learner.wish_mw = [2.0, 2.0]
    run.hear()
    run.answer()
    assert run.hear("nack", after_s=0.0) == []
    assert run.station.planner.probes == 2


@pytest.mark.parametrize(
    ("outcome", "late_s", "halved"),
    [("nack", INSTANT_S, True), ("nack", 0, False), ("ack", INSTANT_S, False)],
)
def test_a_nack_under_powers_that_should_be_known_by_now_halves_them(outcome, late_s, halved):
    run = Scripted().joined()
    run.hear()
    sent = run.hear(outcome, after_s=COMMAND_S + SETTLE_S + AIRTIME_S + late_s)
    assert sent == ([("a", 2), ("b", 4)] if halved else [])


def test_while_an_agent_is_lost_the_others_keep_their_powers_or_fall_back():
    run = Scripted().transmitting()
    run.learner.wish_mw = [50.0, 50.0]
    run.hear()
    run.answer()
    assert run.tell(run.station.dismiss, "a") == [("a", 0)]
    assert run.hear() == []
    assert run.listen(after_s=2 * PERIOD_S) == [("b", 8)]
    assert len(run.of_kind("ask")) == 1


def test_when_feedback_is_overdue_proven_powers_go_on_until_it_is_heard_again():
    run = Scripted().transmitting()
    run.learner.wish_mw = [50.0, 50.0]
    run.hear()
    run.answer()
    assert run.listen(after_s=2 * PERIOD_S) == BOTH
    run.answer()
    assert run.listen(after_s=PERIOD_S) == []
    assert run.hear() == [("a", 50), ("b", 50)]


def test_with_no_proven_powers_a_pause_is_silent():
    run = Scripted().joined()
    run.hear()
    assert (run.listen(after_s=2 * PERIOD_S), run.reason) == (SILENCE, Reason.PU_IDLE)


def test_a_learner_that_chooses_silence_is_asked_again_with_each_packet_and_soon_called_too_loud():
    run = Scripted(deaf_after_s=60.0).transmitting()
    run.learner.wish_mw = [0.0, 0.0]
    run.hear()
    run.answer()
    run.wait(29.5, step_s=0.5)
    for after_s, reason in [(0.5, Reason.PACING), (INSTANT_S, Reason.TOO_LOUD)]:
        run.hear(after_s=after_s)
        assert run.reason is reason
    for wish_mw, reason in [(4.0, None), (0.0, Reason.PACING)]:
        run.learner.wish_mw = [wish_mw, 0.0]
        run.hear()
        run.answer()
        assert run.reason is reason


def test_a_slow_agent_stops_before_the_others_and_the_learner_is_told_its_reserve():
    run = Scripted(pu=TWO).transmitting()
    run.fleet.sessions["a"].round_trips.tail_s = COMMAND_S + 3 * PERIOD_S
    run.station.receivers[1].budget.record(True, 4)
    assert run.hear() == BOTH
    assert run.learner.told("asked") == [([100, 100], None, (), [5, 5])]
    run.station.receivers[1].budget.record(True)
    assert run.listen() == [("a", 0), ("b", 8)]
    assert run.tell(run.station.set_mutes, Mutes().adding("b")) == [("b", 0)]
    assert run.reason is Reason.BUDGET


def pins(run):
    return [data.get("pinned_mw") for data in run.of_kind("ask")]


@pytest.mark.parametrize(("early_s", "pinned_mw"), [(INSTANT_S, [None, 8]), (0, None)])
def test_an_agent_that_is_usually_slow_keeps_its_power_for_eight_round_trips(early_s, pinned_mw):
    run = Scripted().transmitting()
    run.fleet.sessions["b"].round_trips.usual_s = 3 * PERIOD_S / 8
    run.hear()
    run.hear(after_s=PERIOD_S - early_s)
    assert pins(run) == [[None, 8], pinned_mw]


@pytest.mark.parametrize(
    ("outcome", "after_s", "asks"), [("ack", 0.029, 0), ("ack", 0.031, 1), ("nack", 0.001, 1)]
)
def test_a_probe_that_does_no_harm_lasts_30_ms_however_fast_the_pu_is(outcome, after_s, asks):
    run = Scripted().transmitting()
    run.hear(outcome, after_s=after_s)
    assert len(run.of_kind("ask")) == asks


def test_two_nacked_probes_in_a_row_or_a_silence_free_it_sooner():
    run = Scripted().transmitting()
    run.fleet.sessions["b"].round_trips.usual_s = 1.0
    for outcome in ("nack", "ack", "nack", "nack", "ack"):
        run.hear(outcome)
    for holds in (True, False):
        run.tell(run.station.impose, Reason.JOURNAL, holds)
    assert [pin is not None for pin in pins(run)] == [True, True, True, False, True, False]


def test_a_method_that_probes_in_steps_waits_one_round_trip_for_each_ack():
    run = Scripted().transmitting()
    run.learner.probing = True
    for asks in (1, 2):
        assert (run.hear(), run.listen()) == (BOTH, [])
        assert len(run.of_kind("ask")) == asks - 1
        run.answer()
        assert len(run.of_kind("ask")) == asks
    run.hear("nack")
    assert len(run.of_kind("ask")) == 3
    run.hear()
    run.listen(after_s=2 * PERIOD_S)
    assert len(run.of_kind("ask")) == 4


def test_at_a_stop_the_reserve_is_at_risk_until_the_last_exposed_packet_has_been_heard():
    run = Scripted().transmitting()
    station = run.station
    run.tell(station.impose, Reason.STOPPING, True)
    run.answer(but="b")
    assert station.events_at_risk() is None
    assert station.silences() == {"a": "confirmed", "b": "unknown"}
    run.answer()
    assert station.events_at_risk() == 2
    for after_s, at_risk in [(SETTLE_S + REACTION_S, 2), (INSTANT_S, 0)]:
        run.listen(after_s=after_s)
        assert station.events_at_risk() == at_risk


def test_abandoned_sus_are_told_to_stop_and_are_silent_once_their_leases_end():
    run = Scripted().transmitting()
    assert powers(run.station.abandon()) == SILENCE
    run.wait(3, step_s=1.0, but="ab")
    assert run.station.silences() == {"a": "lease ended", "b": "lease ended"}


def test_the_learner_is_told_of_a_radio_when_it_joins_and_when_it_changes():
    run = Scripted().joined()
    assert [(data["su"], data["calibration"]) for data in sorted(run.of_kind("user"), key=str)] == [
        ("a", ""),
        ("b", ""),
    ]
    run.learner.calls.clear()
    run.records.clear()
    for snr_db in (12.0, 12.01):
        run.report("b", link_snr_db=snr_db)
    ((index, values),) = run.learner.told("update_user")
    assert (index, values["link_snr_db"]) == (1, 12)
    assert run.of_kind("user") == [{"su": "b", "values": values}]
    run.report("b", radio=Radio(max_power_dbm=20.0, dead_man=True, calibration="new"))
    assert (run.learner.told("forget"), run.of_kind("forget")) == ([([1],)], [{"su": "b"}])
    assert run.of_kind("user")[1]["calibration"] == run.state.calibrations["b"] == "new"


def test_forgetting_returns_every_su_to_the_prior_and_ends_the_probe():
    run = Scripted().transmitting()
    assert run.tell(run.station.forget, None) == BOTH
    assert (run.learner.told("forget"), run.of_kind("forget")) == ([([0, 1],)], [{"su": None}])


def test_sus_are_added_at_once_and_removed_when_silent_with_a_checkpoint_each_time():
    run = Scripted().transmitting()
    sent = run.tell(run.station.reconfigure, [su("b", max_power_dbm=0.0), su("c")])
    assert (sent[0], sent[-1], run.state.names) == (("a", 0), ("b", 1), ["a", "b", "c"])
    assert [data["su"] for data in run.of_kind("user")] == ["b", "c"]
    run.answer()
    saved = [(data["routine"], data["memory"]["names"]) for data in run.of_kind("checkpoint")]
    assert saved == [(False, ["a", "b", "c"]), (False, ["b", "c"])]
    assert run.pu.cap_mw("a", 100.0, overdue=True) == 0
    run.tell(run.station.reconfigure, [su("a"), su("b", max_power_dbm=0.0)])
    assert run.of_kind("user")[-1]["su"] == "a"


def test_a_checkpoint_is_written_every_minute_with_all_that_a_restart_needs():
    run = Scripted()
    run.pu.jams.on_jam({"a": 10.0}, 300.0)
    for now_s, count in [(160 - INSTANT_S, 0), (160.0, 1), (219.0, 1), (220.0, 2)]:
        run.now_s = now_s
        run.tell(run.station.tick)
        assert len(run.of_kind("checkpoint")) == count
    run.tell(run.station.checkpoint, True)
    for data in run.of_kind("checkpoint"):
        assert (data["routine"], data["lease_s"], data["max_feedback_rate_hz"]) == (True, 2, 16)
        assert data["memory"]["receivers"][0]["jams"]["ceilings"]["a"]["ceiling_mw"] == 1


def test_outputs_are_handed_over_once_and_keep_their_order_and_times():
    step, outputs = Step(100.0), Outputs([1], [2], [3])
    assert (step.begin(100.5), step.begin(101.0), step.uptime_s) == (0.5, 0.5, 1)
    step.record("forget", {"su": None})
    outputs.extend(step.finish())
    outputs.extend(step.finish())
    outputs.extend(Outputs([4], [5], []))
    assert outputs == Outputs([1, 4], [2, 5], [3, ("forget", 101, {"su": None})])
