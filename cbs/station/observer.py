"""The listening half of the state machine, which is all that an observe-only station runs."""

import math
from collections import Counter, deque
from typing import Any

from cbs.config.bounds import SafetyBounds
from cbs.errors import InvariantError
from cbs.feedback.events import Event, FeedbackBatch
from cbs.station.records import Kind, Record
from cbs.station.status import REASONS, BudgetStatus, Conditions, FeedbackStatus, State, Status

_RECENT_KEPT = 200
_RATE_TOLERANCE = 1.1
_LEAST_TO_TIME = 100
_GAP_SMOOTHING = 0.05
_MOST_TO_JUDGE_SIGHT = 1000
_STARTING_S = 10.0
_PAUSE_S = 0.25
"""Samples that stay away for less than this are late rather than stopped."""


class Tally:
    """How many of the last so many events had some property."""

    def __init__(self, length: int) -> None:
        self.events: deque[bool] = deque(maxlen=length)
        self.count = 0

    def add(self, has_it: bool) -> None:
        """Take the next event."""
        if len(self.events) == self.events.maxlen:
            self.count -= self.events[0]
        self.events.append(has_it)
        self.count += has_it


class Observer:
    """Counts feedback, and knows whether the station can hear. It is told the time."""

    def __init__(self, rules: SafetyBounds, now_s: float) -> None:
        self.rules = rules
        self.records: list[Record] = []
        """For the journal; whoever drives the machine empties it."""
        self.reason: str | None = None
        self.journal_failing = False
        self.stopping = False
        self._started_s = self._now_s = now_s
        self._state: State | None = None
        self._samples_s = self._through_s = self._feedback_s = -math.inf
        self._ever_timed = False
        self._heard_s: float | None = None
        self._typical_gap_s = 1 / rules.max_feedback_rate_hz
        self._packet_times_s: deque[float] = deque(maxlen=max(rules.window, _LEAST_TO_TIME))
        self._recent: deque[str] = deque(maxlen=_RECENT_KEPT)
        self._counts: Counter[str] = Counter()
        self._blind = Tally(min(rules.window, _MOST_TO_JUDGE_SIGHT))
        self._on, self._silent = Conditions(), Conditions()

    def tick(self, now_s: float) -> None:
        """Let time pass. Call it every few milliseconds."""
        self._advance(now_s)
        self._review()

    def on_feedback(self, hearing: FeedbackBatch, now_s: float) -> None:
        """Take what the latest samples held."""
        self._advance(now_s)
        self._samples_s = now_s
        self._through_s = -math.inf if hearing.through_s is None else hearing.through_s
        self._ever_timed |= hearing.through_s is not None
        unheard = 0
        for event in hearing.events:
            if event.outcome == "unheard":
                unheard += 1
                self._recent.append("-")
                continue
            self._heard_s = now_s
            self._blind.add(event.blind)
            self._on_event(event)
            if event.timed and self._samples_fresh():
                gap_s = min(now_s - self._feedback_s, self.rules.deaf_after_s)
                if self._packet_times_s:
                    self._typical_gap_s += _GAP_SMOOTHING * (gap_s - self._typical_gap_s)
                self._feedback_s = now_s
                self._packet_times_s.append(event.end_s)
        if unheard:
            # One record for them all: an idle cell gives thousands a second.
            self._counts["unheard"] += unheard
            self._record("feedback", outcome="unheard", exposed=False, count=unheard)
        self._review()

    def _on_event(self, event: Event) -> None:
        self._count(event, exposed=False)

    def _count(self, event: Event, exposed: bool) -> None:
        nack = event.outcome == "nack"
        self._counts[event.outcome] += 1
        self._counts["charged"] += nack and exposed
        # Backlog is left out of the comparison: when it was sent, and under what, is unknown.
        if event.timed:
            conditions = self._on if exposed else self._silent
            conditions.packets += 1
            conditions.nacks += nack
        self._recent.append(event.outcome[0].upper() if exposed else event.outcome[0])
        self._record("feedback", outcome=event.outcome, exposed=exposed)

    def _record(self, kind: Kind, **data: Any) -> None:
        self.records.append(Record(kind, self._now_s, data))

    def _advance(self, now_s: float) -> None:
        if not now_s >= self._now_s:
            raise InvariantError(f"the clock went from {self._now_s} s to {now_s} s")
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        if self._samples_flow() and self._through_s > -math.inf:
            (self._on if self._exposed_now() else self._silent).seconds += elapsed_s

    def _exposed_now(self) -> bool:
        return False

    def _samples_flow(self) -> bool:
        return self._now_s - self._samples_s <= max(_PAUSE_S, self.rules.max_lag_s)

    def _samples_fresh(self) -> bool:
        return self._now_s - self._through_s <= self.rules.max_lag_s

    def _deafness(self) -> str | None:
        if not self._samples_fresh():
            if not self._samples_flow():
                return "no_samples"
            starting = not self._ever_timed and self._now_s - self._started_s < _STARTING_S
            return "starting" if starting else "backlog"
        deaf_before_s = self._now_s - self.rules.deaf_after_s
        if self._feedback_s >= deaf_before_s:
            return None
        # Feedback from before the samples were timed earns no lease, but shows that we can hear.
        hearing = self._heard_s is not None and self._heard_s >= deaf_before_s
        return "starting" if hearing and not self._packet_times_s else "no_feedback"

    def _is_blind(self) -> bool:
        return 2 * self._blind.count > len(self._blind.events)

    def _too_fast(self) -> bool:
        times_s = self._packet_times_s
        if not times_s:
            return False
        most = self.rules.max_feedback_rate_hz * (times_s[-1] - times_s[0])
        return len(times_s) > _RATE_TOLERANCE * most + self.rules.reserve

    def _review(self) -> None:
        reason = self._deafness()
        # A recording read at full speed is all backlog, and no worse for it.
        if reason in (None, "starting", "backlog"):
            reason = "blind" if self._is_blind() else None
        self._enter("observing", "journal" if self.journal_failing else reason)

    def _enter(self, state: State, reason: str | None) -> None:
        if (state, reason) != (self._state, self.reason):
            self._state, self.reason = state, reason
            self._record("state", state=state, reason=reason)

    def status(self) -> Status:
        """Return a snapshot, less what only the daemon knows."""
        rules, on, silent = self.rules, self._on, self._silent
        reason = REASONS[self.reason] if self.reason else None
        return Status(
            uptime_s=self._now_s - self._started_s,
            state=self._state or "silent",
            reason=self.reason,
            reason_text=reason.text if reason else None,
            healthy=reason is None or reason.routine,
            budget=BudgetStatus(
                protection=rules.protection,
                window=rules.window,
                allowed=rules.allowed,
                reserve=rules.reserve,
                spent=0,
                worst=0,
            ),
            feedback=FeedbackStatus(
                acks=self._counts["ack"],
                nacks=self._counts["nack"],
                unheard=self._counts["unheard"],
                charged=self._counts["charged"],
                age_s=None if self._heard_s is None else self._now_s - self._heard_s,
                recent="".join(self._recent),
                sus_on=on.model_copy(),
                sus_silent=silent.model_copy(),
            ),
        )
