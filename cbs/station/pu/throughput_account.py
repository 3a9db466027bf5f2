"""`protects = "throughput"`: a receiver is charged the time that its link has lost.

The window counts *slots* of `1 / max_feedback_rate_hz` of the receiver's active time. So the
budget, its reserve and the learner's pacing work as they do for packets. docs/safety.md has the
guarantee. The constants of this mode were tuned on `tests/benchmarks/bench_throughput.py`.
"""

import math
from collections.abc import Iterator

from cbs.config.bounds import SafetyBounds
from cbs.station.outputs import Step
from cbs.station.pu.account import Lesson
from cbs.station.pu.activity import Activity
from cbs.station.pu.deferral import Deferral
from cbs.station.pu.evidence import MOST_EVENTS, Evidence
from cbs.station.pu.reference import Reference
from cbs.station.pu.runs import Run
from cbs.station.pu.usage import Meter, Usage
from cbs.station.reasons import Reason
from cbs.station.records import ChargeData
from cbs.station.state import PersistentState
from cbs.station.status import ThroughputStatus
from cbs.station.sus.timeline import Spans

MOST_CREDIT = 0.25
"""What the link delivers above its reference offsets later losses, up to this share of a budget."""
_WAITING_MEMORY_S = 1.0
_SPARE_GAPS = 4
_LOSSES_TO_DROP, _DROP_MEMORY_S = 4, 0.05
"""A link gives a packet up after four attempts or more. Its user may then hold back."""


class ThroughputAccount:
    """See `Account`."""

    rest_s = 0.25
    """Minstrel shrugs off one bad probe. Two in a row cost it a rate, and for a long time."""

    def __init__(
        self,
        index: int,
        activity: Activity,
        state: PersistentState,
        spans: Spans,
        bounds: SafetyBounds,
        step: Step,
    ) -> None:
        self.worst = 0
        self._index, self._activity, self._state, self._spans = index, activity, state, spans
        self._bounds, self._step = bounds, step
        self._budget = state.learner.budgets[index]
        self._meter = Meter()
        self._reference = Reference(activity, state.receivers[index], step)
        self._deferral = Deferral()
        self._evidence = Evidence(activity.pu.protection)
        self._usage = Usage()
        """What has been taken and not charged yet. It ends with `_run`, and shares its powers."""
        self._run: Run | None = None
        self._stall: Lesson | None = None
        """What the gap at the start of that usage teaches, should it prove to be deferral."""
        self._slots = 0.0
        """The part of a slot by which the window has yet to move."""
        self._owed = 0.0
        """Slots that were lost and are not in the window yet; negative for credit."""
        self._uncharged_s = 0.0
        self._losses_in_a_row, self._dropped_s = 0, -math.inf
        self._waiting = 0.0
        """The share of the recent time that was lost by waiting."""

    def take(self, run: Run, shared: bool) -> list[Lesson]:
        last, gap_s = self._run, run.events[0].likely_end_s - self._meter.until_s
        overdue_s = self._activity.overdue_after_s
        stalled = gap_s > overdue_s and self.absorbs(gap_s)
        alike = last and not stalled and last.exposed == run.exposed and last.span is run.span
        lessons = [] if alike else self.end_batch()
        if stalled:
            # The powers that held it up were on the air until its feedback was overdue.
            blamed_s = self._meter.until_s + 0.75 * overdue_s
            if span := self._spans.covering(blamed_s, blamed_s):
                self._stall = Lesson(True, span, 0, MOST_EVENTS, run.events[0])
        self._meter.measure(run, overdue_s + self._bounds.reaction_s, self._usage)
        self._run = run
        self._losses_in_a_row = (
            0 if run.outcome == "ack" else self._losses_in_a_row + len(run.events)
        )
        if self._losses_in_a_row >= _LOSSES_TO_DROP:
            self._dropped_s = self._meter.until_s
        return lessons

    def end_batch(self) -> list[Lesson]:
        usage, run, stall, reference = self._usage, self._run, self._stall, self._reference
        if run is None:
            return []
        self._usage, self._run, self._stall = Usage(), None, None
        exposed, was_recovering = run.exposed or stall is not None, reference.recovering
        reference.take(usage, exposed)
        if was_recovering and not reference.recovering:
            # The link is as good as it will get, so what is still owed was not our doing.
            self._owed = min(self._owed, 0.0)
        waited_s = self._deferral.take(usage, exposed)
        self._waiting += (waited_s - self._waiting * usage.time_s) / max(
            _WAITING_MEMORY_S, usage.time_s
        )
        # A burst of retries must not be charged for more time than has passed.
        spare_s = _SPARE_GAPS * self._activity.rhythm.usual_s
        self._uncharged_s = min(self._uncharged_s, spare_s) + usage.time_s
        lost_s = min(waited_s + reference.recovering * self._wasted_s(usage), self._uncharged_s)
        self._uncharged_s -= lost_s
        self._charge(usage.time_s, lost_s)
        if (unaided := reference.unaided) is None:
            return self._raw_lessons(usage, run)
        if not exposed:
            return self._evidence.close(unaided)
        deferred_s = self._deferral.proven_s(waited_s, usage)
        if stall and deferred_s > usage.time_s / 2:
            return [*self._evidence.close(unaided), stall]
        return self._evidence.take(usage, deferred_s, run.span, run.events[-1], unaided)

    def _raw_lessons(self, usage: Usage, run: Run) -> list[Lesson]:
        """Learn as from a PU that does not adapt, since its unaided rate is not known yet."""
        acks, nacks = (round(sum(each.values())) for each in (usage.delivered, usage.wasted))
        return [Lesson(True, run.span, acks, nacks, run.events[-1])] if run.exposed else []

    def _wasted_s(self, usage: Usage) -> float:
        """Return the time that went on airtime which the link would not have needed unaided."""
        unaided = self._reference.unaided
        needed_s = usage.useful_bits / unaided.goodput_bps if unaided else usage.useful_s
        # Each second on the air takes its share of the idle time with it.
        busy = self._reference.recent if self._reference.recent.airtime_s else usage
        return (usage.airtime_s - needed_s) * busy.time_s / (busy.airtime_s or 1.0)

    def _charge(self, time_s: float, lost_s: float) -> None:
        budget, slot_hz = self._budget, self._bounds.max_feedback_rate_hz
        slots, self._slots = divmod(self._slots + time_s * slot_hz, 1)
        self._owed = max(self._owed + lost_s * slot_hz, -MOST_CREDIT * budget.allowed)
        # What does not fit is charged as room comes, so that an overshoot is paid back.
        charged = max(0, int(min(self._owed, slots, budget.allowed - budget.spent)))
        self._owed = min(self._owed - charged, budget.allowed)
        if slots:
            data = ChargeData(slots=min(int(slots), budget.window), charged=charged)
            if self._owed >= 1:
                data["owed"] = int(self._owed)
            self._state.charge(data, self._index)
            self._step.record("charge", data, self._activity.pu)
            self.worst = max(self.worst, budget.spent + int(max(self._owed, 0.0)))

    def absorbs(self, gap_s: float) -> bool:
        return gap_s <= self._activity.overdue_after_s + self._bounds.reaction_s

    def may_wait(self) -> bool:
        # Where each attempt is heard, a gap with no losses before it can only be deferral.
        return self._meter.until_s - self._dropped_s <= _DROP_MEMORY_S

    def charge_unheard(self, packets: int) -> None:
        # A longer gap would only move earlier charges out of the window.
        most_s = self._budget.allowed / self._bounds.max_feedback_rate_hz
        lost_s = min(packets / self._activity.rhythm.pace_hz, most_s)
        self._charge(lost_s, lost_s)

    def unfit(self) -> Iterator[Reason]:
        if self._meter.blind:
            yield Reason.NO_AIRTIME

    def reasons(self) -> Iterator[Reason]:
        if (self._reference.due or self._deferral.control_due) and self._reference.measurable:
            yield Reason.MEASURING
        if self._owed >= 1 and self._budget.spent + self._owed + self._budget.reserve >= (
            self._budget.allowed
        ):
            yield Reason.BUDGET

    def status(self) -> ThroughputStatus | None:
        if (status := self._reference.status()) and status.share is not None:
            status.share *= 1 - self._waiting
        return status
