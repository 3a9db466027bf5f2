"""Rule 3, deaf means silent: the source, each receiver's activity, and whose each event is."""

import math
from dataclasses import replace

import pytest

from cbs.feedback.events import FeedbackBatch
from cbs.links.base import Transmission
from cbs.station.outputs import Step
from cbs.station.pu.activity import Activity
from cbs.station.pu.band import Band
from cbs.station.pu.tally import Tally
from cbs.station.reasons import Reason
from cbs.station.source_watch import SourceWatch
from tests.station.exact.parts import (
    AIRTIME_S,
    BOUNDS,
    COMMAND_S,
    DELAY_S,
    INSTANT_S,
    LAG_S,
    PERIOD_S,
    TWO,
    packet,
)


class Listener:
    """The parts of a station that only listen, started at 100 s."""

    def __init__(self, **changes):
        bounds, self.step = replace(BOUNDS, **changes), Step(100.0)
        self.source = SourceWatch(bounds.max_lag_s, self.step)
        activities = [Activity(pu, bounds, self.source, self.step, {}) for pu in bounds.pu]
        self.band, self.activity = Band(activities, self.source, bounds, self.step), activities[0]

    def at(self, now_s):
        self.step.begin(now_s)
        return self

    def take(self, now_s, *events, late_s=0.0, exposed=False, **doubt):
        """Take a batch, which is backlog if `late_s` is None, and return whose its runs were."""
        batch = FeedbackBatch(list(events), None if late_s is None else now_s - late_s)
        runs = list(self.at(now_s).band.take(batch, lambda _: (exposed, None)))
        for run, owners in runs:
            if len(owners) == 1 and run.outcome != "unheard":
                self.band.activities[owners[0]].on_run(run, **doubt)
                self.band.activities[owners[0]].record(run)
        return [(run.outcome, owners) for run, owners in runs]

    def records(self):
        return [(record.kind, record.data) for record in self.step.finish().records]


def test_the_source_is_late_after_max_lag_and_stopped_after_a_quarter_second():
    listener = Listener()
    assert (listener.source.reason(), listener.source.timed) == (Reason.NO_SAMPLES, False)
    listener.take(100.0)
    waits_s = (LAG_S, LAG_S + INSTANT_S, 0.25, 0.25 + INSTANT_S)
    sources = (listener.at(100 + wait_s).source for wait_s in waits_s)
    assert [(source.reason(), source.timed) for source in sources] == [
        (None, True),
        (Reason.BACKLOG, True),
        (Reason.BACKLOG, True),
        (Reason.NO_SAMPLES, False),
    ]


def test_samples_with_no_times_are_routine_only_at_first():
    listener = Listener()
    for now_s, reason in [(110 - INSTANT_S, Reason.STARTING), (110.0, Reason.BACKLOG)]:
        listener.take(now_s, late_s=None)
        assert (listener.source.reason(), listener.source.timed) == (reason, False)
    listener = Listener()
    listener.take(100.0)
    listener.take(100.0, late_s=None)
    assert listener.band.deafness() is Reason.BACKLOG


@pytest.mark.parametrize(
    ("wait_s", "late_s", "gap_s"), [(LAG_S, 0, 2), (LAG_S + INSTANT_S, 0, 0), (0, None, 0)]
)
def test_a_gap_counts_only_if_we_listened_throughout(wait_s, late_s, gap_s):
    listener = Listener()
    listener.take(100.0)
    assert listener.activity.gap_before_s(packet(102.0)) == 0
    listener.take(100.0, packet(100.0))
    listener.take(100 + wait_s, late_s=late_s)
    assert listener.activity.gap_before_s(packet(102.5, slack_s=0.5)) == gap_s
    assert listener.activity.gap_before_s(packet(102.0, timed=False)) == 0
    assert listener.activity.gap_before_s(packet(99.0)) == 0


def test_feedback_earns_a_lease_for_deaf_after_s():
    listener = Listener()
    assert listener.activity.deafness() is Reason.NO_FEEDBACK
    listener.take(100.0, packet(100.0))
    assert listener.at(100.5).activity.deafness() is None
    assert listener.at(100.5 + INSTANT_S).activity.deafness() is Reason.NO_FEEDBACK


@pytest.mark.parametrize(("timed", "late_s"), [(False, 0.0), (True, LAG_S + INSTANT_S)])
def test_feedback_that_is_late_or_has_no_time_earns_no_lease(timed, late_s):
    listener = Listener()
    listener.take(100.0, packet(99.0, timed=timed), late_s=late_s)
    assert listener.at(100.5).activity.deafness() is Reason.STARTING
    assert listener.at(100.5 + INSTANT_S).activity.deafness() is Reason.NO_FEEDBACK


def test_a_gap_of_up_to_three_of_the_longest_pauses_is_a_pause():
    listener = Listener()
    listener.take(100.0, packet(100.0))
    listener.activity.rhythm.add(1.9, 1)  # It is remembered as 2 s.
    assert listener.at(106.0).activity.deafness() is Reason.PU_IDLE
    assert listener.at(106 + INSTANT_S).activity.deafness() is Reason.NO_FEEDBACK


@pytest.mark.parametrize(
    ("usual_s", "long_s", "pace_hz", "overdue_s"),
    [(0.125, 0.25, 8, 0.375), (0.125, 1, 8, 1.25), (2, 4, 8, 3), (0.001, 0.001, 1000, COMMAND_S)],
    ids=["long gaps", "what the budget can pay", "one missed reply", "a round of commands"],
)
def test_feedback_is_overdue_after_one_and_a_half_long_gaps(usual_s, long_s, pace_hz, overdue_s):
    listener = Listener()
    activity, rhythm = listener.activity, listener.activity.rhythm
    assert (activity.overdue, activity.overdue_after_s) == (True, 1.5 * PERIOD_S)
    rhythm.usual_s, rhythm.long_s, rhythm.pace_hz = usual_s, long_s, pace_hz
    listener.take(100.0, packet(100.0))
    listener.take(110.0, late_s=10 - DELAY_S - overdue_s)
    assert not activity.overdue
    listener.take(110.0, late_s=10 - DELAY_S - overdue_s - INSTANT_S)
    assert activity.overdue


@pytest.mark.parametrize(
    ("bounds", "hold_s"),
    [
        ({}, 0.75),
        ({"deaf_after_is_set": True}, 0.5),
        ({"idle_hold_s": 9.0}, 9),
        ({"deaf_after_s": 2.0}, 2),
    ],
)
def test_a_slow_pu_is_waited_for_longer_unless_deaf_after_s_is_set(bounds, hold_s):
    activity = Listener(**bounds).activity
    activity.rhythm.long_s = 0.25
    assert activity.hold_s == hold_s


def test_slots_are_spent_at_the_highest_rate_whatever_the_pace():
    activity = Listener(protects="throughput").activity
    activity.rhythm.pace_hz = 4.0
    assert activity.spending_hz == 16


def test_the_rhythm_gets_each_gap_with_its_replys_events_and_only_the_first_is_in_doubt():
    listener, gaps = Listener(), []
    assert listener.activity.airtime_s == 0
    listener.activity.rhythm.add = lambda *gap: gaps.append(gap)
    listener.take(100.0, packet(99.0), packet(99.0), packet(99.0 + 1e-7))
    listener.take(100.0, packet(100 - 1 / 64), packet(100.0), natural=0.25)
    listener.take(100.0, packet(100.5))
    assert gaps == [(63 / 64, 3, 0.25), (1 / 64, 1, 1), (0.5, 1, 1)]
    assert (listener.activity.packet_s, listener.activity.airtime_s) == (100.5, AIRTIME_S)


@pytest.mark.parametrize(("count", "too_fast"), [(0, False), (37, False), (38, True)])
def test_feedback_may_outrun_its_rate_by_a_tenth_and_the_reserve(count, too_fast):
    listener = Listener()
    listener.take(100.0, *[packet(98 + 2 * i / (count - 1)) for i in range(count)])
    assert listener.activity.too_fast is too_fast


def test_the_reserve_may_come_all_at_once():
    listener = Listener()
    listener.take(100.0, packet(100.0), packet(100.0))
    assert not listener.activity.too_fast


def test_the_rate_is_judged_on_the_last_100_packets():
    listener = Listener()
    listener.take(100.0, packet(0.0), *[packet(100.0)] * 99)
    assert not listener.activity.too_fast
    listener.take(100.0, packet(100.0))
    assert listener.activity.too_fast


@pytest.mark.parametrize(("window", "judged"), [(40, 40), (4000, 1000)])
@pytest.mark.parametrize("outcome", ["ack", "unheard"])
def test_a_receiver_is_blind_once_most_of_a_window_is(outcome, window, judged):
    listener = Listener(window=window)
    listener.take(100.0, *[packet(100.0)] * judged)
    listener.take(100.0, *[packet(100.0, outcome, blind=True)] * (judged // 2))
    listener.take(100.0, packet(100.0, "unheard"))
    assert not listener.activity.blind
    listener.take(100.0, packet(100.0, outcome, blind=True))
    assert listener.activity.blind


def test_a_tally_counts_the_last_events_however_they_are_grouped():
    tally, events = Tally(5), []
    for has_it, times in [(1, 1), (0, 1), (1, 2), (0, 2), (1, 9), (0, 1), (1, 3), (0, 4), (0, 7)]:
        tally.add(bool(has_it), times)
        events += [has_it] * times
        assert (tally.count, tally.mostly) == (
            sum(events[-5:]),
            sum(events[-5:]) > len(events[-5:]) / 2,
        )


def test_an_event_belongs_to_each_receiver_that_it_may_be_from():
    listener = Listener(pu=TWO)
    events = [packet(100.0, receiver=address) for address in ("r1", "", "other", "r1")]
    assert [owners for _, owners in listener.take(100.0, *events)] == [[1], [0, 1], [], [1]]
    assert [listener.band.feedback(each).acks for each in (None, *listener.band.activities)] == [
        3,
        0,
        2,
    ]


def test_heard_events_are_recorded_in_runs_and_unheard_ones_once_a_batch():
    listener = Listener(pu=TWO)
    ack, unheard = (packet(100.0, outcome, receiver="r1") for outcome in ("ack", "unheard"))
    repeat = replace(unheard, sent=Transmission(repeat=True))
    events = [ack, replace(unheard, sent=Transmission()), ack, repeat, replace(ack, outcome="nack")]
    runs = listener.take(100.0, *events, exposed=True)
    assert runs == [("ack", [1]), ("unheard", [1]), ("nack", [1])]
    assert listener.records() == [
        ("feedback", {"outcome": "unheard", "exposed": False, "count": 2, "receiver": "r1"}),
        ("feedback", {"outcome": "ack", "exposed": True, "count": 2, "receiver": "r1"}),
        ("feedback", {"outcome": "nack", "exposed": True, "receiver": "r1"}),
    ]
    for activity in (None, listener.band.activities[1]):
        counts = listener.at(100.5).band.feedback(activity)
        assert (counts.acks, counts.nacks, counts.unheard, counts.age_s) == (2, 1, 2, 0.5)
    assert listener.band.feedback(listener.activity).age_s is None


def test_one_receiver_that_is_heard_is_enough_and_else_the_foremost_reason_is_given():
    listener = Listener(pu=TWO)
    listener.take(100.0, packet(100.0, receiver="r1", timed=False))
    assert listener.band.deafness() is Reason.STARTING
    listener.take(100.0, packet(100.0, receiver="r1"))
    assert listener.band.deafness() is None


def test_an_unprotected_receiver_is_listed_with_the_time_listened_since_it_was_first_heard():
    listener = Listener(pu=TWO)
    band = listener.band
    band.on_time(64.0, exposed=True)
    for outcome, exposed in [("ack", False), ("nack", True)]:
        listener.take(100.0, packet(100.0, outcome, receiver="x", transmitter="y"), exposed=exposed)
        band.on_time(2.0, exposed=True)
        band.on_time(3.0, exposed=False)
    listener.take(100.0, packet(100.0, receiver="z"))
    first, second = band.unprotected()
    assert (first.address, first.transmitter, second.address) == ("x", "y", "z")
    assert first.sus_on.model_dump() == {"packets": 1, "nacks": 1, "seconds": 4}
    assert first.sus_silent.model_dump() == {"packets": 1, "nacks": 0, "seconds": 6}
    assert second.sus_on.seconds == second.sus_silent.seconds == 0
    assert (band.feedback().sus_on.seconds, band.feedback().sus_silent.seconds) == (4, 6)


def test_only_the_64_unprotected_receivers_that_were_heard_last_are_listed():
    listener = Listener(pu=TWO)
    listener.take(100.0, *[packet(100.0, receiver=str(i)) for i in [*range(64), 0, 64]])
    assert {int(each.address) for each in listener.band.unprotected()} == set(range(65)) - {1}
    assert listener.activity.heard_s == -math.inf
