"""Gaussian noise, made once and then read in a loop: drawing it afresh would be most of the work."""

import numpy as np
from scipy import fft

from cbs.arrays import Samples

_LENGTH = 1 << 18


class Noise:
    """Noise of unit power, flat over one band and zero outside it."""

    def __init__(
        self, rng: np.random.Generator, sample_rate_hz: float, offset_hz: float, bandwidth_hz: float
    ) -> None:
        distance_hz = np.abs(fft.fftfreq(_LENGTH, 1 / sample_rate_hz) - offset_hz)
        inside = distance_hz <= max(bandwidth_hz / 2, distance_hz.min())
        spectrum = rng.standard_normal(2 * _LENGTH, np.float32).view(np.complex64) * inside
        loop = fft.ifft(spectrum)
        self._loop: Samples = (loop / np.sqrt(np.mean(np.abs(loop) ** 2))).astype(np.complex64)
        self._rng = rng

    def at(self, start_sample: int, count: int) -> Samples:
        """Return part of the endless signal. Do not write to it."""
        start = start_sample % _LENGTH
        if start + count <= _LENGTH:
            return self._loop[start : start + count]
        return np.take(self._loop, np.arange(start, start + count), mode="wrap")

    def draw(self, count: int) -> Samples:
        """Return a part from a random place."""
        return self.at(int(self._rng.integers(max(1, _LENGTH - count))), count)
