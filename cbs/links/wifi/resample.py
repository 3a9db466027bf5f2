"""From an SDR's sample rate down to 20 MS/s, rejecting the neighbouring channels."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.compiled import kernel
from cbs.links.wifi.lanes import load, shuffler, total
from cbs.links.wifi.standard import SAMPLE_RATE_HZ

_SPAN = 24
"""The filter's least length in output samples: flat to 8.8 MHz, and 40 dB down from 11.2 MHz."""
_FRACTION_BITS = 32
"""Positions in the input are fixed-point, so that they do not depend on how it is cut."""
_PHASE_BITS = 8
_in_phase, _quadrature = shuffler(range(0, 16, 2)), shuffler(range(1, 16, 2))


@lru_cache(maxsize=4)
def _filters(ratio: float) -> NDArray[np.float32]:
    """Return a row of taps for each fraction of a sample, each tap twice: for I and for Q."""
    half = 8 * math.ceil(_SPAN * ratio / 16)
    phases = (np.arange(1 << _PHASE_BITS)[:, None] + 0.5) / (1 << _PHASE_BITS)
    time = np.arange(1 - half, half + 1) - phases
    taps = np.sinc(time / ratio) * np.i0(4 * np.sqrt(1 - (time / half) ** 2))
    return np.repeat(taps / taps.sum(axis=1, keepdims=True), 2, axis=1).astype(np.float32)


@kernel(_nrt=False)
def _convolve(
    parts: NDArray[np.float32], filters: NDArray[np.float32], position: int, step: int, out: Samples
) -> None:
    width = filters.shape[1]
    for index in range(len(out)):
        first = 2 * (position >> _FRACTION_BITS)
        row = width * (position >> _FRACTION_BITS - _PHASE_BITS & (1 << _PHASE_BITS) - 1)
        sums = load(parts, first, 16) * load(filters, row, 16)
        for tap in range(16, width, 16):
            sums = sums + load(parts, first + tap, 16) * load(filters, row + tap, 16)
        out[index] = complex(total(_in_phase(sums, sums)), total(_quadrature(sums, sums)))
        position += step


class Resampler:
    """Output sample n lies at input sample n × `ratio`."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._step = round(sample_rate_hz / SAMPLE_RATE_HZ * (1 << _FRACTION_BITS))
        self.ratio = self._step / (1 << _FRACTION_BITS)
        self._filters = _filters(self.ratio)
        self._taps = self._filters.shape[1] // 2
        self._held = np.zeros(self._taps // 2 - 1, np.complex64)
        self._position = 0

    def feed(self, samples: Samples) -> Samples:
        held = np.concatenate([self._held, samples], dtype=np.complex64)
        room = (len(held) - self._taps + 1 << _FRACTION_BITS) - self._position
        out = np.empty(max(0, -(-room // self._step)), np.complex64)
        _convolve(held.view(np.float32), self._filters, self._position, self._step, out)
        used, self._position = divmod(self._position + len(out) * self._step, 1 << _FRACTION_BITS)
        self._held = held[used:].copy()
        return out

    def flush(self) -> Samples:
        return self.feed(np.zeros(self._taps // 2, np.complex64))
