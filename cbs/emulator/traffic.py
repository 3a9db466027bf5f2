"""When the emulated PU and SUs have something to send."""

import math
from collections.abc import Sequence

import numpy as np


class OnOff:
    """Traffic and pauses in turn, each 0.5 to 1.5 times its mean. It starts with traffic."""

    def __init__(self, rng: np.random.Generator, on_s: float, off_s: float) -> None:
        self._rng = rng
        self._mean_s = {True: on_s, False: off_s}
        self._on = True
        self.until_s = self._length_s() if off_s else math.inf
        """When the present traffic or pause ends."""

    def on_at(self, time_s: float) -> bool:
        """Say whether there is traffic at this time, which must never go back."""
        while time_s >= self.until_s:
            self._on = not self._on
            self.until_s += self._length_s()
        return self._on

    def _length_s(self) -> float:
        return self._mean_s[self._on] * self._rng.uniform(0.5, 1.5)


class Schedule:
    """The PU's packets: at most one in each period, to each receiver in turn by its share."""

    def __init__(
        self,
        rng: np.random.Generator,
        on_off: OnOff,
        poisson_per_period: float | None,
        shares: Sequence[float],
    ) -> None:
        self._rng = rng
        self._on_off = on_off
        self._poisson_per_period = poisson_per_period
        self._shares = np.array(shares) / sum(shares)
        self._owed = np.zeros(len(shares))
        self._queued = 0

    def next_receiver(self, time_s: float) -> int | None:
        """Return whose packet is due in the period that starts now, if anyone's."""
        if self._on_off.on_at(time_s):
            mean = self._poisson_per_period
            self._queued += 1 if mean is None else self._rng.poisson(mean)
        if not self._queued:
            return None
        self._queued -= 1
        self._owed += self._shares
        receiver = int(self._owed.argmax())
        self._owed[receiver] -= 1
        return receiver
