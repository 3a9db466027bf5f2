"""The commands sent to one agent, and how long it takes to obey them."""

import math
from collections import deque
from heapq import nlargest
from itertools import islice

_SENT_KEPT = 256
_DELAYS_KEPT = 200
_RECENT_DELAYS = 10
_DELAYS_TO_KNOW = 30


class RoundTrips:
    """Numbers the commands, and times their answers."""

    def __init__(self, allowed_s: float) -> None:
        self.seq = 0
        """The number of the last command."""
        self.answered_seq = 0
        self.last_sent_s = -math.inf
        self.vouched_s = -math.inf
        """The SU's signal has had no break, other than those reported, up to this time."""
        self.tail_s = allowed_s
        """The time to allow for a command to be confirmed: `allowed_s`, or more if it took more."""
        self.usual_s = 0.0
        """The median of its recent delays, where that exceeds `allowed_s`."""
        self._allowed_s = allowed_s
        self._sent_s: dict[int, float] = {}
        self._delays_s: deque[float] = deque(maxlen=_DELAYS_KEPT)
        self._timed_s = -math.inf

    @property
    def needs_timing(self) -> bool:
        """It should get commands even in silence: its tail is not known yet, or may have mended."""
        return len(self._delays_s) < _DELAYS_TO_KNOW or self.tail_s > self._allowed_s

    def on_send(self, now_s: float) -> int:
        """Return the number of a command that is sent now."""
        self.seq += 1
        self._sent_s[self.seq] = self.last_sent_s = now_s
        self._sent_s.pop(self.seq - _SENT_KEPT, None)
        return self.seq

    def on_answer(self, seq: int, now_s: float, timed: bool) -> float | None:
        """Take a report on a command, and return when that was sent; None if it is long past."""
        if (sent_s := self._sent_s.get(seq)) is None:
            return None
        if seq > self.answered_seq:
            # A command that was lost or overtaken counts as waiting until a later one is obeyed.
            oldest_s = self._sent_s[max(self.answered_seq + 1, self.seq - _SENT_KEPT + 1)]
            self.answered_seq = seq
            # One hold-up delays all the commands in flight, and is counted once.
            if timed and oldest_s >= self._timed_s:
                self._timed_s = now_s
                self._add_delay(now_s - oldest_s)
        # The report was made after that command was sent, so the agent was alive then.
        self.vouched_s = max(self.vouched_s, sent_s)
        return sent_s

    def _add_delay(self, delay_s: float) -> None:
        self._delays_s.appendleft(delay_s)
        if max(delay_s, self.tail_s) <= self._allowed_s:
            return
        recent_s = sorted(islice(self._delays_s, _RECENT_DELAYS))
        # A single long delay is allowed for briefly, and one that has happened twice for long.
        self.tail_s = max(self._allowed_s, recent_s[-1], nlargest(2, self._delays_s)[-1])
        median_s = recent_s[(len(recent_s) - 1) // 2]
        self.usual_s = median_s if median_s > self._allowed_s else 0.0

    def skip_timing(self, now_s: float) -> None:
        """Leave the commands in flight untimed, because the station itself was held up."""
        self._timed_s = now_s

    def forget_delays(self) -> None:
        """Start afresh, for another process."""
        self._delays_s.clear()
        self.tail_s, self.usual_s = self._allowed_s, 0.0
