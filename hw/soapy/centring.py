"""Taking out a receiver's DC spike, and undoing its offset tuning.

A radio's DC spike lies at the frequency that it is tuned to. So it is tuned beside a narrow signal,
and the signal is shifted back here.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

_DC_TIME_S = 0.5
"""Far longer than a packet, so that the estimate follows the radio and not the signal."""


class Centring:
    """Moves a signal that lies `shift_hz` below the centre up to it, with a continuous phase."""

    def __init__(self, sample_rate_hz: float, shift_hz: float) -> None:
        self._turns_per_sample = shift_hz / sample_rate_hz
        self._memory = _DC_TIME_S * sample_rate_hz
        self._seen = 0.0
        self._dc = 0j
        self._turns = 0.0
        self._tone = np.empty(0, np.complex64)

    def __call__(self, samples: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """Return the next samples, centred, in a new array."""
        count = len(samples)
        with np.errstate(invalid="ignore", over="ignore"):
            if cmath.isfinite(mean := complex(samples.sum()) / count):
                self._seen = min(self._seen, self._memory) + count
                self._dc += (mean - self._dc) * count / self._seen
            centred = samples - np.complex64(self._dc)
            if self._turns_per_sample:
                if len(self._tone) < count:
                    turns = self._turns_per_sample * np.arange(2 * count)
                    self._tone = np.exp(2j * np.pi * turns).astype(np.complex64)
                centred *= self._tone[:count]
                centred *= np.complex64(cmath.exp(2j * math.pi * self._turns))
                self._turns = (self._turns + count * self._turns_per_sample) % 1
        return centred
