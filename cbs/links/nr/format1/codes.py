"""Adding up a hop's symbols in phase, under each cover and each value of the bits.

The share of a hop's energy that one code explains is Beta(1, 12·symbols − 1) on Gaussian noise of any
level. So, as for one symbol, a multiple of −ln(1 − share) is exponential with mean 1, and the score,
which is its sum over the hops, is Gamma(hops, 1).

Fits are those of `Matcher.correlate`. Weights are [cover, bits, symbol], and `split` is the number of
symbols in the first hop.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Vector
from cbs.compiled import kernel
from cbs.links.nr.sequences import Elements

# Two UEs on one shift give some symbols twice the usual energy. More than this is a burst.
_MOST_OVER_MEDIAN = 3.0


@kernel()
def weigh(fits: Elements, energies: Vector, split: int) -> None:
    """Scale each symbol's fits by its amplitude against its hop's mean, with bursts cut down."""
    for low, high in ((0, split), (split, len(energies))):
        if low < high:
            levels = np.sort(energies[low:high])
            most = _MOST_OVER_MEDIAN * levels[len(levels) // 2]
            mean = np.minimum(levels, most).mean()
            for symbol in range(low, high):
                amplitude = math.sqrt(min(energies[symbol], most) / mean)
                for offset in range(fits.shape[0]):
                    for sequence in range(fits.shape[1]):
                        fits[offset, sequence, symbol] *= amplitude


@kernel(fastmath=True)
def _sums(fits: Elements, weights: Elements, split: int) -> tuple[float, float]:
    """Return the energy that one code explains in each hop, in symbols."""
    first = second = 0j
    for symbol in range(split):
        first += fits[symbol] * weights[symbol]
    for symbol in range(split, len(fits)):
        second += fits[symbol] * weights[symbol]
    return (
        (first.real**2 + first.imag**2) / split,
        (second.real**2 + second.imag**2) / max(len(fits) - split, 1),
    )


@kernel(fastmath=True)
def _score(first: float, second: float, split: int, n_symbols: int) -> float:
    score = (1 - 12 * split) * math.log(1 - first / split)
    rest = n_symbols - split
    if rest > 0:
        score += (1 - 12 * rest) * math.log(1 - second / rest)
    return score


@kernel(fastmath=True)
def score_own(
    fits: Elements, weights: Elements, covers: NDArray[np.int64], split: int, out: Vector
) -> float:
    """Set out[resource, bits] to the scores of each row of fits under its cover; return the best."""
    for row, cover in enumerate(covers):
        for bits in range(4):
            first, second = _sums(fits[row], weights[cover, bits], split)
            out[row, bits] = _score(first, second, split, fits.shape[1])
    return float(out.max())


@kernel(fastmath=True)
def score_all(fits: Elements, weights: Elements, split: int, scales: Vector) -> Vector:
    """Return [score or energy in symbols, row of fits, cover, bits]. Each row's energy is scaled."""
    out = np.empty((2, len(fits), len(weights), 4))
    for row, scale in enumerate(scales):
        for cover in range(len(weights)):
            for bits in range(4):
                first, second = _sums(fits[row], weights[cover, bits], split)
                out[0, row, cover, bits] = _score(
                    scale * first, scale * second, split, fits.shape[1]
                )
                out[1, row, cover, bits] = scale * (first + second)
    return out


@kernel(fastmath=True)
def strongest_others(
    fits: Elements, weights: Elements, split: int, shift: int, cover: int
) -> tuple[float, float, float]:
    """Return the most energy on any other code: on this shift, within one shift, and on any."""
    most = np.zeros(3)
    for other in range(12):
        distance = min((other - shift) % 12, (shift - other) % 12, 2)
        for other_cover in range(len(weights)):
            if other != shift or other_cover != cover:
                for bits in range(4):
                    energy = _sums(fits[other], weights[other_cover, bits], split)
                    most[distance] = max(most[distance], energy[0] + energy[1])
    return most[0], max(most[0], most[1]), most.max()


@kernel(fastmath=True)
def best_without_phase(fits: Elements) -> float:
    """Return the best sum of the symbols' own scores, over fits that have not been weighed."""
    least = 1.0
    for offset in range(fits.shape[0]):
        for sequence in range(fits.shape[1]):
            misfit = 1.0
            for fit in fits[offset, sequence]:
                misfit *= 1 - fit.real**2 - fit.imag**2
            least = min(least, misfit)
    return -11 * math.log(least)


def warm_up() -> None:
    """Compile the kernels."""
    fits, weights = np.zeros((1, 12, 4), np.complex128), np.ones((1, 4, 4), np.complex128)
    weigh(fits, np.ones(4), 4)
    score_own(fits[0], weights, np.zeros(1, np.int64), 4, np.empty((1, 4)))
    score_all(fits[0], weights, 4, np.ones(12))
    strongest_others(fits[0], weights, 4, 0, 0)
    best_without_phase(fits)
