"""Reading one slot after another, once the timing and the slot number are thought known.

A delay of a twelfth of a symbol looks like the next cyclic shift, and so like another message.
Only the ends of the symbol tell them apart. So every PUCCH is also fitted at those other timings,
its aliases, and is unheard if one that changes its bits fits well enough.
"""

import math
from typing import NamedTuple

import numpy as np

from cbs.arrays import Vector
from cbs.links.nr.estimate import Estimate
from cbs.links.nr.matcher import Floats, Matcher, best, threshold
from cbs.links.nr.narrowband import SHIFT_TICKS
from cbs.links.nr.sequences import Message

# Aliases are checked to just beyond a whole symbol, either way.
_REACH = 14
REACH_TICKS = _REACH * SHIFT_TICKS
_ALIASES = np.linspace(-REACH_TICKS, REACH_TICKS, 2 * _REACH + 1)
_HERE = np.zeros(1)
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


class Reading(NamedTuple):
    message: Message
    snr_db: float
    """For one resource element."""


class Tracker:
    """Reads the slot at `estimate`, and corrects the estimate by what it finds."""

    def __init__(self, matcher: Matcher, estimate: Estimate, false_alarm_rate: float) -> None:
        self._matcher, self._estimate = matcher, estimate
        self._resource = resource = matcher.resource
        # The union bound: the chances of all the fits that can detect a PUCCH sum to the rate.
        rate = false_alarm_rate / len(resource.shifts)
        places = len(_NEAR_OFFSETS) * len(_NEAR_FREQUENCIES)
        self._expected_score = threshold(resource.n_symbols, rate * _EXPECTED_SHARE)
        self._near_score = threshold(resource.n_symbols, rate * (1 - _EXPECTED_SHARE) / places)
        self._clear_score = threshold(resource.n_symbols, _CLEAR_RATE)
        self._strong_score = threshold(resource.n_symbols, _STRONG_RATE)
        self._strangers = np.array([shift not in resource.messages for shift in range(12)])
        self._other_bits = {
            shift: [s for s, other in resource.messages.items() if other.acks != message.acks]
            for shift, message in resource.messages.items()
        }
        self._alias_odds = np.full(len(_ALIASES), -_JUMP)
        self._strikes = 0
        self._unproven = resource.slots_to_prove(_PROOF_ODDS)
        self.lost = False

    @property
    def proven(self) -> bool:
        """Whether enough PUCCHs have been read to rule out a wrong slot number."""
        return self._unproven <= 0

    @property
    def doubted(self) -> bool:
        """Whether a shift that means nothing has come since the last proof."""
        return self._strikes > 0

    def read(self) -> Reading | None:
        estimate, shifts = self._estimate, self._resource.shifts
        aliases = self._scores(_ALIASES, _HERE)[0]
        expected = aliases[_REACH]
        shift = int(shifts[expected[shifts].argmax()])
        detected = expected[shift] > self._expected_score
        if detected and estimate.position_variance < _SETTLED_VARIANCE:
            return self._accept(shift, 0.0, 0.0) if self._beats_aliases(aliases, shift) else None
        near = self._scores(_NEAR_OFFSETS, _NEAR_FREQUENCIES)
        if detected or near[:, :, shifts].max() > self._near_score:
            return self._read_unsettled()
        if expected.max() > self._strong_score:
            self._strike()
        return None

    def _scores(self, offsets: Vector, frequencies: Vector) -> Floats:
        estimate, resource = self._estimate, self._resource
        templates = resource.by_slot[estimate.slot % resource.slots]
        return self._matcher.scores(
            estimate.position, offsets, estimate.frequency + frequencies, templates
        )

    def _beats_aliases(self, aliases: Floats, shift: int) -> bool:
        """Weigh this PUCCH against its aliases, each with the odds that it has earned so far."""
        odds = aliases + (self._alias_odds - aliases[_REACH, shift])[:, None]
        self._alias_odds = np.maximum(odds[:, self._resource.shifts].max(axis=1), -_JUMP)
        if self._alias_odds.max() > _DECISIVE:
            self.lost = True
        return not self.lost and bool(odds[:, self._other_bits[shift]].max(initial=-1) < 0)

    def _read_unsettled(self) -> Reading | None:
        """Fit the slot at every timing and frequency that could have caused a detection."""
        estimate = self._estimate
        scores = self._scores(_FAR_OFFSETS, _FAR_FREQUENCIES)
        # The grid's own coarseness widens each prior.
        late = _FAR_OFFSETS**2 / (2 * (estimate.position_variance + 1.0))
        high = _FAR_FREQUENCIES**2 / (2 * (estimate.frequency_variance + 0.02))
        odds = scores - (np.minimum(high, _JUMP)[:, None] + np.minimum(late, _JUMP))[..., None]
        odds[..., self._strangers] -= _STRANGER
        ours = np.where(_IS_NEAR[..., None] & ~self._strangers, odds, -np.inf)
        f, t, shift = found = best(ours)
        winner = best(odds)
        if winner != found:
            lead = odds[winner] - odds[found]
            if scores[winner] > self._strong_score and lead > _JUMP:
                if _IS_NEAR[winner[:2]]:
                    self._strike()
                elif lead > _DECISIVE:
                    self.lost = True
            return None
        if odds[..., self._other_bits[shift]].max(initial=-np.inf) > odds[found] - _MARGIN:
            return None
        return self._accept(shift, float(_FAR_OFFSETS[t]), float(_FAR_FREQUENCIES[f]))

    def _accept(self, shift: int, late: float, high: float) -> Reading | None:
        """Measure the peak near this offset, and follow it."""
        estimate, n_symbols = self._estimate, self._resource.n_symbols
        scores = self._scores(late + _STEPS, high + _FREQUENCY_STEP * _STEPS)
        # One good symbol is enough if the other has faded, but not if it holds another shift.
        runner_up, winner = sorted(scores[1, 1].tolist())[-2:]
        if runner_up > max(self._clear_score, winner / 3):
            self._strike()
            return None
        scores = scores[:, :, shift]
        # Unlike the score, the share of the energy that fits is a parabola near its peak.
        shares = (-np.expm1(scores / (-11 * n_symbols))).tolist()
        share = shares[1][1]
        snr = max((12 * share - 1) / (12 * (1 - share)), 0.01)
        # A false alarm must not drag an unsettled estimate away.
        if estimate.position_variance < _SETTLED_VARIANCE or winner > self._clear_score:
            estimate.correct(
                late + _vertex(*shares[1]),
                high + _FREQUENCY_STEP * _vertex(*(row[1] for row in shares)),
                12 * n_symbols * snr,
            )
        self._unproven -= 1
        if self._strikes and not self.proven:
            return None
        self._strikes = 0
        return Reading(self._resource.messages[shift], 10 * math.log10(snr))

    def _strike(self) -> None:
        self._strikes += 1
        self._unproven = self._resource.slots_to_prove(_PROOF_ODDS)
        self.lost = self._strikes >= _MOST_STRIKES


def _vertex(before: float, middle: float, after: float) -> float:
    """Return where a parabola through three points peaks, in steps from the middle one."""
    curvature = max(2 * middle - before - after, 1e-6)
    return min(max((after - before) / (2 * curvature), -1.5), 1.5)
