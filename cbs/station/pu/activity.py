"""What is heard of one receiver. An observing station keeps this, and nothing else, about it."""

import math
from collections import Counter, deque

from cbs.config.bounds import SafetyBounds
from cbs.feedback.events import Event
from cbs.station.outputs import Step
from cbs.station.pu.tally import Tally
from cbs.station.reasons import Reason
from cbs.station.records import FeedbackData
from cbs.station.source_watch import SourceWatch
from cbs.station.status import Conditions, FeedbackStatus

_RECENT_KEPT = 200
_RATE_TOLERANCE = 1.1
_LEAST_TO_TIME = 100
_GAP_SMOOTHING = 0.05
_MOST_TO_JUDGE_SIGHT = 1000


class Activity:
    """Counts and records a receiver's feedback, and says whether it can be relied on."""

    def __init__(self, bounds: SafetyBounds, source: SourceWatch, step: Step) -> None:
        self.typical_gap_s = 1 / bounds.max_feedback_rate_hz
        self._bounds, self._source, self._step = bounds, source, step
        self._heard_s: float | None = None
        self._timed_s = -math.inf
        self._packet_times_s: deque[float] = deque(maxlen=max(bounds.window, _LEAST_TO_TIME))
        self._recent: deque[str] = deque(maxlen=_RECENT_KEPT)
        self._counts: Counter[str] = Counter()
        self._blind = Tally(min(bounds.window, _MOST_TO_JUDGE_SIGHT))
        self._conditions = {True: Conditions(), False: Conditions()}
        """By whether an SU may have been on the air."""

    def on_event(self, event: Event, exposed: bool) -> None:
        """Take an ACK or a NACK, and whether an SU may have overlapped its packet."""
        now_s, nack = self._step.now_s, event.outcome == "nack"
        self._heard_s = now_s
        self._blind.add(event.blind)
        self._counts[event.outcome] += 1
        self._counts["charged"] += nack and exposed
        self._recent.append(event.outcome[0].upper() if exposed else event.outcome[0])
        self._step.record("feedback", FeedbackData(outcome=event.outcome, exposed=exposed))
        # Backlog is left out of the comparison: when it was sent, and under what, is unknown.
        if not event.timed:
            return
        self._conditions[exposed].packets += 1
        self._conditions[exposed].nacks += nack
        if self._source.fresh:
            gap_s = min(now_s - self._timed_s, self._bounds.deaf_after_s)
            if self._packet_times_s:
                self.typical_gap_s += _GAP_SMOOTHING * (gap_s - self.typical_gap_s)
            self._timed_s = now_s
            self._packet_times_s.append(event.end_s)

    def on_unheard(self, count: int) -> None:
        """Take a batch's empty slots, in one record: an idle cell gives thousands a second."""
        self._recent.extend("-" * min(count, _RECENT_KEPT))
        self._counts["unheard"] += count
        self._step.record("feedback", FeedbackData(outcome="unheard", exposed=False, count=count))

    def on_time(self, elapsed_s: float, exposed: bool) -> None:
        """Count time in which we listened."""
        if self._source.timed:
            self._conditions[exposed].seconds += elapsed_s

    def deafness(self) -> Reason | None:
        """Return why this receiver is not heard at present, if it is not."""
        if reason := self._source.reason():
            return reason
        deaf_before_s = self._step.now_s - self._bounds.deaf_after_s
        if self._timed_s >= deaf_before_s:
            return None
        # Feedback from before the samples were timed earns no lease, but shows that we can hear.
        hearing = self._heard_s is not None and self._heard_s >= deaf_before_s
        return Reason.STARTING if hearing and not self._packet_times_s else Reason.NO_FEEDBACK

    @property
    def blind(self) -> bool:
        """Most of its recent losses, had there been any, would have been missed."""
        return self._blind.mostly

    @property
    def too_fast(self) -> bool:
        """Its feedback comes faster than the reserve allows for."""
        times_s = self._packet_times_s
        if not times_s:
            return False
        most = self._bounds.max_feedback_rate_hz * (times_s[-1] - times_s[0])
        return len(times_s) > _RATE_TOLERANCE * most + self._bounds.reserve

    def status(self) -> FeedbackStatus:
        """Return the counts of this run."""
        return FeedbackStatus(
            acks=self._counts["ack"],
            nacks=self._counts["nack"],
            unheard=self._counts["unheard"],
            charged=self._counts["charged"],
            age_s=None if self._heard_s is None else self._step.now_s - self._heard_s,
            recent="".join(self._recent),
            sus_on=self._conditions[True].model_copy(),
            sus_silent=self._conditions[False].model_copy(),
        )
