"""Whether a user's program has something to send, by what it says and by how it reads its power."""

import math
from collections import deque
from statistics import median_low

_SHORTEST_PAUSE_S = 0.05
"""A busy machine holds a program up for a few of the interpreter's 5 ms turns."""
_USUAL_GAPS_IN_A_PAUSE = 3
_GAPS_KEPT = 9


class Demand:
    """A `polled` program reads its power before each burst, so it has paused if it stops reading.

    Only the program knows how long its bursts are. So a pause is a gap between reads that is much
    longer than usual. It is told the time, and its caller does the locking.
    """

    def __init__(self, polled: bool) -> None:
        self.said_idle = False
        self.paused = False
        """A pause has begun, and the power from before it is not yet given up."""
        self._polled = polled
        self._read_s: float | None = None
        self._read_due_s = math.inf
        self._had_power = False
        # After a read that gave a power the program sends a burst, and after one that gave none it
        # only waits. The two take different times, so their gaps are kept apart.
        self._gaps_s = {had_power: deque[float](maxlen=_GAPS_KEPT) for had_power in (False, True)}

    def idle(self, now_s: float) -> bool:
        """Say whether it has nothing to send."""
        return self.said_idle or now_s > self._read_due_s

    def say(self, idle: bool, now_s: float) -> None:
        """Take the program's own word."""
        if idle and not self.said_idle:
            self.paused = True
            self._note_gap(now_s)
            self._read_s, self._read_due_s = None, math.inf
        self.said_idle = idle

    def on_grant(self, now_s: float) -> None:
        """Note that there is a power to read, which starts the wait for a first read."""
        if self._polled and not self.said_idle and self._read_due_s == math.inf:
            self._read_due_s = now_s + _SHORTEST_PAUSE_S

    def read(self, granted_mw: float, now_s: float) -> float:
        """Return the power that the program may use: none that was granted before a pause."""
        if self.said_idle:
            return 0.0
        self.paused |= now_s > self._read_due_s
        power_mw = 0.0 if self.paused else granted_mw
        if self._polled:
            self._note_gap(now_s)
            self._read_s, self._had_power = now_s, power_mw > 0
            usual_s = median_low(self._gaps_s[self._had_power] or [0.0])
            self._read_due_s = now_s + max(_SHORTEST_PAUSE_S, _USUAL_GAPS_IN_A_PAUSE * usual_s)
        return power_mw

    def _note_gap(self, now_s: float) -> None:
        if self._read_s is not None:
            self._gaps_s[self._had_power].append(now_s - self._read_s)
