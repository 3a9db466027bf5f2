"""Moves a signal to the centre of its samples, which is where every decoder looks for it."""

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.compiled import kernel

_STEP = 256
"""The oscillator is a table of this many samples, turned once for each pass through it."""
_DC_TIME_S = 0.2
"""Far longer than a packet, so that the estimate follows the radio and not the signal."""


class Tuner:
    """Shifts a stream down by `offset_hz`, with the same result however it is cut into blocks.

    It first removes the radio's DC, which the shift would turn into a tone beside the signal.
    """

    def __init__(self, sample_rate_hz: float, offset_hz: float) -> None:
        turns = -offset_hz / sample_rate_hz
        self._table = np.exp(2j * np.pi * turns * np.arange(_STEP)).astype(np.complex64)
        self._turn = complex(np.exp(2j * np.pi * turns * _STEP))
        self._dc_steps = max(1.0, _DC_TIME_S * sample_rate_hz / _STEP)
        # The DC, the sum of this step's samples so far, and the oscillator at this step's start.
        self._state = np.array([0, 0, 1], np.complex128)
        self._count = 0
        self(np.empty(0, np.complex64))

    def __call__(self, samples: Samples) -> Samples:
        """Return the next samples, shifted, in a new array."""
        samples = np.require(samples, np.complex64, ["C", "A", "W"])
        shifted = np.empty_like(samples)
        _shift(samples, self._count, self._table, self._turn, self._dc_steps, self._state, shifted)
        self._count += len(samples)
        return shifted


@kernel(fastmath=True)
def _shift(
    samples: Samples,
    count: int,
    table: Samples,
    turn: complex,
    dc_steps: float,
    state: NDArray[np.complex128],
    shifted: Samples,
) -> None:
    at = 0
    while at < len(samples):
        first = (count + at) % _STEP
        length = min(_STEP - first, len(samples) - at)
        dc, phasor = np.complex64(state[0]), np.complex64(state[2])
        source, target, tone = samples[at:], shifted[at:], table[first:]
        real = imag = np.float32(0)
        for n in range(length):
            real += source[n].real
            imag += source[n].imag
            target[n] = (source[n] - dc) * (tone[n] * phasor)
        state[1] += complex(real, imag)
        at += length
        if first + length == _STEP:
            # A plain mean at first, so that the DC is gone almost from the start.
            mean = state[0] + (state[1] / _STEP - state[0]) / min((count + at) / _STEP, dc_steps)
            # In digital silence the estimate would decay into denormal numbers, which are slow.
            state[0] = mean if abs(mean.real) + abs(mean.imag) > 1e-20 else 0
            state[1] = 0
            state[2] *= turn
