"""Which of a stream's samples are kept for a later look. Blocks are held, and never copied."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from cbs.hints.bursts import Clip

MOST_SAMPLES = 1 << 22
"""For each of the two stores here: 32 MiB."""
_FIRST_SAMPLES = 1 << 20
_WINDOW, _PROBE = 4096, 256
"""The squelch measures so many samples of every window."""
_SQUELCH = 1.4


def joined(blocks: Iterable[Clip]) -> list[Clip]:
    """Return the blocks as unbroken runs."""
    runs: list[list[Clip]] = []
    for block in blocks:
        if runs and runs[-1][-1].end_sample == block.start_sample:
            runs[-1].append(block)
        else:
            runs.append([block])
    return [Clip(run[0].start_sample, np.concatenate([b.samples for b in run])) for run in runs]


class Activity:
    """The first blocks, and after them those in which the power rises, with their neighbours.

    So a few bursts are found in hours of noise, and a signal too weak for the squelch is found if
    it comes early.
    """

    def __init__(self) -> None:
        self.blocks: list[Clip] = []
        self._count = 0
        self._quietest = math.inf
        self._before: Clip | None = None
        self._was_loud = False

    @property
    def full(self) -> bool:
        return self._count >= MOST_SAMPLES

    def add(self, block: Clip) -> None:
        loud = self._is_loud(block)
        if not (loud or self._was_loud or self._count < _FIRST_SAMPLES):
            self._before = block
            return
        for kept in filter(None, (self._before, block)):
            self.blocks.append(kept)
            self._count += len(kept.samples)
        self._before, self._was_loud = None, loud

    def _is_loud(self, block: Clip) -> bool:
        if (window := min(_WINDOW, len(block.samples))) < _PROBE:
            return self._was_loud
        whole = block.samples[: len(block.samples) // window * window]
        probes = whole.view(np.float32).reshape(-1, 2 * window)[:, : 2 * _PROBE]
        with np.errstate(over="ignore", invalid="ignore"):
            powers = np.vecdot(probes, probes).tolist()
        # Digital silence and NaNs say nothing of the noise.
        if (mean := sum(powers) / len(powers)) > 0:
            self._quietest = min(self._quietest, mean)
        return bool(max(powers) > _SQUELCH * self._quietest)


class Aftermath:
    """The blocks that follow the latest data frames, in which their replies must lie."""

    def __init__(self) -> None:
        self._blocks: deque[Clip] = deque()
        self._count = 0

    def add(self, block: Clip, wanted_until: int) -> None:
        """Keep this block for now, and the one before it if that began before `wanted_until`."""
        if self._blocks and self._blocks[-1].start_sample >= wanted_until:
            self._count -= len(self._blocks.pop().samples)
        self._blocks.append(block)
        self._count += len(block.samples)
        while self._count > MOST_SAMPLES:
            self._count -= len(self._blocks.popleft().samples)

    def clip(self, start_sample: int, end_sample: int) -> Clip | None:
        """Return the first unbroken run that is held of this interval."""
        inside = (
            b for b in self._blocks if b.start_sample < end_sample and b.end_sample > start_sample
        )
        return next(iter(joined(block.part(start_sample, end_sample) for block in inside)), None)
