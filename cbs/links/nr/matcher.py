"""OFDM demodulation, and the score that says how well a PUCCH sequence fits the result.

Let ρ be the share of a symbol's energy, on its 12 subcarriers, that lies along a sequence. On
Gaussian noise of any level, ρ is Beta(1, 11), so −11·ln(1 − ρ) is exponential with mean 1. The
score is the sum of that over the symbols: Gamma(symbols, 1) on noise, even if each hop has its
own noise level. It needs no phase between the symbols, and it serves as a log-likelihood.
"""

import cmath
import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv

from cbs.arrays import Samples, Vector
from cbs.compiled import kernel
from cbs.links.nr.keys import PucchKeys
from cbs.links.nr.modulator import symbol_edges
from cbs.links.nr.narrowband import BODY_TICKS, GAIN, PREFIX_TICKS, Narrowband
from cbs.links.nr.sequences import MESSAGES, Elements, hopping, sequence

Floats = NDArray[np.float32]

# No real signal fits better than this, so rounding cannot decide between noiseless fits.
_BEST_FIT = 0.995
# A block this far below the whole band holds only what the front end let through.
_LEAKAGE = 1e-5 * GAIN**2 * BODY_TICKS
DFT = np.exp(-2j * np.pi * np.outer(np.arange(BODY_TICKS), np.arange(-6, 6)) / BODY_TICKS)
"""From a body's ticks to the 12 subcarriers of its block."""
# What a tick's real and imaginary parts add to the 12 real parts of a block, and the 12 imaginary.
_FROM_REAL, _FROM_IMAG = np.hstack([DFT.real, DFT.imag]), np.hstack([-DFT.imag, DFT.real])


@lru_cache(maxsize=256)
def threshold(n_symbols: int, probability: float) -> float:
    """Return the score that one fit to noise exceeds with this probability.

    >>> round(threshold(1, math.exp(-7)), 6)
    7.0
    """
    return float(gammainccinv(n_symbols, probability))


@kernel(fastmath=True)
def _misfits(
    ticks: Samples,
    power: Vector,
    anchor: int,
    starts: Vector,
    spacing: float,
    frequencies: Vector,
    templates: Floats,
    out: Floats,
) -> None:
    """Set out[frequency, start, template] to the product of 1 − ρ over the symbols.

    `starts` ascend, and count from the row `anchor`. Rows that do not exist are zeros.
    """
    count = templates.shape[3]
    length = int(starts[-1] - starts[0]) + BODY_TICKS + 3
    # Running sums make the Fourier transform of any window a subtraction.
    sums = np.zeros((length + 1, 24))
    energies = np.zeros(length + 1)
    real, imag = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for symbol in range(len(templates)):
        # Windows open in the middle of the prefix.
        lead = symbol * spacing - PREFIX_TICKS / 2 + 0.5
        low = math.floor(starts[0] + lead)
        for f in range(len(frequencies)):
            phasor, step = 1 + 0j, cmath.rect(1.0, -2 * math.pi * frequencies[f] / BODY_TICKS)
            for i in range(length):
                row = anchor + low + i
                inside = 0 <= row < len(ticks)
                x = complex(ticks[row, symbol]) * phasor if inside else 0j
                phasor *= step
                energies[i + 1] = energies[i] + (power[row] if inside else 0.0)
                phase = i % BODY_TICKS
                for n in range(24):
                    term = x.real * _FROM_REAL[phase, n] + x.imag * _FROM_IMAG[phase, n]
                    sums[i + 1, n] = sums[i, n] + term
            for t in range(len(starts)):
                a = max(math.floor(starts[t] + lead) - low, 0)
                b = a + BODY_TICKS
                energy = _LEAKAGE * (energies[b] - energies[a]) + 1e-200
                for n in range(12):
                    energy += (sums[b, n] - sums[a, n]) ** 2
                    energy += (sums[b, 12 + n] - sums[a, 12 + n]) ** 2
                angle = 2 * math.pi * (starts[t] + symbol * spacing - low) / BODY_TICKS
                delay = complex(math.cos(angle), math.sin(angle))
                weight = complex(math.sqrt(_BEST_FIT / (12 * energy)))
                for h in range(count):
                    real[h] = imag[h] = 0
                for n in range(12):
                    y = complex(sums[b, n] - sums[a, n], sums[b, 12 + n] - sums[a, 12 + n])
                    y *= weight
                    weight *= delay
                    y_real, y_imag = np.float32(y.real), np.float32(y.imag)
                    for h in range(count):
                        t_real, t_imag = templates[symbol, n, 0, h], templates[symbol, n, 1, h]
                        real[h] += y_real * t_real + y_imag * t_imag
                        imag[h] += y_imag * t_real - y_real * t_imag
                for h in range(count):
                    misfit = np.float32(1) - real[h] * real[h] - imag[h] * imag[h]
                    out[f, t, h] = misfit * out[f, t, h] if symbol else misfit


def _templates(sequences: Elements) -> Floats:
    """Lay out [..., symbol, subcarrier] as [symbol, subcarrier, real or imaginary, template]."""
    flat = sequences.reshape(-1, *sequences.shape[-2:])
    return np.ascontiguousarray(np.stack([flat.real, flat.imag]).transpose(2, 3, 0, 1), np.float32)


class Resource:
    """The layout of a PUCCH in its slot, in ticks, and the sequences that it can hold.

    A PUCCH's position is where the body of its first symbol starts.
    """

    def __init__(self, settings: PucchKeys) -> None:
        self.n_symbols, self.slots = settings.n_symbols, settings.slots_per_frame
        self.messages = MESSAGES[settings.n_harq_bits]
        self.shifts = np.array(list(self.messages))
        edges = symbol_edges(settings.scs_khz, 128)[settings.first_symbol :] / 2
        self.position = float(edges[1]) - BODY_TICKS
        self.prefix = self.position - float(edges[0])
        self.length = float(edges[self.n_symbols]) - self.position
        self.spacing = self.length - BODY_TICKS

        groups, hops = hopping(settings)
        by_shift = sequence(groups[:, None], hops[:, None] + np.arange(12)[:, None])
        self.by_slot = [_templates(slot) for slot in by_shift]
        """For each slot number, all 12 values of m_cs."""
        self.by_message = _templates(by_shift[:, self.shifts])
        """Every slot number and message."""
        kinds = np.unique(np.stack([groups, (hops - hops[:, :1]) % 12], axis=1), axis=0)
        self.any_timing = _templates(
            sequence(kinds[:, None, 0], kinds[:, None, 1] + np.arange(24)[:, None] / 2)
        )
        """Every slot number at every half shift, which fit at any timing near the true one."""

        # The odds against one PUCCH fitting a wrong slot number.
        self._odds = 12.0**self.n_symbols / len(self.shifts)
        if settings.group_hopping == "enable":
            self._odds *= 10

    def slots_to_prove(self, odds: float) -> int:
        """Return how many PUCCHs in a row a wrong slot number fits only at these odds against."""
        return max(3, math.ceil(math.log(odds) / math.log(self._odds)))


resource = lru_cache(maxsize=16)(Resource)


class Matcher:
    """Scores a resource's sequences against a stream."""

    def __init__(self, stream: Narrowband, resource: Resource) -> None:
        self.stream, self.resource = stream, resource
        self.scores(0.0, np.zeros(1), np.zeros(1), resource.by_slot[0])  # Compiles.

    def scores(
        self, position: float, offsets: Vector, frequencies: Vector, templates: Floats
    ) -> Floats:
        """Return the scores as [frequency, offset from `position`, template]."""
        stream, anchor = self.stream, math.floor(position)
        out = np.empty((len(frequencies), len(offsets), templates.shape[3]), np.float32)
        _misfits(
            stream.ticks[: stream.end - stream.first],
            stream.power,
            anchor - stream.first,
            offsets + (position - anchor),
            self.resource.spacing,
            frequencies,
            templates,
            out,
        )
        np.log(out, out=out)
        out *= -11
        return out


def best(scores: Floats | Vector) -> tuple[int, ...]:
    """Return the index of the highest score."""
    return tuple(int(i) for i in np.unravel_index(scores.argmax(), scores.shape))
