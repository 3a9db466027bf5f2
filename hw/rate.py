"""The true rate of a stream of samples, measured against this host's clock."""

from collections import deque

from hw.receiver import Block

_SPAN_S = 0.5
_SPANS = 20
_FEWEST_SPANS = 3


class RateMeter:
    """Measures the rate over the last ten seconds without a gap.

    A block can arrive late but never early, so each half second is represented by its most
    punctual block. That takes the host's scheduling out of the result.
    """

    def __init__(self, nominal_hz: float) -> None:
        self._nominal_hz = nominal_hz
        self._marks: deque[tuple[float, int]] = deque(maxlen=_SPANS)
        self._best: tuple[float, float, int] | None = None
        self._span_end_s = 0.0

    def add(self, block: Block) -> None:
        """Take note of the next block."""
        if block.gap:
            self._marks.clear()
            self._best = None
        end = block.start_sample + len(block.samples)
        mark = (block.arrival_s - end / self._nominal_hz, block.arrival_s, end)
        if self._best is not None and block.arrival_s < self._span_end_s:
            self._best = min(self._best, mark)
            return
        if self._best is not None:
            self._marks.append(self._best[1:])
        self._best, self._span_end_s = mark, block.arrival_s + _SPAN_S

    @property
    def rate_hz(self) -> float | None:
        """The measured rate, or None until 1.5 s have passed without a gap."""
        if len(self._marks) < _FEWEST_SPANS:
            return None
        (first_s, first), (last_s, last) = self._marks[0], self._marks[-1]
        return (last - first) / (last_s - first_s)
