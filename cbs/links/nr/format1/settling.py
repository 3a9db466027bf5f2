"""Finding the exact timing and frequency, once the slot number is known.

Both have aliases. A delay of a twelfth of a symbol looks like the next cyclic shift. A carrier offset
of a fifteenth of a subcarrier looks like the next cover, and one of about a half turns every ACK into
a NACK. Only the ends of the symbols and the leakage between subcarriers tell them apart, so the
evidence is gathered over PUCCHs, of any UE, until one timing and one frequency stand out.
"""

import math
from typing import NamedTuple

import numpy as np

from cbs.arrays import Vector
from cbs.links.nr.estimate import FREQUENCY_BOUND, Estimate
from cbs.links.nr.format1 import codes
from cbs.links.nr.format1.layout import Layout
from cbs.links.nr.matcher import HERE, Floats, Matcher, best, vertex
from cbs.links.nr.narrowband import BODY_TICKS, SHIFT_TICKS, SLOT_TICKS, SYMBOL_TICKS

# Ticks and subcarriers. A whole number of steps to a shift and to a cover favours no alias.
_OFFSETS = np.arange(-32, 33) * SHIFT_TICKS / 4
_FREQUENCIES = np.arange(-144, 145) * BODY_TICKS / (14 * SYMBOL_TICKS) / 8
_COARSE_FREQUENCIES = np.arange(-8, 9) * 0.15
_FINE_STEP = 0.05
_FINE_FREQUENCIES = np.arange(-5, 6) * _FINE_STEP
# This offset turns the data by an eighth of a turn from the reference symbol before it.
_EIGHTH_TURN = BODY_TICKS / SYMBOL_TICKS / 8
# Log-odds: against a jump in time or frequency, and what the winner needs over its rivals.
_JUMP = 12.0
_OVER_RIVALS = 8.0
# An alias loses a twenty-fifth of the energy or more, so this much is ample.
_MOST_ENERGY = 4000.0
_CLOCK_ERROR = 50e-6
# Of the energy that the symbols show one by one, a format 1 code must explain this share.
_LEAST_COHERENCE = 0.7
# How far, in subcarriers, echoes may part the offset within symbols from that between them.
_PHASE_TOLERANCE = 0.02


class Fit(NamedTuple):
    """What one PUCCH shows."""

    by_offset: Vector
    by_frequency: Vector
    """Log-likelihoods on the two grids."""
    inner_frequency: float
    """The offset within its symbols, which owes nothing to the phase from one to the next."""
    energy: float
    """Over the noise density."""
    code: tuple[int, int]
    """The cyclic shift and the cover that fit it best."""


def fit_pucch(layout: Layout, matcher: Matcher, estimate: Estimate, slot: int) -> Fit | None:
    """Fit every timing, frequency and code; None if the symbols are not those of format 1."""
    position, by_shift = estimate.position + matcher.start, layout.by_shift[slot]
    coarse = estimate.frequency + _COARSE_FREQUENCIES
    f = best(matcher.scores(position, HERE, coarse, layout.any_timing[slot]))[0]
    by_offset = matcher.scores(position, _OFFSETS, coarse[f : f + 1], by_shift)[0]
    shift = best(by_offset)[1]
    offset = _peak(_OFFSETS, by_offset[:, shift], layout.n_symbols)
    fine = coarse[f] + _FINE_FREQUENCIES
    by_fine = matcher.scores(position + offset, HERE, fine, by_shift)[:, 0, shift]
    frequency = _peak(fine, by_fine, layout.n_symbols)
    # The aliases differ by less than the grids' coarseness costs, so score them again at the peak.
    nudge = offset - float(_OFFSETS[by_offset[:, shift].argmax()])
    by_offset = matcher.scores(position + nudge, _OFFSETS, HERE + frequency, by_shift)[0]

    sequences = layout.sequences[slot, shift : shift + 1]
    fits = layout.correlate(matcher, position + offset, HERE, frequency, sequences)
    inner = frequency - estimate.frequency
    apart = _FREQUENCIES - inner
    turned = layout.rotations(apart) * fits[0, 0]
    scores, energies = codes.score_all(turned, layout.weights, layout.split, np.sinc(apart) ** 2)
    winner = best(scores)
    coherent = float(energies[winner])
    apiece = float(np.sum(abs(fits) ** 2))
    # Noise gives each symbol an eleventh of what the sequence leaves unexplained.
    if coherent < _LEAST_COHERENCE * (apiece - (layout.n_symbols - apiece) / 11):
        return None
    energy = 12 * coherent / (1 - coherent / layout.n_symbols)
    by_frequency = scores.max(axis=(1, 2))
    return Fit(by_offset.max(axis=1).astype(float), by_frequency, inner, energy, (shift, winner[1]))


def _peak(grid: Vector, scores: Floats, n_symbols: int) -> float:
    """Return where the scores peak, between the points of an even grid."""
    at = min(max(int(scores.argmax()), 1), len(grid) - 2)
    shares = -np.expm1(scores[at - 1 : at + 2] / (-11 * n_symbols))
    return float(grid[at] + (grid[1] - grid[0]) * vertex(*shares.tolist()))


class Settling:
    """The odds of each timing and each frequency, counted from an estimate that is left as it is."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self.slot = estimate.slot
        """That of the last PUCCH."""
        # The grids' own coarseness widens each prior.
        late = _OFFSETS**2 / (2 * (estimate.position_variance + 0.5))
        high = _FREQUENCIES**2 / (2 * (estimate.frequency_variance + 0.004**2))
        self._by_offset, self._by_frequency = -np.minimum(late, _JUMP), -np.minimum(high, _JUMP)
        self._energy = self._inner_sum = 0.0

    def add(self, fit: Fit) -> None:
        """Take in a PUCCH of the estimate's present slot."""
        if self._energy:
            spread = 0.7 + _CLOCK_ERROR * SLOT_TICKS * (self._estimate.slot - self.slot)
            moves = (np.subtract.outer(_OFFSETS, _OFFSETS) / spread) ** 2 / 2
            self._by_offset = (self._by_offset - moves).max(axis=1)
        self._by_offset += fit.by_offset
        self._by_frequency += fit.by_frequency
        self._energy += fit.energy
        self._inner_sum += fit.energy * fit.inner_frequency
        self.slot = self._estimate.slot

    @property
    def overdue(self) -> bool:
        """Whether PUCCHs that fit the settings would have given a verdict by now."""
        return self._energy > _MOST_ENERGY

    @property
    def phase_is_known(self) -> bool:
        """Whether the symbols turn as their frequency says. A wrong `carrier_hz` adds to that."""
        miss = _FREQUENCIES[self._by_frequency.argmax()] - self._inner_sum / self._energy
        return bool(abs(miss) < _PHASE_TOLERANCE + 3 * math.sqrt(FREQUENCY_BOUND / self._energy))

    def verdict(self, span: float) -> tuple[float, float] | None:
        """Return how late and how high the PUCCHs are, if that is clear."""
        late = _clear_winner(_OFFSETS, self._by_offset, 0.6 * SHIFT_TICKS)
        high = _clear_winner(_FREQUENCIES, self._by_frequency, min(0.6 / span, _EIGHTH_TURN))
        return None if late is None or high is None else (late, high)


def _clear_winner(grid: Vector, odds: Vector, width: float) -> float | None:
    winner = float(grid[odds.argmax()])
    return winner if odds[abs(grid - winner) > width].max() < odds.max() - _OVER_RIVALS else None
