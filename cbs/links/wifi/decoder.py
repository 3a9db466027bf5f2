"""The link's `Decoder`: resampler, receiver and the rules of feedback in a row."""

import math
from collections import Counter
from typing import Annotated

from cbs.arrays import Samples
from cbs.links.base import Record
from cbs.links.wifi import headers, mac, phy, preamble
from cbs.links.wifi.dsss import BurstCounter
from cbs.links.wifi.feedback import FeedbackRules, Scope
from cbs.links.wifi.ppdu import Mpdus, Ppdu
from cbs.links.wifi.receiver import BLOCK_SAMPLES, Receiver, Scanned
from cbs.links.wifi.report import RECORDS
from cbs.links.wifi.resample import Resampler
from cbs.links.wifi.scan import BATCH, Found
from cbs.links.wifi.standard import RATE_TOLERANCE, SAMPLE_RATE_HZ
from cbs.structs import Array, Entry, Octets, Struct, view

_NOTHING = Scanned(0, b"", memoryview(b"").cast("q"), b"")


class _Listener(Struct):
    """Puts what the receiver found to the rules, with its times in the samples of the source."""

    rules: FeedbackRules
    first_sample: int
    ratio: float
    slowdown: int
    found: Annotated[Array[Found], BATCH]
    _ppdu: Ppdu
    _mpdus: Mpdus
    _next_frame: int

    def hear(
        self, first: int, count: int, origin: int, lengths: Array[int], heads: Octets, settled: int
    ) -> int:
        """Hear `found` from the `first` on until the report is full, and return how far that is."""
        ppdu, report = self._ppdu, self.rules.verdicts.report
        if not first:
            self._next_frame = 0
        for index in range(first, count):
            if report.is_full():
                return index
            found = self.found[index]
            preamble.describe(ppdu, found, self.slowdown)
            # The stream may begin within the short training field.
            ppdu.start = self._in_source(max(0, origin + found.start))
            ppdu.end = self._in_source(origin + found.end)
            self.rules.expire(ppdu.start)
            for _ in range(found.frames):
                self._read_frame(lengths[self._next_frame], heads)
            if found.whole and ppdu.aggregated:
                # The rest is padding, which the frames share.
                ppdu.octets = ppdu.read_octets
            self.rules.hear(ppdu, self._mpdus)
        self.rules.expire(self._in_source(settled))
        return count

    def _read_frame(self, length: int, heads: Octets) -> None:
        at, mpdu = self._next_frame * mac.HEAD_OCTETS, self._mpdus[self._ppdu.frames]
        head = heads[at : at + min(mac.HEAD_OCTETS, length - mac.FCS_OCTETS)]
        mpdu.keep(headers.parse(head, length), head)
        self._ppdu.count(mpdu.header)
        self._next_frame += 1
        self.rules.verdicts.report.add_frame(self._ppdu, mpdu)

    def _in_source(self, sample: int) -> int:
        return self.first_sample + round(sample * self.ratio)


HEAR = Entry(_Listener.hear, worth_compiling=300)


class WifiDecoder:
    def __init__(self, scope: Scope, sample_rate_hz: float, first_sample: int) -> None:
        # A narrow channel is the same signal, played more slowly.
        sped_up_hz = sample_rate_hz * scope.slowdown
        native = math.isclose(sped_up_hz, SAMPLE_RATE_HZ, rel_tol=RATE_TOLERANCE)
        self._resampler = None if native else Resampler(sped_up_hz)
        self._receiver = Receiver()
        self._dsss = BurstCounter()
        self._listener = listener = _Listener.allocate()
        listener.rules.set_up(scope, sample_rate_hz, RECORDS)
        listener.first_sample, listener.slowdown = first_sample, scope.slowdown
        listener.ratio = self._resampler.ratio if self._resampler else 1.0
        self._report = listener.rules.verdicts.report

    @property
    def not_understood(self) -> Counter[str]:
        return self._report.not_understood()

    def feed(self, samples: Samples) -> list[Record]:
        records: list[Record] = []
        for start in range(0, len(samples), BLOCK_SAMPLES):
            block = samples[start : start + BLOCK_SAMPLES]
            records += self._take(self._resampler.feed(block) if self._resampler else block)
        return records

    def flush(self) -> list[Record]:
        records = self._take(self._resampler.flush()) if self._resampler else []
        for scanned in self._receiver.flush():
            records += self._hear(scanned)
        return records

    def _take(self, samples: Samples) -> list[Record]:
        if bursts := self._dsss.count(samples):
            self._report.add_unread(phy.DSSS, bursts)
        *earlier, last = self._receiver.feed(samples) or [_NOTHING]
        records = [record for scanned in earlier for record in self._hear(scanned)]
        return records + self._hear(last, self._receiver.settled)

    def _hear(self, scanned: Scanned, settled: int = 0) -> list[Record]:
        """Every frame that starts before `settled` is in this, or has been heard."""
        origin, found, lengths, heads = scanned
        view(self._listener.found)[: len(found)] = found
        records: list[Record] = []
        done, count = 0, scanned.transmissions
        HEAR.expect(count + scanned.frames)
        while True:
            done = HEAR(self._listener, done, count, origin, lengths, heads, settled)
            records += self._report.take_records()
            if done == count:
                return records
