"""How long the station would wait for news from its receiver."""

import statistics

from cbs.bringup.advice import judge_delay
from cbs.bringup.finding import Finding

_SPAN_S = 1.0
_DECODING_S = 0.01
"""Allowed for the way from the receiver's thread to the state machine."""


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

    def judge(self, max_lag_s: float, otherwise: str) -> Finding:
        """Hold the waits against `timing.max_lag_s`. `otherwise` would shorten them."""
        wait_s = statistics.median_high(self._longest_s or [0.0])
        reading = f"what is received waits up to {1e3 * wait_s:.1f} ms"
        return judge_delay(
            "Buffer", reading, "max_lag_s", wait_s + _DECODING_S, max_lag_s, otherwise
        )
