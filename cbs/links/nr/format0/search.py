"""Finding the timing, the frequency and the slot number from PUCCHs alone.

The search looks through the stream for anything that fits one of the resources' sequences, and
sets a `Trial` to follow it.
"""

import math

import numpy as np

from cbs.arrays import Vector
from cbs.links.nr.cell import Cell
from cbs.links.nr.estimate import Estimate
from cbs.links.nr.format0.layout import Band, bands_of
from cbs.links.nr.format0.trial import Trial
from cbs.links.nr.matcher import Matcher, best, threshold
from cbs.links.nr.narrowband import BODY_TICKS, SHIFT_TICKS, SLOT_TICKS, Narrowband
from cbs.links.nr.reading import Search, scattered

# Offsets are in ticks, and frequencies in subcarriers.
_LOOK_OFFSETS = np.arange(-28.0, 29.0, 8.0)
_LOOK_FREQUENCIES = np.arange(-2, 3) / 2
_WHOLE_SLOT = np.arange(0.0, SLOT_TICKS, 8.0)
_CENTRING_OFFSETS = np.arange(-80.0, 81.0, 4.0)
_CENTRING_FREQUENCIES = np.arange(-13, 14) / 10
_ENERGY_STEP = 16
_ENERGY_STARTS = np.arange(0, SLOT_TICKS + BODY_TICKS, _ENERGY_STEP)

# How often noise passes a look, by the union bound.
_LOOK_RATE = 1e-2
_MOST_PUCCHS = 80
_MOST_EMPTY_SLOTS = 200
# These bound the work of a long search. The strides share no factor with a frame's slots.
_STRIDE, _LIVE_STRIDE = 3, 7
_REST_SLOTS = 160


class Format0Search(Search):
    """The first `thorough_slots` are scanned whole.

    After them it looks where a block's energy peaks, and now and then at a place that moves through
    the slot, for blocks that are never idle.
    """

    lookahead_ticks = SLOT_TICKS + 320

    def __init__(
        self, cell: Cell, stream: Narrowband, position: int, live: bool, thorough_slots: int
    ) -> None:
        super().__init__(position)
        self._stream, self._live, self._thorough_slots = stream, live, thorough_slots
        self._bands = [
            (band, [Matcher.at(stream, layout.place) for layout in band.layouts])
            for band in bands_of(cell)
        ]
        self._trial: Trial | None = None
        self._rest = 0

    def finish(self, end: int) -> Estimate | None:
        """Go on to the end of a recording, and settle for fewer PUCCHs than usual."""
        return super().finish(end) or self._end_trial(settle=True)

    def _step(self) -> Estimate | None:
        if self._rest:
            self._rest -= 1
            return None
        found = self._follow()
        if not (found or self._rest) and (self._trial is None or self._trial.empty_slots):
            turn = self._bands[int(len(self._bands) * scattered(self._steps // _LIVE_STRIDE))]
            for band in [turn] if self._live else self._bands:
                self._look(*band)
        return found

    def _follow(self) -> Estimate | None:
        while (trial := self._trial) and trial.position < self.position + SLOT_TICKS:
            trial.poll()
            if trial.empty_slots > _MOST_EMPTY_SLOTS:
                return self._end_trial(settle=not self._live)
            if not trial.empty_slots:
                if trial.long_enough and (found := trial.verdict(at_start=not self._live)):
                    self._trial = None
                    return found
                if trial.pucchs >= _MOST_PUCCHS:
                    self._rest = _REST_SLOTS
                    return self._end_trial(settle=False)
        return None

    def _end_trial(self, settle: bool) -> Estimate | None:
        trial, self._trial = self._trial, None
        if trial is None:
            return None
        if settle and (found := trial.verdict(at_start=True)):
            return found
        if (settle or trial.long_enough) and (problem := trial.problem):
            self._complain(problem)
        return None

    def _look(self, band: Band, matchers: list[Matcher]) -> None:
        matcher = matchers[0]
        places: list[Vector] = []
        on_stride = self._steps % (_LIVE_STRIDE if self._live else _STRIDE) == 0
        if self._steps < self._thorough_slots:
            places.append(_WHOLE_SLOT)
        else:
            if on_stride:
                places.append(SLOT_TICKS * scattered(self.position / SLOT_TICKS) + _LOOK_OFFSETS)
            if (on_stride or not self._live) and (peak := self._energy_peak(matcher)) is not None:
                places.append(peak + _LOOK_OFFSETS)
        fits = len(_LOOK_OFFSETS) * len(_LOOK_FREQUENCIES) * band.any_timing.shape[3]
        least = threshold(band.n_symbols, _LOOK_RATE / fits)
        least, find = max(least, self._trial.strength if self._trial else 0.0), None
        for offsets in places:
            scores = matcher.scores(self.position, offsets, _LOOK_FREQUENCIES, band.any_timing)
            f, t, _ = top = best(scores)
            if scores[top] > least:
                least = scores[top]
                find = self.position + offsets[t], _LOOK_FREQUENCIES[f : f + 1]
        if find:
            self._trial = Trial(band, matchers, *_centre(band, matcher, *find))

    def _energy_peak(self, matcher: Matcher) -> float | None:
        """Return the offset at which the PUCCH's blocks stand out from the rest of the slot."""
        n_symbols, count = len(matcher.columns), SLOT_TICKS // _ENERGY_STEP
        energy = self._stream.block_energy(self.position, _ENERGY_STARTS, matcher.columns)
        usual = np.sort(energy, axis=0)[len(energy) // 2]
        energy /= usual + 1e-4 * energy.max() + 1e-200
        lag = BODY_TICKS // _ENERGY_STEP
        contrast = np.mean([energy[i * lag :][:count, i] for i in range(n_symbols)], axis=0)
        # Four standard deviations of the energy of noise.
        if contrast.max() < 1 + 4 / math.sqrt(12 * n_symbols):
            return None
        return float(contrast.argmax() * _ENERGY_STEP)


def _centre(
    band: Band, matcher: Matcher, position: float, frequency: Vector
) -> tuple[float, float]:
    """Return the position and the frequency near a find at which it fits best."""
    scores = matcher.scores(position, _CENTRING_OFFSETS, frequency, band.any_timing)
    position += _CENTRING_OFFSETS[best(scores)[1]]
    # Offsets of a quarter shift fill in between the templates' half shifts.
    offsets = np.array([0.0, SHIFT_TICKS / 4])
    scores = matcher.scores(position, offsets, _CENTRING_FREQUENCIES, band.any_timing)
    return float(position), float(_CENTRING_FREQUENCIES[best(scores)[0]])
