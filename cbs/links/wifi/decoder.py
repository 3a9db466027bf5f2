"""The link's `Decoder`: resampler, receiver and the rules of feedback in a row."""

import math

from cbs.arrays import Samples
from cbs.links.base import Record
from cbs.links.wifi.dsss import BurstCounter
from cbs.links.wifi.feedback import FeedbackRules, Scope
from cbs.links.wifi.phy import DSSS
from cbs.links.wifi.ppdu import Ppdu
from cbs.links.wifi.receiver import BLOCK_SAMPLES, Receiver
from cbs.links.wifi.resample import Resampler
from cbs.links.wifi.standard import RATE_TOLERANCE, SAMPLE_RATE_HZ


class WifiDecoder:
    def __init__(self, scope: Scope, sample_rate_hz: float, first_sample: int) -> None:
        self._rules = FeedbackRules(scope, sample_rate_hz)
        self.not_understood = self._rules.not_understood
        # A narrow channel is the same signal, played more slowly.
        sped_up_hz = sample_rate_hz * scope.slowdown
        native = math.isclose(sped_up_hz, SAMPLE_RATE_HZ, rel_tol=RATE_TOLERANCE)
        self._resampler = None if native else Resampler(sped_up_hz)
        self._ratio = self._resampler.ratio if self._resampler else 1
        self._first_sample = first_sample
        self._receiver = Receiver(scope.slowdown)
        self._dsss = BurstCounter()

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
        if bursts := self._dsss.count(samples):
            self.not_understood[DSSS] += bursts
        settled = self._first_sample + round(self._receiver.settled * self._ratio)
        records += self._rules.expire(settled)

    def _report(self, ppdus: list[Ppdu], records: list[Record]) -> None:
        first, ratio, rules = self._first_sample, self._ratio, self._rules
        for ppdu in ppdus:
            # The stream may begin within the short training field.
            start, end = ppdu.start if ppdu.start > 0 else 0, ppdu.end
            if ratio != 1:
                start, end = round(start * ratio), round(end * ratio)
            ppdu.start, ppdu.end = first + start, first + end
            records += rules.expire(ppdu.start)
            records += ppdu.records()
            records += rules.hear(ppdu)
