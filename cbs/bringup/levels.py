"""Clipping, DC and noise floor of a stream of samples, against a full scale of 1."""

import math

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples

_RAIL = 0.98
_MOST_FULL_SCALE = 1.02
"""Drivers divide by 127, 128 or the like, so a converter's rails lie near 1 and not at it."""
_FRAME_S = 50e-6
_SHORTEST_FRAME = 256
_QUIET_SHARE = 0.1
_QUIET_DEVIATIONS = 1.28
"""The tenth percentile of a normal distribution lies this far below its mean."""


def decibels(power: float) -> float:
    """Return a power ratio in dB, with -inf for 0."""
    return 10 * math.log10(power) if power > 0 else -math.inf


class Levels:
    """Running measurements. Samples that are NaN or infinite count as 0."""

    def __init__(self, sample_rate_hz: float) -> None:
        self.count = 0
        self.peak = 0.0
        """The largest I or Q."""
        self._frame = max(round(_FRAME_S * sample_rate_hz), _SHORTEST_FRAME)
        self._at_rail = 0
        self._sum = 0j
        self._spare = np.empty(0, np.complex64)
        self._powers: list[NDArray[np.float32]] = []

    def add(self, samples: Samples) -> None:
        """Take the next samples."""
        parts = np.abs(samples.view(np.float32))
        if not math.isfinite(peak := float(parts.max())):
            self.add(np.where(np.isfinite(samples), samples, np.complex64(0)))
            return
        self.count += len(samples)
        self.peak = max(self.peak, peak)
        if peak >= _RAIL:
            self._at_rail += int(np.count_nonzero((parts[0::2] >= _RAIL) | (parts[1::2] >= _RAIL)))
        joined = np.concatenate([self._spare, samples])
        whole = len(joined) - len(joined) % self._frame
        self._spare = joined[whole:]
        with np.errstate(over="ignore", invalid="ignore"):
            self._sum += complex(samples.sum())
            frames = joined[:whole].reshape(-1, self._frame)
            centred = (frames - frames.mean(axis=1, keepdims=True)).view(np.float32)
            self._powers.append(np.einsum("ij,ij->i", centred, centred) / self._frame)

    @property
    def clipped_share(self) -> float:
        """The share of samples at a rail; 0 for floats that go past full scale, and have none."""
        return self._at_rail / self.count if self.peak <= _MOST_FULL_SCALE else 0.0

    @property
    def dc_dbfs(self) -> float:
        """The power of the mean."""
        return decibels(abs(self._sum / self.count) ** 2)

    @property
    def noise_dbfs(self) -> float:
        """The power between bursts, without DC; NaN if there are too few samples."""
        if not len(powers := np.concatenate(self._powers)):
            return math.nan
        # The quietest frames of pure noise are quieter than its mean by a known factor.
        bias = 1 - _QUIET_DEVIATIONS / math.sqrt(self._frame)
        return decibels(float(np.quantile(powers, _QUIET_SHARE, method="lower")) / bias)
