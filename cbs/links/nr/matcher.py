"""OFDM demodulation, and the score that says how well a PUCCH sequence fits the result.

Let ρ be the share of a symbol's energy, on its 12 subcarriers, that lies along a sequence. On
Gaussian noise of any level, ρ is Beta(1, 11), so −11·ln(1 − ρ) is exponential with mean 1. The
score is the sum of that over the symbols: Gamma(symbols, 1) on noise, even if each hop has its
own noise level. It needs no phase between the symbols, and it serves as a log-likelihood.

The threshold is a quantile of that distribution, with `false_alarm_rate` divided among all the
shifts, timings and frequencies that are tried. Tones and band-limited noise can mask a PUCCH, but
do not raise the rate of false alarms.
"""

import cmath
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv

from cbs.arrays import Samples, Vector
from cbs.compiled import kernel
from cbs.links.nr.cell import Place
from cbs.links.nr.narrowband import BODY_TICKS, DFT, GAIN, PREFIX_TICKS, Narrowband
from cbs.links.nr.sequences import Elements

Floats = NDArray[np.float32]
HERE = np.zeros(1)
"""No offset in time or frequency."""

_NO_SEQUENCES = np.zeros((0, 0, 12), np.complex64)

# No real signal fits better than this, so rounding cannot decide between noiseless fits.
_BEST_FIT = 0.995
# A block this far below the whole band holds only what the front end let through.
_LEAKAGE = 1e-5 * GAIN**2 * BODY_TICKS
# What a tick's real and imaginary parts add to the 12 real parts of a block, and the 12 imaginary.
_FROM_REAL, _FROM_IMAG = np.hstack([DFT.real, DFT.imag]), np.hstack([-DFT.imag, DFT.real])
_FROM_BODY = np.ascontiguousarray(np.vstack([_FROM_REAL, _FROM_IMAG]).T, np.float32)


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
    columns: NDArray[np.int64],
    times: Vector,
    frequencies: Vector,
    templates: Floats,
    out: Floats,
) -> None:
    """Set out[frequency, start, template] to the product of 1 − ρ over the symbols.

    `starts` ascend, and count from the row `anchor`; each symbol lies at its time from them, in
    its column. Rows that do not exist are zeros.
    """
    count = templates.shape[3]
    length = int(starts[-1] - starts[0]) + BODY_TICKS + 3
    # Running sums make the Fourier transform of any window a subtraction.
    sums = np.zeros((length + 1, 24))
    energies = np.zeros(length + 1)
    real, imag = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for symbol in range(len(templates)):
        # Windows open in the middle of the prefix.
        lead = times[symbol] - PREFIX_TICKS / 2 + 0.5
        low = math.floor(starts[0] + lead)
        for f in range(len(frequencies)):
            phasor, step = 1 + 0j, cmath.rect(1.0, -2 * math.pi * frequencies[f] / BODY_TICKS)
            for i in range(length):
                row = anchor + low + i
                inside = 0 <= row < len(ticks)
                x = complex(ticks[row, columns[symbol]]) * phasor if inside else 0j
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
                angle = 2 * math.pi * (starts[t] + times[symbol] - low) / BODY_TICKS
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


@kernel(fastmath=True)
def _correlate(
    ticks: Samples,
    power: Vector,
    anchor: int,
    position: float,
    offsets: Vector,
    columns: NDArray[np.int64],
    times: Vector,
    frequency: float,
    sequences: Samples,
    out: Elements,
    energies: Vector,
) -> None:
    """Set out[offset, sequence, symbol] to the fit, whose square is ρ, and each symbol's energy."""
    body, spectrum = np.empty(2 * BODY_TICKS, np.float32), np.empty(24)
    phasors, turned = np.empty(BODY_TICKS, np.complex128), np.empty(12, np.complex128)
    phasors[0], step = 1, cmath.rect(1.0, -2 * math.pi * frequency / BODY_TICKS)
    for i in range(1, BODY_TICKS):
        phasors[i] = phasors[i - 1] * step
    for symbol in range(len(times)):
        start = position + times[symbol]
        low = math.floor(start - PREFIX_TICKS / 2 + 0.5)
        energy = 1e-200
        for i in range(BODY_TICKS):
            row, x = anchor + low + i, 0j
            if 0 <= row < len(ticks):
                # Scaled so that the sums cannot overflow.
                x = ticks[row, columns[symbol]] * phasors[i] / BODY_TICKS
                energy += _LEAKAGE / BODY_TICKS**2 * power[row]
            body[i], body[BODY_TICKS + i] = x.real, x.imag
        for n in range(24):
            part = np.float32(0)
            for i in range(2 * BODY_TICKS):
                part += body[i] * _FROM_BODY[n, i]
            spectrum[n] = part
            energy += spectrum[n] ** 2
        energies[symbol] = energy
        turned_by = -2 * math.pi * frequency * (low - position) / BODY_TICKS
        for t in range(len(offsets)):
            angle = 2 * math.pi * (start + offsets[t] - low) / BODY_TICKS
            delay = cmath.rect(1.0, angle)
            weight = cmath.rect(math.sqrt(_BEST_FIT / (12 * energy)), turned_by - 6 * angle)
            for n in range(12):
                turned[n] = complex(spectrum[n], spectrum[12 + n]) * weight
                weight *= delay
            for h in range(len(sequences)):
                fit = 0j
                for n in range(12):
                    fit += turned[n] * sequences[h, symbol, n].conjugate()
                out[t, h, symbol] = fit


def templates(sequences: Elements) -> Floats:
    """Lay out [..., symbol, subcarrier] as [symbol, subcarrier, real or imaginary, template]."""
    flat = sequences.reshape(-1, *sequences.shape[-2:])
    return np.ascontiguousarray(np.stack([flat.real, flat.imag]).transpose(2, 3, 0, 1), np.float32)


class Matcher:
    """Scores sequences against some symbols of a stream.

    A position is where the body of the first of those symbols starts.
    """

    def __init__(self, stream: Narrowband, symbols: Iterable[tuple[int, int]]) -> None:
        """Take each symbol's number in the slot, with its resource block."""
        numbers, prbs = zip(*symbols, strict=True)
        self._stream = stream
        self.columns = np.array([stream.prbs.index(prb) for prb in prbs])
        self.start = float(stream.body_starts[numbers[0]])
        """The position in a slot that starts at 0."""
        self._times = stream.body_starts[list(numbers)] - self.start

    @classmethod
    def at(cls, stream: Narrowband, place: Place) -> Self:
        return cls(stream, zip(place.symbols, place.prbs, strict=True))

    def scores(
        self, position: float, offsets: Vector, frequencies: Vector, templates: Floats
    ) -> Floats:
        """Return the scores as [frequency, offset from `position`, template]."""
        stream, anchor = self._stream, math.floor(position)
        out = np.empty((len(frequencies), len(offsets), templates.shape[3]), np.float32)
        _misfits(
            stream.ticks[: stream.end - stream.first],
            stream.power,
            anchor - stream.first,
            offsets + (position - anchor),
            self.columns,
            self._times,
            frequencies,
            templates,
            out,
        )
        np.log(out, out=out)
        out *= -11
        return out

    def correlate(
        self, position: float, offsets: Vector, frequency: float, sequences: Samples
    ) -> tuple[Elements, Vector]:
        """Return the fits with their phases, as [offset, sequence, symbol], and each symbol's energy.

        The offsets must be small, as they share one window.
        """
        stream, anchor = self._stream, math.floor(position)
        out = np.empty((len(offsets), len(sequences), len(self.columns)), np.complex128)
        energies = np.empty(len(self.columns))
        _correlate(
            stream.ticks[: stream.end - stream.first],
            stream.power,
            anchor - stream.first,
            position - anchor,
            offsets,
            self.columns,
            self._times,
            frequency,
            sequences,
            out,
            energies,
        )
        return out, energies

    def energies(self, position: float) -> Vector:
        """Return the energy on each symbol's 12 subcarriers."""
        return self.correlate(position, HERE[:0], 0.0, _NO_SEQUENCES)[1]


def warm_up(stream: Narrowband) -> None:
    """Compile both kernels."""
    matcher, ones = Matcher(stream, [(0, stream.prbs[0])]), np.ones((1, 1, 12), np.complex128)
    matcher.scores(0.0, HERE, HERE, templates(ones))
    matcher.energies(0.0)


def symbol_scores(fits: Elements) -> Vector:
    """Return the score of each fit that `Matcher.correlate` gave."""
    return np.asarray(-11 * np.log1p(-(abs(fits) ** 2)))


def vertex(before: float, middle: float, after: float) -> float:
    """Return where a parabola through three points peaks, in steps from the middle one."""
    curvature = max(2 * middle - before - after, 1e-6)
    return min(max((after - before) / (2 * curvature), -1.5), 1.5)


def best(scores: Floats | Vector) -> tuple[int, ...]:
    """Return the index of the highest score."""
    return tuple(int(i) for i in np.unravel_index(scores.argmax(), scores.shape))
