"""A link's decoder, kept going over the gaps and bad samples of a real source."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from cbs.arrays import Samples
from cbs.errors import InputError
from cbs.links.base import Decoder, LinkSettings, Record

LARGEST_VALUE = 2.0**24
"""Floats that were never scaled from a converter's integers fit; their powers cannot overflow."""

SHORTEST_RUN = 256
"""Fewer good samples than this after a bad one hold no frame, and are not worth a decoder."""


class Stream:
    """Decodes each unbroken run of good samples by itself, so that nothing spans a gap.

    It applies the link's `swap_iq`, and then its `offset_hz`.

    `gaps` counts the breaks: a reported loss, a jump of the index, or a stretch of bad samples.
    `bad_samples` counts those that were NaN, infinite or absurdly large.
    """

    def __init__(self, link: LinkSettings, sample_rate_hz: float, live: bool) -> None:
        self.gaps = 0
        self.bad_samples = 0
        self._link = link
        self._sample_rate_hz = sample_rate_hz
        self._live = live
        # Refuse an unusable rate, and compile, now rather than at the first samples.
        link.decoder(sample_rate_hz, 0, live)
        self._tuner = _tuner(link.offset_hz, sample_rate_hz)
        self._decoder: Decoder | None = None
        self._not_understood: dict[str, int] = {}
        self._next_sample: int | None = None
        # The good samples since a bad one, while they are too few; else None.
        self._held: Samples | None = None

    def feed(self, samples: Samples, start_sample: int, gap: bool) -> list[Record]:
        """Take the next block, and return the records that are now known."""
        records: list[Record] = []
        if gap or self._next_sample not in (None, start_sample):
            self.gaps += 1
            records += self.flush()
        self._next_sample = start_sample + len(samples)
        samples = np.ascontiguousarray(samples, np.complex64)
        parts = samples.view(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            # One fast pass clears nearly every block; a NaN fails the comparison.
            if np.dot(parts, parts) <= LARGEST_VALUE**2:
                return records + self._feed_good(samples, start_sample)
            good = np.abs(parts) <= LARGEST_VALUE
        bad = np.flatnonzero(~(good[0::2] & good[1::2]))
        self.bad_samples += len(bad)
        begin = 0
        if len(bad):
            # Bad samples that lie close together are one stretch.
            apart = np.flatnonzero(np.diff(bad) > SHORTEST_RUN)
            firsts, lasts = bad[np.r_[0, apart + 1]], bad[np.r_[apart, -1]]
            for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
                records += self._feed_good(samples[begin:first], start_sample + begin)
                self.gaps += self._held is None
                records += self.flush()
                self._held, begin = np.empty(0, np.complex64), last + 1
        return records + self._feed_good(samples[begin:], start_sample + begin)

    def flush(self) -> list[Record]:
        """End the present run, and return its last records. More samples may follow."""
        decoder, self._decoder, self._held = self._decoder, None, None
        records = decoder.flush() if decoder else []
        self._not_understood = self._counted_with(decoder)
        return records

    @property
    def not_understood(self) -> dict[str, int]:
        """How much was heard and could not be read, by format. Another thread may ask."""
        return self._counted_with(self._decoder)

    def _counted_with(self, decoder: Decoder | None) -> dict[str, int]:
        latest = Counter(dict(getattr(decoder, "not_understood", {})))
        return dict(latest + Counter(self._not_understood))

    def _feed_good(self, samples: Samples, start_sample: int) -> list[Record]:
        if not len(samples):
            return []
        if self._held is not None:
            start_sample -= len(self._held)
            samples = np.concatenate([self._held, samples])
            if len(samples) < SHORTEST_RUN:
                self._held = samples
                return []
            self._held = None
        if self._decoder is None:
            self._decoder = self._link.decoder(self._sample_rate_hz, start_sample, self._live)
        if self._link.swap_iq:
            # Conjugating equals swapping I and Q, apart from a constant phase that decoders ignore.
            samples = samples.conj()
        return self._decoder.feed(self._tuner(samples) if self._tuner else samples)


def _tuner(offset_hz: float, sample_rate_hz: float) -> Callable[[Samples], Samples] | None:
    if not offset_hz:
        return None
    if abs(offset_hz) > sample_rate_hz / 2:
        raise InputError(
            f"the link's offset_hz is {offset_hz:.10g}, outside samples taken at "
            f"{sample_rate_hz:.10g} Hz; expected at most ±{sample_rate_hz / 2:.10g}: the signal's "
            "frequency less the one that the radio was tuned to"
        )
    from cbs.links.tuning import Tuner

    return Tuner(sample_rate_hz, offset_hz)
