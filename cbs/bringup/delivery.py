"""How long the station would wait for news from its receiver."""

import statistics

_SPAN_S = 1.0


class Waits:
    """The longest wait in a typical second, which a single hiccup of the host does not move."""

    def __init__(self) -> None:
        self._longest_s: list[float] = []
        self._span_end_s = 0.0

    def add(self, wait_s: float, now_s: float) -> None:
        """Take a wait that has just ended."""
        if not self._longest_s or now_s >= self._span_end_s:
            self._longest_s.append(0.0)
            self._span_end_s = now_s + _SPAN_S
        self._longest_s[-1] = max(self._longest_s[-1], wait_s)

    @property
    def typical_longest_s(self) -> float:
        """0 before the first wait."""
        return statistics.median_high(self._longest_s or [0.0])
