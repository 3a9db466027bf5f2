"""What was on the air when: all that may have been, for charging, and what is known, for learning."""

import math
from collections import deque
from dataclasses import dataclass

Powers = dict[str, float]
"""In mW, by the SU's name. Only `PersistentState` knows in which order the learner has them."""

_KEPT = 512


class Exposure:
    """The stretches in which any SU may have been transmitting."""

    def __init__(self) -> None:
        # Nothing is known of the time before the start, nor of stretches too old to be kept.
        self._stretches = deque([(-math.inf, math.inf)])

    @property
    def ongoing(self) -> bool:
        """An SU may be transmitting now."""
        return self.end_s == math.inf

    @property
    def end_s(self) -> float:
        """When the last stretch ended."""
        return self._stretches[-1][1]

    def begin(self, now_s: float) -> None:
        """Note that power is being granted."""
        if self.ongoing:
            return
        self._stretches.append((now_s, math.inf))
        if len(self._stretches) > _KEPT:
            self._stretches.popleft()
            self._stretches[0] = (-math.inf, self._stretches[0][1])

    def end(self, silent_s: float) -> None:
        """Note that every SU has been silent since this time."""
        start_s = self._stretches[-1][0]
        self._stretches[-1] = (start_s, max(start_s, silent_s))

    def overlaps(self, start_s: float, end_s: float) -> bool:
        """May an SU have transmitted between these times?"""
        for on_s, off_s in reversed(self._stretches):
            if off_s < start_s:
                return False
            if on_s <= end_s:
                return True
        return False

    def last_before(self, time_s: float) -> tuple[float, float]:
        """Return the start and the end of the last stretch that began by this time."""
        return next(stretch for stretch in reversed(self._stretches) if stretch[0] <= time_s)

    def quiet_until_s(self, length_s: float, now_s: float) -> float:
        """Return the end, so far, of the last silence that was at least this long."""
        until_s = now_s
        for on_s, off_s in reversed(self._stretches):
            if until_s - off_s >= length_s:
                return until_s
            until_s = on_s
        return -math.inf


class History:
    """The powers that were commanded, for laying the blame for a gap."""

    def __init__(self) -> None:
        self._changes: deque[tuple[float, Powers]] = deque(maxlen=_KEPT)

    def add(self, now_s: float, power_mw: Powers) -> None:
        """Note a change."""
        self._changes.append((now_s, power_mw))

    def at(self, time_s: float) -> Powers:
        """Return the powers at this time; none if that is too long ago."""
        return next((p for since_s, p in reversed(self._changes) if since_s <= time_s), {})

    def last_on(self, time_s: float) -> Powers:
        """Return the last powers, other than silence, that were commanded by this time."""
        return next((p for since_s, p in reversed(self._changes) if p and since_s <= time_s), {})


@dataclass(slots=True)
class Span:
    """A stretch in which every SU's power is known."""

    power_mw: Powers
    start_s: float
    end_s: float = math.inf


class Spans:
    """The recent spans, oldest first."""

    def __init__(self) -> None:
        self._spans: deque[Span] = deque(maxlen=_KEPT)
        self.current: Span | None = None

    def open(self, power_mw: Powers, start_s: float) -> None:
        """Begin a span."""
        self.current = Span(power_mw, start_s)
        self._spans.append(self.current)

    def close(self, now_s: float) -> None:
        """End the current span, because a different command is being sent."""
        if self.current:
            self.current.end_s, self.current = now_s, None

    def clear(self) -> None:
        """Disown them all, because a radio did not do what we thought."""
        self._spans.clear()
        self.current = None

    def covering(self, start_s: float, end_s: float) -> Span | None:
        """Return the span that holds all of the time between these two, if any does."""
        for span in reversed(self._spans):
            if span.start_s <= start_s:
                return span if end_s <= span.end_s else None
        return None
