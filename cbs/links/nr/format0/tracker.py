"""Reading one slot after another, once the timing and the slot number are thought known.

A delay of a twelfth of a symbol looks like the next cyclic shift, and so like another message.
Only the ends of the symbol tell them apart. So every PUCCH is also fitted at those other timings,
its aliases, and is unheard if one that changes its bits fits well enough.

Samples that a radio drops without saying so can still cause a few wrong bits: on one symbol below
about 10 dB SNR, or when the loss is a whole number of slots. A wrong `initial_cyclic_shift` turns
one message into another, and cannot be noticed.
"""

import math
from itertools import accumulate

import numpy as np

from cbs.arrays import Vector
from cbs.links.nr.cell import Cell
from cbs.links.nr.estimate import Estimate
from cbs.links.nr.format0.layout import Layout, layouts_of
from cbs.links.nr.matcher import HERE, Floats, Matcher, best, symbol_scores, threshold, vertex
from cbs.links.nr.narrowband import SHIFT_TICKS, Narrowband
from cbs.links.nr.reading import LONGER, MISFIT, Reading

# Aliases are checked to just beyond a whole symbol, either way.
_REACH = 14
_ALIASES = np.linspace(-_REACH * SHIFT_TICKS, _REACH * SHIFT_TICKS, 2 * _REACH + 1)
# Where a PUCCH is looked for when it is not where it was expected: ticks, and subcarriers.
_NEAR_OFFSETS = np.arange(-5, 6) * SHIFT_TICKS / 4
_NEAR_FREQUENCIES = np.array([-0.4, -0.2, 0.0, 0.2, 0.4])
# Where the rivals of such a find are looked for.
_FAR_OFFSETS = np.arange(-4 * _REACH, 4 * _REACH + 1) * SHIFT_TICKS / 4
_FAR_FREQUENCIES = np.arange(-12, 13) / 4
_IS_NEAR = (abs(_FAR_FREQUENCIES) <= 0.5)[:, None] & (abs(_FAR_OFFSETS) < 1.6 * SHIFT_TICKS)
_STEPS = np.array([-1.0, 0.0, 1.0])
_FREQUENCY_STEP = 0.2
# The expected place's share of the false alarms. The near places split the rest.
_EXPECTED_SHARE = 0.9
_SETTLED_VARIANCE = 0.8**2

# Log-odds: against a jump in time or frequency; against a shift that means nothing; that bits
# need over other bits while the timing is unsettled; and at which a rival ends the tracking.
_JUMP = 5.0
_STRANGER = 3.0
_MARGIN = 2.0
_DECISIVE = 10.0
# How often one fit to noise is clear enough to act on, and strong enough to overrule the timing.
_CLEAR_RATE = 1e-5
_STRONG_RATE = 1e-7
# A shift that means nothing is a strike. PUCCHs are then withheld until the slot number has been
# proven again, at these odds.
_PROOF_ODDS = 1e3
_MOST_STRIKES = 3
# A neighbouring symbol speaks for a longer PUCCH if it scores over a third of the PUCCH's own, and
# over this. The log-odds of that are carried from one PUCCH to the next, within these bounds.
_LEAST_NEIGHBOUR_SCORE = 3.5
_LONGER_ODDS = (-4.0, 6.0)


class _Place:
    """A layout on a stream, with its thresholds."""

    def __init__(self, stream: Narrowband, layout: Layout, false_alarm_rate: float) -> None:
        self.layout = layout
        self.matcher = Matcher.at(stream, layout.place)
        self.neighbours = Matcher(stream, layout.neighbours) if layout.neighbours else None
        # The union bound: the chances of all the fits that can detect a PUCCH sum to the rate.
        rate, n_symbols = false_alarm_rate / len(layout.shifts), layout.n_symbols
        near_fits = len(_NEAR_OFFSETS) * len(_NEAR_FREQUENCIES)
        self.expected_score = threshold(n_symbols, rate * _EXPECTED_SHARE)
        self.near_score = threshold(n_symbols, rate * (1 - _EXPECTED_SHARE) / near_fits)
        self.clear_score = threshold(n_symbols, _CLEAR_RATE)
        self.strong_score = threshold(n_symbols, _STRONG_RATE)


class Format0Tracker:
    """Implements `cbs.links.nr.reading.Tracker`."""

    settling = False

    def __init__(self, cell: Cell, stream: Narrowband, estimate: Estimate, live: bool) -> None:
        layouts = layouts_of(cell)
        self._estimate, self._live, self._slots = estimate, live, cell.slots_per_frame
        rate = cell.false_alarm_rate / len(layouts)
        self._places = [_Place(stream, layout, rate) for layout in layouts]
        self._alias_odds = np.full(len(_ALIASES), -_JUMP)
        self._longer_odds = 0.0
        self._strikes = 0
        self._proof = max(layout.slots_to_prove(_PROOF_ODDS) for layout in layouts)
        self._unproven = self._proof
        self.lost, self.problem = False, ""

    @property
    def proven(self) -> bool:
        return self._unproven <= 0

    @property
    def doubted(self) -> bool:
        return self._strikes > 0

    def read(self) -> list[Reading]:
        self.problem = ""
        # Looking around takes most of the time, so on the air the places take turns at it.
        turn = self._places[self._estimate.slot % len(self._places)]
        readings = [self._read(place, place is turn or not self._live) for place in self._places]
        return [] if self.lost or self.doubted else [each for each in readings if each]

    def _read(self, place: _Place, look_around: bool) -> Reading | None:
        shifts = place.layout.shifts
        expected = self._scores(place, HERE, HERE)[0, 0]
        shift = int(shifts[expected[shifts].argmax()])
        if expected[shift] > place.expected_score:
            if self._estimate.position_variance >= _SETTLED_VARIANCE:
                return self._read_unsettled(place)
            return self._accept(place, shift, 0, 0) if self._beats_aliases(place, shift) else None
        if look_around:
            near = self._scores(place, _NEAR_OFFSETS, _NEAR_FREQUENCIES)
            if near[:, :, shifts].max() > place.near_score:
                return self._read_unsettled(place)
        if expected.max() > place.strong_score:
            self._strike()
        return None

    def _scores(self, place: _Place, offsets: Vector, frequencies: Vector) -> Floats:
        estimate, matcher = self._estimate, place.matcher
        return matcher.scores(
            estimate.position + matcher.start,
            offsets,
            estimate.frequency + frequencies,
            place.layout.by_slot[estimate.slot % self._slots],
        )

    def _beats_aliases(self, place: _Place, shift: int) -> bool:
        """Weigh this PUCCH against its aliases, each with the odds that it has earned so far."""
        aliases = self._scores(place, _ALIASES, HERE)[0]
        odds = aliases + (self._alias_odds - aliases[_REACH, shift])[:, None]
        self._alias_odds = np.maximum(odds[:, place.layout.shifts].max(axis=1), -_JUMP)
        if self._alias_odds.max() > _DECISIVE:
            self.lost = True
        return not self.lost and bool(odds[:, place.layout.other_bits[shift]].max(initial=-1) < 0)

    def _read_unsettled(self, place: _Place) -> Reading | None:
        """Fit the slot at every timing and frequency that could have caused a detection."""
        estimate, layout = self._estimate, place.layout
        scores = self._scores(place, _FAR_OFFSETS, _FAR_FREQUENCIES)
        # The grid's own coarseness widens each prior.
        late = _FAR_OFFSETS**2 / (2 * (estimate.position_variance + 1.0))
        high = _FAR_FREQUENCIES**2 / (2 * (estimate.frequency_variance + 0.02))
        odds = scores - (np.minimum(high, _JUMP)[:, None] + np.minimum(late, _JUMP))[..., None]
        odds[..., layout.strangers] -= _STRANGER
        ours = np.where(_IS_NEAR[..., None] & ~layout.strangers, odds, -np.inf)
        f, t, shift = found = best(ours)
        winner = best(odds)
        if winner != found:
            lead = odds[winner] - odds[found]
            if scores[winner] > place.strong_score and lead > _JUMP:
                if _IS_NEAR[winner[:2]]:
                    self._strike()
                elif lead > _DECISIVE:
                    self.lost = True
            return None
        if odds[..., layout.other_bits[shift]].max(initial=-np.inf) > odds[found] - _MARGIN:
            return None
        return self._accept(place, shift, float(_FAR_OFFSETS[t]), float(_FAR_FREQUENCIES[f]))

    def _accept(self, place: _Place, shift: int, late: float, high: float) -> Reading | None:
        """Measure the peak near this offset, and follow it."""
        estimate, n_symbols = self._estimate, place.layout.n_symbols
        scores = self._scores(place, late + _STEPS, high + _FREQUENCY_STEP * _STEPS)
        # One good symbol is enough if the other has faded, but not if it holds another shift.
        runner_up, winner = sorted(scores[1, 1].tolist())[-2:]
        if runner_up > max(place.clear_score, winner / 3):
            self._strike()
            return None
        if self._is_longer(place, shift, late, high, winner / n_symbols):
            self.problem = LONGER
            return None
        scores = scores[:, :, shift]
        # Unlike the score, the share of the energy that fits is a parabola near its peak.
        shares = (-np.expm1(scores / (-11 * n_symbols))).tolist()
        share = shares[1][1]
        snr = max((12 * share - 1) / (12 * (1 - share)), 0.01)
        # A false alarm must not drag an unsettled estimate away.
        if estimate.position_variance < _SETTLED_VARIANCE or winner > place.clear_score:
            estimate.correct(
                late + vertex(*shares[1]),
                high + _FREQUENCY_STEP * vertex(*(row[1] for row in shares)),
                12 * n_symbols * snr,
            )
        self._unproven -= 1
        if self.proven:
            self._strikes = 0
        return Reading(*place.layout.meanings[shift], 10 * math.log10(snr))

    def _is_longer(self, place: _Place, shift: int, late: float, high: float, own: float) -> bool:
        """Return whether the sequence goes on into the symbols beside it, as on format 1.

        Those of format 1 have this same shift, unless the slot number is wrong too.
        """
        if (matcher := place.neighbours) is None:
            return False
        estimate, layout = self._estimate, place.layout
        fits, _ = matcher.correlate(
            estimate.position + matcher.start + late,
            HERE,
            estimate.frequency + high,
            layout.neighbour_sequences[estimate.slot % self._slots],
        )
        scores = symbol_scores(fits[0])
        evidence = np.maximum(scores[shift], scores.max(axis=0) - math.log(12))
        excess = (evidence - max(own / 3, _LEAST_NEIGHBOUR_SCORE)).tolist()
        odds = self._longer_odds + max(
            run for side in layout.sides for run in accumulate(excess[side])
        )
        self._longer_odds = min(max(odds, _LONGER_ODDS[0]), _LONGER_ODDS[1])
        return self._longer_odds > 0

    def _strike(self) -> None:
        self._strikes += 1
        self._unproven = self._proof
        self.lost, self.problem = self.lost or self._strikes >= _MOST_STRIKES, MISFIT
