"""Following one place in the slot until one slot number and one timing explain what it holds."""

import math

import numpy as np

from cbs.links.nr.estimate import Estimate
from cbs.links.nr.format0.layout import Band
from cbs.links.nr.matcher import Matcher, best, threshold
from cbs.links.nr.narrowband import SHIFT_TICKS, SLOT_TICKS
from cbs.links.nr.reading import AMBIGUOUS, MISFIT

_POLL_OFFSETS = np.array([-8.0, 0.0, 8.0])
# A whole number of steps to a shift, so that the grid favours no alias.
_OFFSETS = np.arange(-42, 43) * SHIFT_TICKS / 6
# How often noise passes a poll, by the union bound.
_POLL_RATE = 2e-2
# Log-odds: what a lock needs over noise, and over all its rivals together; the most that one slot
# counts against a hypothesis; and the cost of drifting by one step of the grid.
_OVER_NOISE = 15.0
_OVER_RIVALS = 9.0
_MOST_LOSS = 15.0
_DRIFT_COST = 1.0
# Noise that passes a poll exceeds its threshold by 1 on average.
_MEAN_OVER_NOISE = 3.0
# Other UEs and resources are as strong as this one, and must not unseat a trial between its PUCCHs.
_HOLD = 3.0
# Above a half, so that a hypothesis which fits just one of two symbols has missed.
_HIT_SHARE = 0.7
# Allows the clocks to differ by a little over 100 ppm.
_SLOTS_PER_DRIFT = 8


class Trial:
    """The evidence for each [place, number of the first slot, timing]."""

    def __init__(
        self, band: Band, matchers: list[Matcher], position: float, frequency: float
    ) -> None:
        self._band, self._matchers, self._matcher = band, matchers, matchers[0]
        self._start, self._frequency = position, np.array([frequency])
        fits = len(_POLL_OFFSETS) * band.any_timing.shape[3]
        self._poll_score = threshold(band.n_symbols, _POLL_RATE / fits)
        shape = (len(band.layouts), len(band.layouts[0].by_slot), len(_OFFSETS))
        self._least_pucchs = max(each.slots_to_prove(3e3 * shape[1]) for each in band.layouts)
        self._odds = np.zeros(shape)
        self._misses, self._requested = np.zeros(shape), np.zeros(shape)
        self._first_offsets = np.broadcast_to(_OFFSETS, shape)
        self._slot = 0
        self._over_noise = 0.0
        self.pucchs = self.empty_slots = 0

    @property
    def position(self) -> float:
        """Where the next poll is."""
        return self._start + self._slot * SLOT_TICKS

    @property
    def strength(self) -> float:
        """The score that a find elsewhere needs to take this trial's place."""
        return self._poll_score + _HOLD * self._over_noise * 0.95**self.empty_slots

    @property
    def long_enough(self) -> bool:
        """Whether PUCCHs of another cell could not have fitted so often."""
        return self.pucchs >= self._least_pucchs

    @property
    def problem(self) -> str:
        """Why there is no verdict; nothing if there may have been only noise."""
        if self._over_noise < max(_OVER_NOISE, _MEAN_OVER_NOISE * self.pucchs):
            return ""
        return MISFIT if self._misses_often(best(self._odds)) else AMBIGUOUS

    def poll(self) -> None:
        """Take in the next slot."""
        if self._slot % _SLOTS_PER_DRIFT == _SLOTS_PER_DRIFT - 1:
            self._drift()
        score = self._matcher.scores(
            self.position, _POLL_OFFSETS, self._frequency, self._band.any_timing
        ).max()
        self.empty_slots += 1
        if score > self._poll_score:
            self._weigh()
            self._over_noise += float(score) - self._poll_score
            self.pucchs += 1
            self.empty_slots = 0
        self._slot += 1

    def verdict(self, at_start: bool) -> Estimate | None:
        """Return the clear winner, if any, with the timing that it had at first or has now."""
        place, slot, t = winner = best(self._odds)
        if self._over_noise < _OVER_NOISE or self._misses_often(winner):
            return None
        rivals = np.exp(self._odds - self._odds[winner])
        aliases = rivals[place, slot, abs(_OFFSETS - _OFFSETS[t]) >= 0.6 * SHIFT_TICKS].sum()
        rivals[place, slot] = 0
        # Two slot numbers may fit every PUCCH equally well. Then only the noise in the other slots
        # parts them, and each of those is a chance for it to do so: ask for up to twice the lead.
        chances = min((self._slot - self.pucchs) / 4, _OVER_RIVALS)
        if aliases + rivals.sum() * math.exp(chances) > math.exp(-_OVER_RIVALS):
            return None
        offset = float(self._first_offsets[winner] if at_start else _OFFSETS[t])
        position = self._start + offset - self._matchers[place].start
        return Estimate(position, slot, float(self._frequency[0]), position_variance=1.0)

    def _misses_often(self, hypothesis: tuple[int, ...]) -> bool:
        """With another cell's PUCCHs, or wrong settings, even the best hypothesis does."""
        return bool(self._misses[hypothesis] > self.pucchs // 8)

    def _weigh(self) -> None:
        band, (places, slots, _) = self._band, self._odds.shape
        scores = self._matcher.scores(self.position, _OFFSETS, self._frequency, band.by_message)
        scores = scores.reshape(len(_OFFSETS), places, slots, -1)
        scores = np.roll(scores.transpose(1, 2, 0, 3), -self._slot, axis=1)
        scores *= ~band.means_nothing[:, None, None]
        choices = scores.argmax(axis=3)
        fits = np.take_along_axis(scores, choices[..., None], axis=3)[..., 0]
        top = fits.max()
        self._misses += np.maximum(fits, self._poll_score / 2) < _HIT_SHARE * top - 3
        # With two bits, a wrong slot number can fit every PUCCH, but only by seeing scheduling
        # requests at random. So each hypothesis also pays to predict them, from its own count.
        requests = band.requests[np.arange(places)[:, None, None], choices]
        alike = np.where(requests, self._requested, self.pucchs - self._requested)
        fits = fits + np.log((alike + 0.5) / (self.pucchs + 1))
        # Any hypothesis may also say that the slot was empty, and that noise passed the poll.
        self._odds += np.maximum(fits, max(self._poll_score, top - _MOST_LOSS)) - top
        self._requested += requests

    def _drift(self) -> None:
        """Let each timing take over a neighbour's history, where that is better."""
        own = np.arange(len(_OFFSETS))
        sources = np.stack([own, np.maximum(own - 1, 0), np.minimum(own + 1, own[-1])])
        odds = self._odds[..., sources] - np.array([[0.0], [_DRIFT_COST], [_DRIFT_COST]])
        chosen = sources[odds.argmax(axis=2), own]
        self._odds = odds.max(axis=2)
        self._misses, self._requested, self._first_offsets = (
            np.take_along_axis(values, chosen, axis=2)
            for values in (self._misses, self._requested, self._first_offsets)
        )
