"""The level, clipping and spectrum of the received samples, measured a few times a second."""

import math

import numpy as np

from cbs.arrays import Samples, Vector, to_db
from cbs.feedback.source import RadioStatus

BINS = 256
_INTERVAL_S = 0.047
"""Unlike any round packet period, so that bursts and pauses are both seen."""
_MOST_SEGMENTS = 16
_SMOOTHING = 0.15
_CLIPPED = 0.98
_FLOOR = 1e-20
_WINDOW = np.hanning(BINS) / np.hanning(BINS).sum()


class Meter:
    """Looks at a little of the stream. One thread may feed it while another reads."""

    def __init__(self) -> None:
        self._taken_s = -math.inf
        self._reading: tuple[Vector, float, float] | None = None

    def take(self, samples: Samples, now_s: float) -> None:
        """Measure these samples, if it is time to."""
        if now_s - self._taken_s < _INTERVAL_S:
            return
        head = samples[: BINS * _MOST_SEGMENTS].astype(np.complex128)
        if not np.isfinite(head).all():
            return
        self._taken_s = now_s
        segments = np.resize(head, (max(1, len(head) // BINS), BINS))
        spectrum = np.fft.fftshift(np.mean(np.abs(np.fft.fft(segments * _WINDOW)) ** 2, axis=0))
        power = float(np.mean(np.abs(head) ** 2))
        clipped = float(np.mean(np.maximum(np.abs(head.real), np.abs(head.imag)) >= _CLIPPED))
        old = self._reading or (spectrum, power, clipped)
        self._reading = (
            old[0] + _SMOOTHING * (spectrum - old[0]),
            old[1] + _SMOOTHING * (power - old[1]),
            old[2] + _SMOOTHING * (clipped - old[2]),
        )

    def describe(self, status: RadioStatus) -> None:
        """Fill in the latest readings."""
        if reading := self._reading:
            status.spectrum_dbfs = to_db(reading[0] + _FLOOR).round(1).tolist()
            status.level_dbfs = round(10 * math.log10(reading[1] + _FLOOR), 1)
            status.clipped_share = round(reading[2], 4)
