"""A stream of samples at 20 MS/s to the transmissions in it, and their good frames.

It bears carrier offsets of up to 625 kHz, clock errors of up to 100 ppm, DC, echoes within the
guard interval and a missing short training field. It does not follow a channel that changes within
one frame.
"""

from typing import NamedTuple

import numpy as np

from cbs.arrays import Samples
from cbs.links.wifi import standard
from cbs.links.wifi.scan import LOOK_AHEAD, LOOK_BACK, Found, scan, workspace
from cbs.structs import packing

BLOCK_SAMPLES = 1 << 16
"""Samples are scanned in pieces of this size, which stay in the processor's cache."""
_CAPACITY = standard.LONGEST_PPDU_SAMPLES + BLOCK_SAMPLES + LOOK_BACK + 2 * LOOK_AHEAD


class Scanned(NamedTuple):
    """Some transmissions in a row."""

    origin: int
    """The sample of the stream from which their times count."""
    found: bytes
    """A packed `Found` for each."""
    lengths: memoryview
    """Of all their good frames."""
    heads: bytes
    """`HEAD_OCTETS` for each of those."""

    @property
    def transmissions(self) -> int:
        return len(self.found) // packing(Found).size

    @property
    def frames(self) -> int:
        return len(self.lengths)


class Receiver:
    """Holds no more samples than the longest frame. After `flush`, it starts a new stream."""

    def __init__(self) -> None:
        self._buffer = np.empty(_CAPACITY, np.complex64)
        self.work = workspace(_CAPACITY)
        self._restart()

    def _restart(self) -> None:
        self._buffer[:LOOK_BACK] = 0
        self._origin = -LOOK_BACK
        """The index in the stream of the buffer's first sample. The other indices are in it."""
        self._filled = self._position = LOOK_BACK
        self._doubt_until = self._needed = 0

    @property
    def settled(self) -> int:
        """Every frame that starts before this sample has been returned."""
        return self._origin + self._position - standard.LONG_TRAINING_START - LOOK_BACK

    def feed(self, samples: Samples) -> list[Scanned]:
        heard: list[Scanned] = []
        for start in range(0, len(samples), BLOCK_SAMPLES):
            self._append(samples[start : start + BLOCK_SAMPLES])
            while self._filled >= self._needed:
                heard += self._scan(last=False)
        return heard

    def flush(self) -> list[Scanned]:
        """Return what the end of the stream was holding back."""
        self._append(np.zeros(LOOK_AHEAD, np.complex64))
        heard = self._scan(last=True)
        while self._filled >= self._needed:
            heard += self._scan(last=True)
        self._restart()
        return heard

    def _append(self, samples: Samples) -> None:
        if spent := self._position - LOOK_BACK:
            self._buffer[: self._filled - spent] = self._buffer[spent : self._filled]
            self._origin += spent
            self._filled -= spent
            self._position -= spent
            self._doubt_until -= spent
            self._needed -= spent
        self._buffer[self._filled : self._filled + len(samples)] = samples
        self._filled += len(samples)

    def _scan(self, last: bool) -> list[Scanned]:
        work = self.work
        ppdus, count, self._position, self._doubt_until, self._needed = scan(
            self._buffer[: self._filled], self._position, self._doubt_until, last, work
        )
        if not ppdus:
            return []
        found, lengths = work.ppdus[:ppdus].tobytes(), work.lengths[:count].copy().data
        return [Scanned(self._origin, found, lengths, work.heads[:count].tobytes())]
