"""Finding the slot number, and roughly the timing and the frequency, from one PUCCH.

The cyclic shift changes from symbol to symbol in a pattern that is different in every slot. Each
symbol is scored by itself at every half shift, and the scores are summed along each slot's pattern.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cbs.compiled import kernel
from cbs.links.nr.cell import SYMBOLS_PER_SLOT, Cell
from cbs.links.nr.estimate import Estimate
from cbs.links.nr.format1.layout import Layout, layouts_of
from cbs.links.nr.format1.settling import fit_pucch
from cbs.links.nr.matcher import Floats, Matcher, best, threshold
from cbs.links.nr.narrowband import SLOT_TICKS, SYMBOL_TICKS, Narrowband
from cbs.links.nr.reading import AMBIGUOUS, OTHER_CODE, Search, scattered

_STEPS_PER_SYMBOL = 8
_STEP_TICKS = SYMBOL_TICKS / _STEPS_PER_SYMBOL
# A scan covers a slot and four symbols on either side. A start in the outer three is only a rival,
# since the true one may lie just beyond it.
_STARTS = np.arange(-4 * _STEPS_PER_SYMBOL, 18 * _STEPS_PER_SYMBOL) * _STEP_TICKS
_INNER = slice(3 * _STEPS_PER_SYMBOL, -3 * _STEPS_PER_SYMBOL)
_FREQUENCIES = np.arange(-2, 3) / 2

# How often noise passes a scan, by the union bound; and the log-odds that a lock needs over rivals.
_SCAN_RATE = 1e-5
_OVER_RIVALS = 9.0
# Timings that differ by less than this many ticks are one.
_SAME_TICKS = 0.7 * SYMBOL_TICKS
_REFUSALS_TO_COMPLAIN = 3
# Slots from one scan to the next: where the energy rises, on the air; and anywhere. The second
# shares no factor with a frame's slots. Group hopping makes a scan several times the work.
_LIVE_REST_SLOTS, _STRIDE_SLOTS = 30, 61
_GROUP_HOPPING_COST = 7
_ENERGY_MEMORY = 0.05


@kernel(fastmath=True)
def _sum_patterns(
    scores: Floats, hop_of_symbol: NDArray[np.int64], rows: NDArray[np.int64], out: Floats
) -> None:
    """Set out[slot, start] to the best sum, at any half shift, of scores[hop, row, window].

    `rows` is [slot, half shift, symbol].
    """
    total = np.empty(out.shape[1], np.float32)
    out[:] = 0
    for slot in range(len(out)):
        for half_shift in range(rows.shape[1]):
            total[:] = 0
            for symbol, hop in enumerate(hop_of_symbol):
                windows = scores[hop, rows[slot, half_shift, symbol], symbol * _STEPS_PER_SYMBOL :]
                for t in range(len(total)):
                    total[t] += windows[t]
            for t in range(len(total)):
                out[slot, t] = max(out[slot, t], total[t])


class _Place:
    """A layout on a stream."""

    def __init__(self, stream: Narrowband, layout: Layout) -> None:
        self.layout, self.prbs = layout, set(layout.place.prbs)
        self.matcher = Matcher.at(stream, layout.place)
        self.hops = [Matcher(stream, [(0, hop[0])]) for hop in layout.place.hops]
        steps = np.arange(len(_STARTS) + _STEPS_PER_SYMBOL * (layout.n_symbols - 1))
        self.windows = _STARTS[0] + _STEP_TICKS * steps
        half_shifts = (2 * layout.shifts[:, None] + np.arange(24)[:, None]) % 24
        self.rows = 24 * layout.group_index[:, None] + half_shifts
        fits = len(_FREQUENCIES) * len(_STARTS) * 24 * len(self.rows)
        self.least_score = threshold(layout.n_symbols, _SCAN_RATE / fits)

    def sums(self, position: int) -> Floats:
        """Return the scores of whole PUCCHs, as [frequency, slot number, start]."""
        templates = self.layout.one_symbol
        sums = np.empty((len(_FREQUENCIES), len(self.rows), len(_STARTS)), np.float32)
        # One frequency at a time stays in the processor's cache, even with group hopping.
        scores = np.empty((len(self.hops), templates.shape[3], len(self.windows)), np.float32)
        for frequency, out in zip(_FREQUENCIES[:, None], sums, strict=True):
            for hop, matcher in enumerate(self.hops):
                scores[hop] = matcher.scores(position, self.windows, frequency, templates)[0].T
            _sum_patterns(scores, self.layout.hop_of_symbol, self.rows, out)
        return sums


class Format1Search(Search):
    """The first `thorough_slots` are scanned whole.

    After them it scans where a block's energy peaks, and now and then anywhere.
    """

    lookahead_ticks = 5 * SLOT_TICKS // 2

    def __init__(
        self, cell: Cell, stream: Narrowband, position: int, live: bool, thorough_slots: int
    ) -> None:
        super().__init__(position)
        self._stream, self._thorough_slots = stream, thorough_slots
        self._places = [_Place(stream, layout) for layout in layouts_of(cell)]
        cost = _GROUP_HOPPING_COST if cell.group_hopping else 1
        self._rest, self._stride = cost * _LIVE_REST_SLOTS * live, cost * _STRIDE_SLOTS
        self._rested_step, self._refusals = _LIVE_REST_SLOTS * live, 0
        elements = [(symbol, prb) for prb in stream.prbs for symbol in range(SYMBOLS_PER_SLOT)]
        self._meter = Matcher(stream, elements)
        # Which of those count towards each place's energy.
        self._mix = np.array(
            [[prb in each.prbs for _, prb in elements] for each in self._places], float
        )
        self._energy: list[float] = []
        self._usual: list[float] = []
        empty = np.zeros((0, 0, 0), np.float32)
        _sum_patterns(
            empty, np.zeros(0, np.int64), empty.astype(np.int64), empty.sum(0)
        )  # Compiles.

    def _step(self) -> Estimate | None:
        peak = self._energy_peak()
        if self._steps < self._thorough_slots:
            places = self._places
        elif peak and self._steps >= self._rested_step:
            places = [each for each in self._places if each.prbs == peak.prbs]
            self._rested_step = self._steps + self._rest
        elif self._steps % self._stride == _LIVE_REST_SLOTS:
            places = [self._places[int(len(self._places) * scattered(self._steps // self._stride))]]
        else:
            return None
        return next(filter(None, map(self._scan, places)), None)

    def _energy_peak(self) -> _Place | None:
        """Return the place whose blocks hold more than usual in this step, and than in the next."""
        ahead = self.position + 3 * SLOT_TICKS // 2
        following = (self._mix @ self._meter.energies(ahead)).tolist()
        present, self._energy = self._energy or following, following
        usual = self._usual or present
        self._usual = [u + _ENERGY_MEMORY * (e - u) for u, e in zip(usual, present, strict=True)]
        rises = [
            now / (mean + 1e-200) if now >= later else 0.0
            for now, later, mean in zip(present, following, usual, strict=True)
        ]
        # Four standard deviations of the energy of noise.
        if max(rises) < 1 + 4 / math.sqrt(12 * SYMBOLS_PER_SLOT):
            return None
        return self._places[rises.index(max(rises))]

    def _scan(self, place: _Place) -> Estimate | None:
        layout, slots = place.layout, len(place.rows)
        sums = place.sums(self.position)
        f, slot, t = best(sums[..., _INNER])
        t += _INNER.start
        if sums[f, slot, t] < place.least_score:
            return None
        position = self.position + float(_STARTS[t]) - place.matcher.start
        found = Estimate(position, slot, float(_FREQUENCIES[f]), position_variance=_SAME_TICKS**2)
        # A short PUCCH, or a few symbols of a long one, can fit some pattern by chance.
        if fit_pucch(layout, place.matcher, found, slot) is None:
            return self._refuse(OTHER_CODE)
        # Where each pair of slot number and start would put the frame, against the winner.
        apart = (_STARTS - _STARTS[t]) - SLOT_TICKS * (np.arange(slots) - slot)[:, None]
        apart = (apart + _SAME_TICKS) % (slots * SLOT_TICKS)
        if sums[:, apart > 2 * _SAME_TICKS].max() > sums[f, slot, t] - _OVER_RIVALS:
            return self._refuse(AMBIGUOUS)
        return found

    def _refuse(self, problem: str) -> Estimate | None:
        self._refusals += 1
        if self._refusals >= _REFUSALS_TO_COMPLAIN:
            self._complain(problem)
        return None
