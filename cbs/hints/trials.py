"""Finds the cause of undecoded bursts by decoding them again, with one mistake after another mended.

So a cause is named only if mending it gives frames that pass their checksum.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from cbs.errors import InputError
from cbs.hints import suspects
from cbs.hints.bursts import Burst, Clip, Spectrogram
from cbs.hints.hint import Hint
from cbs.hints.suspects import Keys
from cbs.links.base import Frame, LinkSettings
from cbs.links.stream import Stream
from hw.datatypes import Datatype

FEW_FRAMES = 10
MOST_WORK = 1 << 27
"""Samples decoded in all the trials together, which takes a few seconds."""
_LEAST_WORK = 1 << 16
"""What making a decoder costs, in the same measure."""
_MOST_CENTRES = 3
_PLAINLY_OFF = 0.25
"""A signal that is off centre by this share of its width is not so by chance."""


@dataclass(frozen=True, slots=True)
class Evidence:
    """Some bursts that did not decode, in clips that also hold a few of the frames that did."""

    clips: Sequence[Clip]
    missed: Sequence[Burst]
    frames: int
    """In the whole stream."""
    column_samples: float


@dataclass(frozen=True, slots=True)
class _Place:
    """Where some bursts lie, as shares of the sample rate."""

    centre: float
    width: float


class Trials:
    """One search for a cause."""

    def __init__(
        self, link: LinkSettings, rate_hz: float, datatype: Datatype | None, evidence: Evidence
    ) -> None:
        self._link, self._rate_hz, self._datatype = link, rate_hz, datatype
        self._evidence = evidence
        self._work = 0
        self._readings: dict[str | None, tuple[Sequence[Clip], list[_Place]]] = {
            None: (evidence.clips, _places(evidence.missed))
        }
        self._known = self._starts({})

    def hint(self) -> Hint | None:
        """Return the simplest cause that is proven, if any."""
        if self._evidence.frames <= min(FEW_FRAMES, len(self._evidence.missed)):
            groups = suspects.all_mistakes(self._link, self._rate_hz, self._datatype)
        else:
            groups = suspects.near_misses(self._rate_hz)
        for group in groups:
            gains = [
                (gain, keys)
                for mistake in group
                for keys, needed in self._centred(mistake)
                if self._work < MOST_WORK and (gain := self._gain(keys)) >= needed
            ]
            if gains:
                most = max(gain for gain, _ in gains)
                keys = max((keys for gain, keys in gains if gain == most), key=self._margin)
                causes = ", and ".join(
                    suspects.causes(suspects.mended(self._link, keys), keys, self._rate_hz)
                )
                frames = f"{most} more frame{'s' * (most > 1)}"
                return Hint(f"{causes}; mended so, an excerpt gives {frames}", keys)
        return None

    def _centred(self, mistake: Keys) -> Iterator[tuple[Keys, float]]:
        """Yield the keys as they are, and with each likely offset, each with the gain that proves it."""
        # At the limit of a receiver's sensitivity, any small change wins a frame now and then.
        lucky = 1.0
        if suspects.is_slight(mistake, self._rate_hz):
            lucky = max(3 if self._evidence.frames else 1, len(self._evidence.missed) / 2)
        if mistake:
            yield mistake, lucky
        try:
            link = suspects.mended(self._link, mistake)
        except InputError:
            return
        rate_hz = mistake.get("sample_rate_hz", self._rate_hz)
        for place in self._reading(mistake.get("format"))[1]:
            width_hz = place.width * rate_hz
            centre_hz = (
                place.centre * rate_hz * (-1 if link.swap_iq else 1) - link.signal_centre_hz()
            )
            error_hz = centre_hz - link.offset_hz
            if abs(error_hz) < width_hz / 50:
                continue
            offsets_hz = [centre_hz]
            if not mistake:
                # Nearby offsets are tried too. The measured centre is rough, and the link's two
                # ends may differ in frequency and must both be heard.
                offsets_hz += [centre_hz + side * width_hz / 30 for side in (-1, 1)]
                offsets_hz += [centre_hz - error_hz / 2] if self._known else []
            for offset_hz in offsets_hz:
                rounded_hz = float(round(offset_hz, -math.floor(math.log10(width_hz / 30))))
                plain = abs(error_hz) > _PLAINLY_OFF * width_hz
                yield {**mistake, "offset_hz": rounded_hz + 0.0}, 1 if plain else lucky

    def _gain(self, keys: Keys) -> int:
        """Return how many frames the keys add. Keys that lose frames have found another link."""
        starts = self._starts(keys)
        slack = self._evidence.column_samples
        lost = sum(
            bisect_left(starts, start - slack) == bisect_left(starts, start + slack)
            for start in self._known
        )
        # Another datatype of another size moves every frame.
        return len(starts) - len(self._known) if "format" in keys or not lost else 0

    def _margin(self, keys: Keys) -> tuple[int, int]:
        """Of keys that do equally well, prefer the fewest, and then the rate with most room to err."""
        if "sample_rate_hz" not in keys:
            return -len(keys), 0
        beside = (
            {**keys, "sample_rate_hz": keys["sample_rate_hz"] * f}
            for f in (0.97, 0.985, 1.015, 1.03)
        )
        return -len(keys), sum(map(self._gain, beside))

    def _starts(self, keys: Keys) -> list[int]:
        """Return where the frames start that these keys find, in order."""
        try:
            link = suspects.mended(self._link, keys)
            stream = Stream(link, keys.get("sample_rate_hz", self._rate_hz), live=False)
        except InputError:
            return []
        records = []
        for clip in self._reading(keys.get("format"))[0]:
            self._work += max(len(clip.samples), _LEAST_WORK)
            records += stream.feed(clip.samples, clip.start_sample, gap=True)
        return sorted(r.start_sample for r in records + stream.flush() if isinstance(r, Frame))

    def _reading(self, name: str | None) -> tuple[Sequence[Clip], list[_Place]]:
        """Return the clips as another datatype would give them, and where their bursts lie."""
        if name and name not in self._readings:
            clips, bursts = [], []
            for clip in self._evidence.clips:
                if self._datatype and (raw := self._datatype.stored(clip.samples)) is not None:
                    clips.append(Clip(clip.start_sample, Datatype.named(name).convert(raw)))
                    spectrogram = Spectrogram(clips[-1], self._evidence.column_samples)
                    bursts += spectrogram.bursts() or spectrogram.unbroken()
            self._readings[name] = clips, _places(bursts)
        return self._readings[name]


def _places(bursts: Sequence[Burst]) -> list[_Place]:
    """Group the bursts that lie alike in the band, and return the largest groups."""
    groups: list[list[Burst]] = []
    for burst in sorted(bursts, key=lambda b: b.start_sample - b.end_sample):
        if group := next((group for group in groups if _alike(group[0], burst)), None):
            group.append(burst)
        else:
            groups.append([burst])
    groups.sort(key=lambda group: sum(b.start_sample - b.end_sample for b in group))
    return [
        _Place(median(b.centre for b in group), median(b.width for b in group))
        for group in groups[:_MOST_CENTRES]
    ]


def _alike(one: Burst, other: Burst) -> bool:
    narrower, wider = sorted((one.width, other.width))
    return abs(one.centre - other.centre) < narrower / 2 and wider < 3 * narrower
