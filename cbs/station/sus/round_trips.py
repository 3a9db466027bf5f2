"""The commands sent to one agent, and how long it takes to answer them."""

import math
from collections import deque

_SENT_KEPT = 64
_DELAYS_KEPT = 15


class RoundTrips:
    """Numbers the commands, and times their answers."""

    def __init__(self, allowed_s: float) -> None:
        self.seq = 0
        """The number of the last command."""
        self.answered_seq = 0
        self.last_sent_s = -math.inf
        self.vouched_s = -math.inf
        """The SU's signal has had no break, other than those reported, up to this time."""
        self._allowed_s = allowed_s
        self._sent_s: dict[int, float] = {}
        self._late: deque[bool] = deque(maxlen=_DELAYS_KEPT)

    @property
    def slow(self) -> bool:
        """It usually confirms later than the reserve allows for."""
        return 2 * sum(self._late) > _DELAYS_KEPT

    def on_send(self, now_s: float) -> int:
        """Return the number of a command that is sent now."""
        self.seq += 1
        self._sent_s[self.seq] = self.last_sent_s = now_s
        self._sent_s.pop(self.seq - _SENT_KEPT, None)
        return self.seq

    def on_answer(self, seq: int, now_s: float) -> float | None:
        """Take a report on a command, and return when that was sent; None if it is long past."""
        if (sent_s := self._sent_s.get(seq)) is None:
            return None
        if seq > self.answered_seq:
            self.answered_seq = seq
            self._late.append(now_s - sent_s > self._allowed_s)
        # The report was made after that command was sent, so the agent was alive then.
        self.vouched_s = max(self.vouched_s, sent_s)
        return sent_s

    def forget_delays(self) -> None:
        """Start afresh, for another process."""
        self._late.clear()
