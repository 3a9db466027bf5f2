"""Finding the timing, the frequency and the slot number from PUCCHs alone.

A `Search` looks through the stream for anything that fits one of the resource's sequences. A
`Trial` then follows that place from slot to slot until one slot number and one timing explain
what it holds far better than every other.
"""

import math

import numpy as np

from cbs.arrays import Vector
from cbs.links.nr.estimate import Estimate
from cbs.links.nr.matcher import DFT, Matcher, best, threshold
from cbs.links.nr.narrowband import BODY_TICKS, SHIFT_TICKS, SLOT_TICKS

# Offsets are in ticks, and frequencies in subcarriers.
_LOOK_OFFSETS = np.arange(-28.0, 29.0, 8.0)
_LOOK_FREQUENCIES = np.arange(-2, 3) / 2
_WHOLE_SLOT = np.arange(0.0, SLOT_TICKS, 8.0)
_CENTRING_OFFSETS = np.arange(-80.0, 81.0, 4.0)
_CENTRING_FREQUENCIES = np.arange(-13, 14) / 10
_POLL_OFFSETS = np.array([-8.0, 0.0, 8.0])
# A whole number of steps to a shift, so that the grid favours no alias.
_TRIAL_OFFSETS = np.arange(-42, 43) * SHIFT_TICKS / 6
# A step reads this far past the slot's worth of positions that it covers.
_LOOKAHEAD_TICKS = 320
_ENERGY_STEP = 16
_ENERGY_WINDOWS = np.arange(0, SLOT_TICKS + BODY_TICKS, _ENERGY_STEP)[:, None] + np.arange(
    BODY_TICKS
)
_GOLDEN = (math.sqrt(5) - 1) / 2

# How often noise passes a look, and a trial's poll, by the union bound.
_LOOK_RATE = 1e-2
_POLL_RATE = 2e-2
# Log-odds: what a lock needs over noise, and over all its rivals together; the most that one slot
# counts against a hypothesis; and the cost of drifting by one step of the grid.
_OVER_NOISE = 15.0
_OVER_RIVALS = 9.0
_MOST_LOSS = 15.0
_DRIFT_COST = 1.0
# Above a half, so that a hypothesis which fits just one of two symbols has missed.
_HIT_SHARE = 0.7
# Allows the clocks to differ by a little over 100 ppm.
_SLOTS_PER_DRIFT = 8
_MOST_PUCCHS = 80
_MOST_EMPTY_SLOTS = 200
# These bound the work of a long search. The strides share no factor with a frame's slots.
_STRIDE, _LIVE_STRIDE = 3, 7
_REST_SLOTS = 160


class Trial:
    """The evidence for each [number of the first slot, timing] at one place in the slot."""

    def __init__(self, matcher: Matcher, position: float, frequency: float) -> None:
        self._matcher, self._resource = matcher, matcher.resource
        self._start, self._frequency = position, np.array([frequency])
        fits = len(_POLL_OFFSETS) * self._resource.any_timing.shape[3]
        self._poll_score = threshold(self._resource.n_symbols, _POLL_RATE / fits)
        self._requests = np.array([m.scheduling_request for m in self._resource.messages.values()])
        shape = (self._resource.slots, len(_TRIAL_OFFSETS))
        self._odds = np.zeros(shape)
        self._misses, self._requested = np.zeros(shape), np.zeros(shape)
        self._first_offsets = np.broadcast_to(_TRIAL_OFFSETS, shape)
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
        return self._poll_score + self._over_noise * 0.95**self.empty_slots

    def poll(self) -> None:
        """Take in the next slot."""
        if self._slot % _SLOTS_PER_DRIFT == _SLOTS_PER_DRIFT - 1:
            self._drift()
        score = self._matcher.scores(
            self.position, _POLL_OFFSETS, self._frequency, self._resource.any_timing
        ).max()
        self.empty_slots += 1
        if score > self._poll_score:
            self._weigh()
            self._over_noise += float(score) - self._poll_score
            self.pucchs += 1
            self.empty_slots = 0
        self._slot += 1

    def verdict(self, least_pucchs: int, at_start: bool) -> Estimate | None:
        """Return the clear winner, if any, with the timing that it had at first or has now."""
        if self.pucchs < least_pucchs or self._over_noise < _OVER_NOISE:
            return None
        slot, t = winner = best(self._odds)
        rivals = np.exp(self._odds - self._odds[winner])
        rivals[slot, abs(_TRIAL_OFFSETS - _TRIAL_OFFSETS[t]) < 0.6 * SHIFT_TICKS] = 0
        # With another cell's PUCCHs, or wrong settings, even the best hypothesis often misses.
        if rivals.sum() > math.exp(-_OVER_RIVALS) or self._misses[winner] > self.pucchs // 8:
            return None
        offset = self._first_offsets[winner] if at_start else _TRIAL_OFFSETS[t]
        return Estimate(
            self._start + float(offset), slot, float(self._frequency[0]), position_variance=1.0
        )

    def _weigh(self) -> None:
        resource = self._resource
        scores = self._matcher.scores(
            self.position, _TRIAL_OFFSETS, self._frequency, resource.by_message
        ).reshape(len(_TRIAL_OFFSETS), resource.slots, -1)
        scores = scores.transpose(1, 0, 2)[
            (np.arange(resource.slots) + self._slot) % resource.slots
        ]
        choices = scores.argmax(axis=2)
        fits = np.take_along_axis(scores, choices[..., None], axis=2)[..., 0]
        top = fits.max()
        self._odds -= np.minimum(top - fits, _MOST_LOSS)
        self._misses += fits < _HIT_SHARE * top - 3
        # With two bits, a wrong slot number can fit every PUCCH, but only by seeing scheduling
        # requests at random. So each hypothesis also pays to predict them, from its own count.
        requests = self._requests[choices]
        alike = np.where(requests, self._requested, self.pucchs - self._requested)
        self._odds += np.log((alike + 0.5) / (self.pucchs + 1))
        self._requested += requests

    def _drift(self) -> None:
        """Let each timing take over a neighbour's history, where that is better."""
        own = np.arange(len(_TRIAL_OFFSETS))
        sources = np.stack([own, np.maximum(own - 1, 0), np.minimum(own + 1, own[-1])])
        odds = self._odds[:, sources] - np.array([[0.0], [_DRIFT_COST], [_DRIFT_COST]])
        chosen = np.arange(len(odds))[:, None], sources[odds.argmax(axis=1), own]
        self._odds = odds.max(axis=1)
        self._misses, self._requested = self._misses[chosen], self._requested[chosen]
        self._first_offsets = self._first_offsets[chosen]


class Search:
    """Works through the stream from `position`, a slot's worth at a time.

    The first `thorough_slots` are scanned whole. After them it looks where the block's energy
    peaks, and now and then at a place that moves through the slot, for blocks that are never idle.
    """

    def __init__(self, matcher: Matcher, position: float, live: bool, thorough_slots: int) -> None:
        self._matcher, self._resource = matcher, matcher.resource
        self._live, self._thorough_slots = live, thorough_slots
        self._least_pucchs = self._resource.slots_to_prove(3e3 * self._resource.slots)
        fits = len(_LOOK_OFFSETS) * len(_LOOK_FREQUENCIES) * self._resource.any_timing.shape[3]
        self._look_score = threshold(self._resource.n_symbols, _LOOK_RATE / fits)
        self._trial: Trial | None = None
        self._steps = self._rest = 0
        self.position = math.floor(position)

    def run(self, until: float) -> Estimate | None:
        """Go on, reading no tick from `until` on, and stop at a lock."""
        while self.position + SLOT_TICKS + _LOOKAHEAD_TICKS <= until:
            if found := self._step():
                return found
        return None

    def finish(self, end: int) -> Estimate | None:
        """Go on to the end of a recording, and settle for fewer PUCCHs than usual."""
        while self.position < end:
            if found := self._step():
                return found
        trial, self._trial = self._trial, None
        return trial.verdict(1, at_start=True) if trial else None

    def _step(self) -> Estimate | None:
        found = None
        if self._rest:
            self._rest -= 1
        else:
            found = self._follow()
            if not found and (self._trial is None or self._trial.empty_slots):
                self._look()
        self.position += SLOT_TICKS
        self._steps += 1
        return found

    def _follow(self) -> Estimate | None:
        while (trial := self._trial) and trial.position < self.position + SLOT_TICKS:
            trial.poll()
            if trial.empty_slots > _MOST_EMPTY_SLOTS:
                self._trial = None
                return None if self._live else trial.verdict(1, at_start=True)
            if not trial.empty_slots:
                if found := trial.verdict(self._least_pucchs, at_start=not self._live):
                    self._trial = None
                    return found
                if trial.pucchs >= _MOST_PUCCHS:
                    self._trial, self._rest = None, _REST_SLOTS
        return None

    def _look(self) -> None:
        places: list[Vector] = []
        on_stride = self._steps % (_LIVE_STRIDE if self._live else _STRIDE) == 0
        if self._steps < self._thorough_slots:
            places.append(_WHOLE_SLOT)
        else:
            if on_stride:
                places.append(
                    SLOT_TICKS * (self.position * _GOLDEN / SLOT_TICKS % 1) + _LOOK_OFFSETS
                )
            if (on_stride or not self._live) and (peak := self._energy_peak()) is not None:
                places.append(peak + _LOOK_OFFSETS)
        least = max(self._look_score, self._trial.strength if self._trial else 0.0)
        templates, find = self._resource.any_timing, None
        for offsets in places:
            scores = self._matcher.scores(self.position, offsets, _LOOK_FREQUENCIES, templates)
            f, t, _ = top = best(scores)
            if scores[top] > least:
                least, find = (
                    scores[top],
                    (self.position + offsets[t], _LOOK_FREQUENCIES[f : f + 1]),
                )
        if find:
            self._start_trial(*find)

    def _start_trial(self, position: float, frequency: Vector) -> None:
        templates = self._resource.any_timing
        scores = self._matcher.scores(position, _CENTRING_OFFSETS, frequency, templates)
        position += _CENTRING_OFFSETS[best(scores)[1]]
        # Offsets of a quarter shift fill in between the templates' half shifts.
        offsets = np.array([0.0, SHIFT_TICKS / 4])
        scores = self._matcher.scores(position, offsets, _CENTRING_FREQUENCIES, templates)
        self._trial = Trial(self._matcher, float(position), _CENTRING_FREQUENCIES[best(scores)[0]])

    def _energy_peak(self) -> float | None:
        """Return the offset at which the PUCCH's blocks stand out from the rest of the slot."""
        n_symbols, count = self._resource.n_symbols, SLOT_TICKS // _ENERGY_STEP
        span = self._matcher.stream.span(self.position, SLOT_TICKS + 2 * BODY_TICKS)
        spectra = span.T.take(_ENERGY_WINDOWS, axis=1) @ DFT
        energy = np.square(spectra.view(np.float64)).sum(axis=2).T
        usual = np.sort(energy, axis=0)[len(energy) // 2]
        energy /= usual + 1e-4 * energy.max() + 1e-200
        lag = BODY_TICKS // _ENERGY_STEP
        contrast = np.mean([energy[i * lag :][:count, i] for i in range(n_symbols)], axis=0)
        # Four standard deviations of the energy of noise.
        if contrast.max() < 1 + 4 / math.sqrt(12 * n_symbols):
            return None
        return float(contrast.argmax() * _ENERGY_STEP)
