"""The search for sync words, at any carrier offset, deviation, shaping and amplitude.

The product x[n]·conj(x[n − lag]), summed over a bit, takes one value for ones and another for
zeros. The score of a position is the share of those sums' variance that the sync word explains.
An offset only rotates the sums and a steady tone only shifts them, so neither changes the score.
"""

import numpy as np

from cbs.compiled import kernel
from cbs.links.fsk.plan import Bits, Reals, Signal

HOPS_PER_BIT = 4
GUARD_HOPS = 18 * HOPS_PER_BIT
"""A peak must be the highest this far each way. That covers the echo of a sync word made of two
equal halves, and still ends before the shortest frame does."""
_CACHED_HOPS = 512


@kernel()
def find_syncs(
    signal: Signal,
    origin: int,
    first_hop: int,
    hops: int,
    pattern: Bits,
    bit: float,
    lag: int,
    threshold: float,
) -> Reals:
    """Return the times at which the pattern seems to start, among `hops` quarter-bit steps.

    `signal[0]` has the time `origin`, and it must reach `GUARD_HOPS` beyond the steps each way.
    """
    positions = hops + 2 * GUARD_HOPS
    sums = np.zeros((3, positions + HOPS_PER_BIT * len(pattern)))
    _discriminate(signal, origin, first_hop - GUARD_HOPS, bit / HOPS_PER_BIT, lag, sums)
    scores = _scores(sums, pattern, positions)
    times = np.empty(hops // GUARD_HOPS + 1)
    found = 0
    for at in range(GUARD_HOPS, GUARD_HOPS + hops):
        if scores[at] > threshold and _is_peak(scores, at):
            before, after = scores[at] - scores[at - 1], scores[at] - scores[at + 1]
            hop = first_hop - GUARD_HOPS + at + 0.5 * (before - after) / (before + after)
            times[found] = hop * bit / HOPS_PER_BIT - (lag + 1) / 2
            found += 1
    return times[:found]


@kernel()
def _discriminate(
    signal: Signal, origin: int, first_hop: int, hop: float, lag: int, sums: Reals
) -> None:
    """Fill in the real part, imaginary part and power of the sum over the bit from each hop."""
    oldest = older = old = 0j
    start = int(np.floor(first_hop * hop + 0.5)) - origin
    for j in range(sums.shape[1] - 1):
        stop = int(np.floor((first_hop + j + 1) * hop + 0.5)) - origin
        new = 0j
        for n in range(start, stop):
            new += signal[np.uint64(n)] * signal[np.uint64(n - lag)].conjugate()
        if j >= 3:
            total = oldest + older + old + new
            sums[0, j - 3], sums[1, j - 3] = total.real, total.imag
            sums[2, j - 3] = total.real**2 + total.imag**2
        oldest, older, old, start = older, old, new, stop


@kernel(error_model="numpy")
def _scores(sums: Reals, pattern: Bits, positions: int) -> Reals:
    # Summed afresh for each position: a running sum would keep the rounding errors of a strong
    # frame, and would depend on where the blocks were cut.
    totals = np.zeros((5, positions))
    ones = 0
    for value in pattern:
        ones += value
    for start in range(0, positions, _CACHED_HOPS):
        for k in range(len(pattern)):
            for part in range(3):
                total = totals[4 if part == 2 else 2 * pattern[k] + part, start:]
                terms = sums[part, start + HOPS_PER_BIT * k :]
                for j in range(min(_CACHED_HOPS, positions - start)):
                    total[j] += terms[j]
    count, zeros = len(pattern), len(pattern) - ones
    scores = np.empty(positions)
    for j in range(positions):
        real0, imag0, real1, imag1 = totals[0, j], totals[1, j], totals[2, j], totals[3, j]
        contrast = (real1 * zeros - real0 * ones) ** 2 + (imag1 * zeros - imag0 * ones) ** 2
        # The margins keep the score of a bare carrier, and of silence, at zero.
        spread = totals[4, j] * (count + 1e-6) - (real0 + real1) ** 2 - (imag0 + imag1) ** 2
        scores[j] = contrast / (ones * zeros * spread + 1e-300)
    return scores


@kernel()
def _is_peak(scores: Reals, at: int) -> bool:
    for away in range(1, GUARD_HOPS + 1):
        if scores[at - away] >= scores[at] or scores[at + away] > scores[at]:
            return False
    return True
