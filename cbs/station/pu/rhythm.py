"""How long the gaps between one receiver's packets are, when nothing interferes."""

import math
from collections import deque
from collections.abc import Mapping

_BINS_PER_OCTAVE = 4
_NEIGHBOURS = 2
"""A density is averaged over this many bins to each side, since long gaps are few."""
_RECENT_GAPS = 128
_REFRESH_GAPS = 8
_PAUSE_MEDIANS = 8.0
"""A gap longer than this many medians is a pause. Poisson traffic has 0.4% of its gaps there."""
_LONG_QUANTILE = 0.95
_LEAST_TAIL_S = 1e-6
_PAUSE_S = 5.0
_HALF_LIFE_S = 300.0
_LEAST_REMEMBERED = 500.0
"""A slow PU's gaps are not forgotten while there are fewer than this."""
_NEGLIGIBLE = 0.05


def _bin(gap_s: float) -> int:
    return math.floor(_BINS_PER_OCTAVE * math.log2(gap_s))


def _edge_s(index: int) -> float:
    return math.pow(2.0, index / _BINS_PER_OCTAVE)


class Rhythm:
    """The recent gaps give the pace of a busy PU, and a histogram gives the odds of its pauses.

    The histogram starts with two imagined gaps, so that no pause is ever impossible. Each has the
    survival function `sqrt(scale / (scale + gap))`: one on the scale of the usual gap, and one on
    that of the pauses in people's traffic.
    """

    def __init__(self, shortest_gap_s: float, saved: Mapping[str, float]) -> None:
        self.usual_s = shortest_gap_s
        """The mean gap between pauses."""
        self.long_s = shortest_gap_s
        """Nineteen in twenty of those gaps are no longer than this."""
        self.pace_hz = 1 / shortest_gap_s
        """The events a second between pauses. One reply may carry many."""
        self._tail_s = _LEAST_TAIL_S
        self._weights = {int(index): float(weight) for index, weight in saved.items()}
        self._total = sum(self._weights.values())
        self._recent: deque[tuple[float, int]] = deque(maxlen=_RECENT_GAPS)
        self._added = 0
        self._age_s = 0.0

    def add(self, gap_s: float, events: int, weight: float = 1.0) -> None:
        """Take a gap that followed so many events, with the probability that we did not cause it."""
        index = _bin(gap_s)
        self._weights[index] = self._weights.get(index, 0.0) + weight
        self._total += weight
        self._age_s += gap_s
        if self._age_s > _HALF_LIFE_S and self._total > _LEAST_REMEMBERED:
            self._weights = {i: w / 2 for i, w in self._weights.items() if w > _NEGLIGIBLE}
            self._total, self._age_s = sum(self._weights.values()), 0.0
        if weight > 0.5:
            self._recent.append((gap_s, events))
            self._added += 1
            if self._added % _REFRESH_GAPS == 0:
                self._refresh()

    def _refresh(self) -> None:
        ordered = sorted(self._recent)
        longest_s = _PAUSE_MEDIANS * ordered[len(ordered) // 2][0]
        gaps_s, events = zip(*(pair for pair in ordered if pair[0] <= longest_s), strict=True)
        self.usual_s = sum(gaps_s) / len(gaps_s)
        self.long_s = gaps_s[int(_LONG_QUANTILE * len(gaps_s))]
        spread_s = self.long_s - gaps_s[len(gaps_s) // 2]
        self._tail_s = max(spread_s / math.log(0.5 / (1 - _LONG_QUANTILE)), _LEAST_TAIL_S)
        self.pace_hz = sum(events) / sum(gaps_s)

    @property
    def longest_s(self) -> float:
        """About the longest gap that is remembered."""
        seen = (index for index, weight in self._weights.items() if weight > 2 * _NEGLIGIBLE)
        return max((_edge_s(index + 1) for index in seen), default=self.usual_s)

    def survival(self, gap_s: float) -> float:
        """Return the probability that a gap is longer than this."""
        if gap_s <= 0:
            return 1.0
        place = _BINS_PER_OCTAVE * math.log2(gap_s)
        seen = sum(w * min(max(i + 1 - place, 0.0), 1.0) for i, w in self._weights.items())
        imagined = sum(
            math.sqrt(scale_s / (scale_s + gap_s)) for scale_s in (self.usual_s, _PAUSE_S)
        )
        return (seen + imagined) / (self._total + 2)

    def density_hz(self, gap_s: float) -> float:
        """Return the probability, per second of its length, of a gap like this."""
        low, high = _bin(gap_s) - _NEIGHBOURS, _bin(gap_s) + _NEIGHBOURS + 1
        seen = sum(self._weights.get(index, 0.0) for index in range(low, high))
        scales_s = (self.usual_s, _PAUSE_S)
        imagined_hz = sum(0.5 * math.sqrt(s) * math.pow(s + gap_s, -1.5) for s in scales_s)
        seen_hz = (seen / (_edge_s(high) - _edge_s(low)) + imagined_hz) / (self._total + 2)
        # Random traffic has an exponential tail, which reaches past the longest gap seen so far.
        beyond = max(0.0, gap_s - self.long_s) / self._tail_s
        return max(seen_hz, (1 - _LONG_QUANTILE) * math.exp(-beyond) / self._tail_s)

    def saved(self) -> dict[str, float]:
        """Return the histogram as plain data. The pace is soon learned again."""
        return {str(index): round(weight, 3) for index, weight in self._weights.items()}
