"""A stream of samples at 20 MS/s to the frames in it that pass their FCS."""

import numpy as np

from cbs.arrays import Samples
from cbs.links.wifi import mac, standard
from cbs.links.wifi.mac import Heard
from cbs.links.wifi.scan import LOOK_AHEAD, LOOK_BACK, scan, workspace

BLOCK_SAMPLES = 1 << 16
"""Samples are scanned in pieces of this size, which stay in the processor's cache."""
_CAPACITY = standard.LONGEST_PPDU_SAMPLES + BLOCK_SAMPLES + LOOK_BACK + 2 * LOOK_AHEAD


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

    def feed(self, samples: Samples) -> list[Heard]:
        heard: list[Heard] = []
        for start in range(0, len(samples), BLOCK_SAMPLES):
            self._append(samples[start : start + BLOCK_SAMPLES])
            while self._filled >= self._needed:
                heard += self._scan(last=False)
        return heard

    def flush(self) -> list[Heard]:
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

    def _scan(self, last: bool) -> list[Heard]:
        count, self._position, self._doubt_until, self._needed = scan(
            self._buffer[: self._filled], self._position, self._doubt_until, last, self.work
        )
        origin, heads, size = self._origin, self.work.heads[:count].tobytes(), mac.HEAD_OCTETS
        return [
            Heard(
                origin + start,
                origin + end,
                mode,
                guard == 8,
                aggregated == 1,
                length,
                snr / 10,
                mac.parse(heads[index * size : (index + 1) * size], length),
            )
            for index, (start, end, mode, guard, aggregated, length, snr) in enumerate(
                self.work.found[:count].tolist()
            )
        ]
