"""The link's `Decoder`: resampler, receiver and referee in a row."""

import math
import operator
from collections.abc import Callable
from functools import partial

from cbs.arrays import Samples
from cbs.links.base import Feedback, Frame, Record
from cbs.links.wifi.feedback import Referee, Verdict
from cbs.links.wifi.mac import Heard
from cbs.links.wifi.receiver import BLOCK_SAMPLES, Receiver
from cbs.links.wifi.resample import Resampler
from cbs.links.wifi.standard import MODES, RATE_TOLERANCE, SAMPLE_RATE_HZ

_RATES_MBPS = [(mode.rate_mbps(), mode.rate_mbps(short_gi=True)) for mode in MODES]


def _indexer(first_sample: int, resampler: Resampler | None) -> Callable[[int], int]:
    """Return the function from a time at 20 MS/s to an index in the stream."""
    if resampler is None:
        return partial(operator.add, first_sample)
    return lambda time: first_sample + round(time * resampler.ratio)


class WifiDecoder:
    def __init__(self, referee: Referee, sample_rate_hz: float, first_sample: int) -> None:
        self._referee = referee
        native = math.isclose(sample_rate_hz, SAMPLE_RATE_HZ, rel_tol=RATE_TOLERANCE)
        self._resampler = None if native else Resampler(sample_rate_hz)
        self._index = _indexer(first_sample, self._resampler)
        self._receiver = Receiver()

    def feed(self, samples: Samples) -> list[Record]:
        records: list[Record] = []
        for start in range(0, len(samples), BLOCK_SAMPLES):
            block = samples[start : start + BLOCK_SAMPLES]
            self._take(self._resampler.feed(block) if self._resampler else block, records)
        return records

    def flush(self) -> list[Record]:
        records: list[Record] = []
        if self._resampler:
            self._take(self._resampler.flush(), records)
        self._report(self._receiver.flush(), records)
        return records

    def _take(self, samples: Samples, records: list[Record]) -> None:
        self._report(self._receiver.feed(samples), records)
        records += map(self._feedback, self._referee.expire(self._receiver.settled))

    def _report(self, frames: list[Heard], records: list[Record]) -> None:
        for heard in frames:
            for verdict in self._referee.expire(heard.start):
                records.append(self._feedback(verdict))
            records.append(self._frame(heard))
            for verdict in self._referee.hear(heard):
                records.append(self._feedback(verdict))

    def _frame(self, heard: Heard) -> Frame:
        header, mode = heard.header, MODES[heard.mode]
        details: dict[str, str | int | float | bool] = {}
        if header.transmitter:
            details["transmitter"] = header.transmitter
        if header.receiver:
            details["receiver"] = header.receiver
        if header.sequence is not None:
            details["sequence"] = header.sequence
            if header.bitmap is None:
                details["retry"] = header.retry
            else:
                details["bitmap"] = header.bitmap.to_bytes(8, "little").hex()
        if header.tid >= 0:
            details["tid"] = header.tid
        details["rate_mbps"] = _RATES_MBPS[heard.mode][heard.short_gi]
        if mode.ht:
            details.update(mcs=mode.code, short_gi=heard.short_gi, ampdu=heard.aggregated)
        details["length"], details["snr_db"] = heard.length, heard.snr_db
        # The stream may begin within the short training field.
        return Frame(self._index(max(heard.start, 0)), self._index(heard.end), header.kind, details)

    def _feedback(self, verdict: Verdict) -> Feedback:
        start, outcome, data_start, data_end, details, blind = verdict
        index = self._index
        return Feedback(
            index(max(start, 0)), outcome, index(data_start), index(data_end), details, blind
        )
