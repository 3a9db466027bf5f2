"""A stream of samples at 20 MS/s to the transmissions in it, and their good frames.

It bears carrier offsets of up to 625 kHz, clock errors of up to 100 ppm, DC, echoes within the
guard interval and a missing short training field. It does not follow a channel that changes within
one frame.
"""

import numpy as np

from cbs.arrays import Samples
from cbs.links.wifi import mac, standard
from cbs.links.wifi.phy import Phy
from cbs.links.wifi.ppdu import Ppdu, occupied_octets
from cbs.links.wifi.preamble import LEGACY, announced
from cbs.links.wifi.scan import LOOK_AHEAD, LOOK_BACK, scan, workspace
from cbs.links.wifi.signals import may_be_later

BLOCK_SAMPLES = 1 << 16
"""Samples are scanned in pieces of this size, which stay in the processor's cache."""
_CAPACITY = standard.LONGEST_PPDU_SAMPLES + BLOCK_SAMPLES + LOOK_BACK + 2 * LOOK_AHEAD


class Receiver:
    """Holds no more samples than the longest frame. After `flush`, it starts a new stream.

    A channel that is `slowdown` times narrower than 20 MHz comes at a rate that many times lower.
    """

    def __init__(self, slowdown: int = 1) -> None:
        self._slowdown = slowdown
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

    def feed(self, samples: Samples) -> list[Ppdu]:
        heard: list[Ppdu] = []
        for start in range(0, len(samples), BLOCK_SAMPLES):
            self._append(samples[start : start + BLOCK_SAMPLES])
            while self._filled >= self._needed:
                heard += self._scan(last=False)
        return heard

    def flush(self) -> list[Ppdu]:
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

    def _scan(self, last: bool) -> list[Ppdu]:
        work = self.work
        ppdus, count, self._position, self._doubt_until, self._needed = scan(
            self._buffer[: self._filled], self._position, self._doubt_until, last, work
        )
        if not ppdus:
            return []
        heads, size = work.heads[:count].tobytes(), mac.HEAD_OCTETS
        headers = [
            mac.parse(heads[at : at + min(size, length - mac.FCS_OCTETS)], length)
            for at, length in zip(
                range(0, len(heads), size), work.lengths[:count].tolist(), strict=True
            )
        ]
        heard, origin, slowdown, used = [], self._origin, self._slowdown, 0
        for start, end, kind, word, good, whole, snr, level, offset in work.ppdus[:ppdus].tolist():
            sent, octets, aggregated, label = announced(kind, word, slowdown)
            frames, used = headers[used : used + good], used + good
            airtime_s = (end - start) * slowdown / standard.SAMPLE_RATE_HZ
            if octets is None:
                octets = sent.octets(airtime_s)
            elif whole and aggregated:
                # The rest is padding, which the frames share.
                octets = sum(occupied_octets(header.length) for header in frames)
            elif not good and kind == LEGACY and _may_cover(word, octets):
                # This may be a later format whose own signal field was damaged.
                sent, octets = Phy(sent.format), None
            ppdu = Ppdu(origin + start, origin + end, sent, frames, airtime_s, octets, aggregated)
            ppdu.label, ppdu.level_db = label, level
            ppdu.snr_db, ppdu.offset_hz = snr / 10, offset
            heard.append(ppdu)
        return heard


def _may_cover(signal: int, octets: int) -> bool:
    return octets > mac.LONGEST_CONTROL_OCTETS and may_be_later(signal)
