"""The front end: each resource block in use, moved to 0 Hz and decimated.

Everything after it counts time in ticks, 64 to a symbol's body, and frequency in subcarriers,
so it costs the same at every sample rate.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples, Vector
from cbs.compiled import kernel
from cbs.links.nr.cell import Cell, symbol_edges

BODY_TICKS = 64
PREFIX_TICKS = 4.5
SYMBOL_TICKS = BODY_TICKS + PREFIX_TICKS
SLOT_TICKS = 960
# A delay of this many ticks looks like one cyclic shift.
SHIFT_TICKS = BODY_TICKS / 12
# Below 1, so that the largest float32 input cannot overflow.
GAIN = 0.25
_DC_MEMORY_TICKS = 4096
DFT = np.exp(-2j * np.pi * np.outer(np.arange(BODY_TICKS), np.arange(-6, 6)) / BODY_TICKS)
"""From a body's ticks to the 12 subcarriers of its block."""


def edge_ticks(scs_khz: int) -> Vector:
    """Return where each symbol of a slot starts, prefix included, and where the slot ends."""
    return np.asarray(symbol_edges(scs_khz, 2 * BODY_TICKS) / 2)


def body_starts(scs_khz: int) -> Vector:
    """Return where the body of each symbol of a slot starts, in ticks."""
    return edge_ticks(scs_khz)[1:] - BODY_TICKS


def centres(n_prb: int, prbs: Sequence[int]) -> NDArray[np.int64]:
    """Return the subcarrier that is moved to 0 Hz in each block, from the carrier's middle."""
    return 12 * np.array(prbs, np.int64) + 6 - 6 * n_prb


@kernel(fastmath=True)
def _decimate(
    floats: NDArray[np.float32],
    taps: NDArray[np.float32],
    dc_gains: NDArray[np.complex128],
    mixers: NDArray[np.complex128],
    first_tick: int,
    dc: complex,
    ticks: Samples,
    power: Vector,
) -> complex:
    """Fill `ticks` and `power` from interleaved I and Q, and return the new estimate of DC."""
    step = taps.shape[2] // 2
    for tick in range(len(ticks)):
        span = floats[tick * step : (tick + 2) * step]
        real = imag = energy = 0.0
        for i in range(step // 2):
            in_phase, quadrature = np.float64(span[2 * i]), np.float64(span[2 * i + 1])
            real += in_phase
            imag += quadrature
            energy += in_phase * in_phase + quadrature * quadrature
        power[tick] = energy * (2 / step)
        memory = min(first_tick + tick + BODY_TICKS, _DC_MEMORY_TICKS)
        dc += (complex(real, imag) * (2 / step) - dc) * (1 / memory)
        for block in range(len(taps)):
            out_real = out_imag = np.float32(0)
            for i in range(2 * step):
                out_real += span[i] * taps[block, 0, i]
                out_imag += span[i] * taps[block, 1, i]
            mixer = mixers[block, (first_tick + tick) % BODY_TICKS]
            ticks[tick, block] = (complex(out_real, out_imag) - dc * dc_gains[block]) * mixer
    return dc


class Narrowband:
    """The latest ticks of a stream. Subcarrier n of a block lies at n − 6 cycles a body."""

    def __init__(self, cell: Cell, fft_size: int, kept_ticks: int) -> None:
        self.samples_per_tick = step = fft_size // BODY_TICKS
        self.prbs = cell.prbs
        """The block in each column of `ticks`."""
        self.body_starts = body_starts(cell.scs_khz)
        tones = centres(cell.n_prb, self.prbs)[:, None]
        # A triangle two ticks long fits in the cyclic prefix, so subcarriers stay orthogonal,
        # and it has a double null on all that would alias onto the block.
        lags = np.arange(2 * step) - step + 0.5
        taps = GAIN * (step - abs(lags)) / step**2 * np.exp(-2j * np.pi * tones * lags / fft_size)
        self._dc_gains = taps.sum(axis=1)
        self._taps = np.stack([taps.conj(), 1j * taps.conj()], 1).astype("c8").view(np.float32)
        self._mixers = np.exp(-2j * np.pi * tones * np.arange(BODY_TICKS) / BODY_TICKS)
        self._kept_ticks = kept_ticks
        self._rest = np.zeros(step, np.complex64)
        self._dc = 0j
        self.ticks = np.zeros((0, len(self.prbs)), np.complex64)
        self.power = np.zeros(0)
        """The power in the whole sampled band, by tick."""
        self.first = 0
        """The tick in row 0."""
        self.end = 0
        self._append(0, self._rest)  # Compiles.

    def to_sample(self, tick: float) -> int:
        return round(tick * self.samples_per_tick - 0.5)

    def to_tick(self, sample: int) -> float:
        return (sample + 0.5) / self.samples_per_tick

    def extend(self, samples: Samples) -> None:
        step = self.samples_per_tick
        if self.end and len(samples) >= 2 * step:
            # Only the two ticks across the seam need a copy. The others are read where they lie.
            seam = 3 * step - len(self._rest)
            self._append(2, np.concatenate([self._rest, samples[:seam]], dtype=np.complex64))
            samples = np.require(samples[seam - step :], np.complex64, ["C", "A", "W"])
        else:
            samples = np.concatenate([self._rest, samples], dtype=np.complex64)
        count = len(samples) // step - 1
        if self.end == 0:
            if count < BODY_TICKS:
                self._rest = samples
                return
            self._dc = complex(samples[step:][: BODY_TICKS * step].mean(dtype=np.complex128))
        self._append(count, samples)
        self._rest = samples[count * step :].copy()

    def block_energy(
        self, position: int, starts: NDArray[np.int64], columns: NDArray[np.int64]
    ) -> Vector:
        """Return the energy on 12 subcarriers, as [body's start from `position`, column]."""
        length = int(starts[-1]) + BODY_TICKS
        span = np.zeros((len(columns), length), np.complex128)
        low, high = max(position, self.first), min(position + length, self.end)
        if low < high:
            rows = self.ticks[low - self.first : high - self.first]
            span[:, low - position : high - position] = rows.T[columns]
        bodies = span.take(starts[:, None] + np.arange(BODY_TICKS), axis=1)
        spectra = (bodies.reshape(-1, BODY_TICKS) @ DFT).view(np.float64)
        return np.asarray(np.square(spectra).sum(axis=1).reshape(len(columns), -1).T)

    def _append(self, count: int, samples: Samples) -> None:
        used = self.end - self.first
        if used + count > len(self.ticks):
            kept = min(used, self._kept_ticks)
            ticks = np.empty((2 * (kept + count), self.ticks.shape[1]), np.complex64)
            power = np.empty(len(ticks))
            ticks[:kept] = self.ticks[used - kept : used]
            power[:kept] = self.power[used - kept : used]
            self.ticks, self.power, self.first, used = ticks, power, self.end - kept, kept
        self._dc = _decimate(
            samples.view(np.float32),
            self._taps,
            self._dc_gains,
            self._mixers,
            self.end,
            self._dc,
            self.ticks[used : used + count],
            self.power[used : used + count],
        )
        self.end += count
