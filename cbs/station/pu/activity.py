"""What is heard of one receiver. An observing station keeps this, and nothing else, about it."""

import math
from collections import deque
from collections.abc import Mapping

from cbs.config.bounds import Pu, SafetyBounds
from cbs.feedback.events import Event
from cbs.station.outputs import Step
from cbs.station.pu.counts import Counts
from cbs.station.pu.rhythm import Rhythm
from cbs.station.pu.runs import Run
from cbs.station.pu.tally import Tally
from cbs.station.reasons import Reason
from cbs.station.records import FeedbackData
from cbs.station.source_watch import SourceWatch

_RATE_TOLERANCE = 1.1
_LEAST_TO_TIME = 100
_MOST_TO_JUDGE_SIGHT = 1000
_OVERDUE_LONG_GAPS = 1.5
"""That is one missed packet of a steady PU, and one gap in ninety of a Poisson one."""
_SAME_REPLY_S = 1e-6
"""Packets that end closer together than this were answered by one reply."""
_IDLE_PAUSES = 3.0
"""A gap of up to this many of the PU's longest pauses is taken for another pause."""


class Activity:
    """When a receiver's packets come, and whether its feedback can be relied on."""

    def __init__(
        self,
        pu: Pu,
        bounds: SafetyBounds,
        source: SourceWatch,
        step: Step,
        gaps: Mapping[str, float],
    ) -> None:
        self.pu = pu
        self.counts = Counts()
        self.rhythm = Rhythm(1 / bounds.max_feedback_rate_hz, gaps)
        self.heard_s = -math.inf
        """When its last feedback of any kind arrived."""
        self.fresh_s = -math.inf
        """When its last feedback arrived that was timed and not late. Only that earns a lease."""
        self.packet_s = -math.inf
        """When its last timed packet ended."""
        self.airtime_s = 0.0
        """How long that packet may have lasted."""
        self._bounds, self._source, self._step = bounds, source, step
        self._events = 0
        """How many events that packet's reply carried."""
        self._source_breaks = -1
        self._packet_times_s: deque[float] = deque(maxlen=max(bounds.window, _LEAST_TO_TIME))
        self._blind = Tally(min(bounds.window, _MOST_TO_JUDGE_SIGHT))

    def gap_before_s(self, event: Event) -> float:
        """Return the gap that an event ends; 0 if we did not listen throughout, or it has none."""
        listened = event.timed and self._source_breaks == self._source.breaks
        return max(0.0, event.likely_end_s - self.packet_s) if listened else 0.0

    def on_run(self, run: Run, natural: float = 1.0) -> None:
        """Take ACKs or NACKs, and the probability that we did not cause the gap before them."""
        self.heard_s = self._step.now_s
        self._blind.add(run.events[0].blind, len(run.events))
        if not run.events[0].timed:
            return
        fresh, breaks = self._source.fresh, self._source.breaks
        for start_s, end_s, count in run.replies:
            if end_s > self.packet_s + _SAME_REPLY_S:
                if self._source_breaks == breaks:
                    self.rhythm.add(end_s - self.packet_s, self._events, natural)
                self.packet_s, self.airtime_s, self._events = end_s, end_s - start_s, 0
            self._events += count
            self._source_breaks, natural = breaks, 1.0
            if fresh:
                self._packet_times_s.extend([end_s] * count)
        if fresh:
            self.fresh_s = self._step.now_s

    def record(self, run: Run) -> None:
        """Count events that are, or may be, this receiver's, and put them in the journal."""
        self.counts.add(run)
        data = FeedbackData(outcome=run.outcome, exposed=run.exposed)
        if len(run.events) > 1:
            data["count"] = len(run.events)
        self._step.record("feedback", data, self.pu)

    def on_unreadable(self) -> None:
        """Take feedback that was seen and could not be read."""
        self._blind.add(True)

    @property
    def spending_hz(self) -> float:
        """How fast its budget would be spent if all that it is sent were lost."""
        bounds = self._bounds
        return self.rhythm.pace_hz if bounds.protects == "packets" else bounds.max_feedback_rate_hz

    @property
    def overdue_after_s(self) -> float:
        """The gap past which its next packet is overdue."""
        rhythm = self.rhythm
        affordable_s = max(self.pu.allowed / self.spending_hz, _OVERDUE_LONG_GAPS * rhythm.usual_s)
        late_s = min(_OVERDUE_LONG_GAPS * rhythm.long_s, affordable_s)
        # A gap shorter than a round of commands is over before anything could be done about it.
        return max(late_s, self._bounds.command_latency_s)

    @property
    def overdue(self) -> bool:
        """Its next packet should have been heard by now."""
        if self.packet_s == -math.inf:
            return True
        known_to_s = self._source.through_s - self._bounds.feedback_delay_s
        return known_to_s - self.packet_s > self.overdue_after_s

    @property
    def hold_s(self) -> float:
        """For how long after its last feedback the SUs may transmit."""
        bounds = self._bounds
        usual_s = 0.0 if bounds.deaf_after_is_set else 2 * self.overdue_after_s
        return max(bounds.idle_hold_s, bounds.deaf_after_s, usual_s)

    def deafness(self) -> Reason | None:
        """Return why it has not been heard within `hold_s`, if it has not."""
        now_s = self._step.now_s
        if now_s - self.fresh_s <= self.hold_s:
            return None
        # Feedback from before the samples were timed earns no lease, but shows that we can hear.
        if not self._packet_times_s and now_s - self.heard_s <= self._bounds.deaf_after_s:
            return Reason.STARTING
        like_a_pause = now_s - self.fresh_s <= _IDLE_PAUSES * self.rhythm.longest_s
        return Reason.PU_IDLE if like_a_pause else Reason.NO_FEEDBACK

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
