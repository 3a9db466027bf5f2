"""The hard budget: at most so many charged NACKs among any `window` consecutive heard events."""

import math
import sys
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from cbs.errors import InputError

PLANNED_SPENDING = 0.2
"""The share of the budget left by the PU's own loss that later probes are expected to use."""


def allowed_nacks(protection: float, window: int) -> int:
    """Return the budget of a window.

    >>> allowed_nacks(0.9, 100)
    10
    """
    return math.floor((1 - protection) * window + 1e-9)


def smallest_window(protection: float, nacks: int) -> int:
    """Return the smallest window whose budget is at least `nacks`.

    >>> smallest_window(0.99, 3)
    300
    """
    windows = range(math.ceil(2 * nacks / (1 - protection)) + 2)[: sys.maxsize]
    return bisect_left(windows, nacks, lo=1, key=lambda window: allowed_nacks(protection, window))


class Budget:
    """Counts charged NACKs, and says whether one more transmission is safe.

    `reserve` is the number of further packets that may be hit between a NACK and the silence that
    it calls for.
    """

    def __init__(self, protection: float, window: int, reserve: int = 0) -> None:
        self.window = window
        self.reserve = reserve
        self.allowed = allowed_nacks(protection, window)
        if self.allowed <= reserve:
            need = (
                f"needs more than the {reserve} reserved for packets in flight" if reserve else ""
            )
            raise InputError(
                f"window is {window}, which at protection {protection} allows {self.allowed} NACKs"
                f"{' but ' + need if need else ''}; expected a window of at least "
                f"{smallest_window(protection, reserve + 1)}"
            )
        self.planned_share = PLANNED_SPENDING
        self.heard = 0
        """Heard events so far; they are numbered from 0."""
        self.charged: deque[int] = deque()
        """The numbers of the charged NACKs among the last `window` events, oldest first."""

    @property
    def spent(self) -> int:
        """Charged NACKs among the last `window` events."""
        return len(self.charged)

    def record(self, charged: bool, count: int = 1) -> None:
        """Move the window on by so many heard events."""
        self.heard += count
        if charged:
            self.charged.extend(range(self.heard - min(count, self.window), self.heard))
        while self.charged and self.charged[0] < self.heard - self.window:
            self.charged.popleft()

    def permits(self, reserve: int | None = None) -> bool:
        """Would the budget hold if the next event, and all those in reserve, were charged?"""
        at_risk = 1 + (self.reserve if reserve is None else reserve)
        room = self.allowed - at_risk
        if room < 0:
            return False
        # Of the present NACKs, at most `room` may still be in the window when those have come.
        return self.spent <= room or self.charged[-room - 1] < self.heard + at_risk - self.window

    @contextmanager
    def reserving(self, reserve: int) -> Iterator[None]:
        """Raise the reserve for a while, as far towards this as `permits` stays true."""
        usual = self.reserve
        larger = range(usual + 1, reserve + 1)
        self.reserve += bisect_left(larger, True, key=lambda each: not self.permits(each))
        try:
            yield
        finally:
            self.reserve = usual

    def state(self) -> dict[str, Any]:
        """Return the window as plain data."""
        return {"heard": self.heard, "charged": list(self.charged)}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a saved window. Raises ValueError if it is damaged."""
        heard, charged = state["heard"], state["charged"]
        numbers = [-1, *charged, heard]
        if any(type(b) is not int or b <= a for a, b in pairwise(numbers)) or heard > 2**62:
            raise ValueError("the budget's events are not whole numbers in rising order")
        self.heard = heard
        self.charged = deque(n for n in charged if n >= heard - self.window)
