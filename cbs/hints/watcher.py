"""Follows a decoder cheaply, and afterwards explains what it missed."""

from collections.abc import Iterator, Sequence
from statistics import median

import numpy as np

from cbs.hints.bursts import Burst, Clip, Spectrogram
from cbs.hints.hint import Hint
from cbs.hints.keeping import Activity, joined
from cbs.hints.nacks import NackCheck
from cbs.hints.scales import Scales
from cbs.hints.trials import Evidence, Trials
from cbs.links.base import Feedback, Frame, LinkSettings, Record
from hw.datatypes import Datatype
from hw.numbers import hertz
from hw.receiver import Block
from hw.recordings import sniff

_ENOUGH_FRAMES, _ENOUGH_SAMPLES = 20, 1 << 24
"""After so many frames, or so long after the first, it is plain whether others are missed."""
_KNOWN_FRAMES = 4
"""So many decoded frames go into a trial, which must not lose them."""
_MARGIN = 1 << 13
"""Samples before and after a burst, in which a decoder can settle."""
_NEAR = 1 << 16
"""Bursts as close as this stay in one clip, as some decoders lock on only over many."""
_EXCERPT_SAMPLES = 1 << 19
_SNIFFED_SAMPLES = 1 << 14


class Watcher:
    """Takes every block, and the records that it gave. Its memory and its work are bounded.

    `datatype` is what the samples were read as, if that was someone's choice and may be wrong.
    """

    def __init__(self, link: LinkSettings, rate_hz: float, datatype: Datatype | None) -> None:
        self._link, self._rate_hz, self._datatype = link, rate_hz, datatype
        self._scales = Scales.of(link, rate_hz)
        self._activity = Activity()
        self._nacks = NackCheck(self._scales)
        self._watching = True
        # Those that may lie in the kept blocks.
        self._frames: list[tuple[int, int]] = []
        self._frames_wanted = True
        self._replies_heard = False

    def add(self, block: Block | None, records: Sequence[Record]) -> None:
        """Take the next block, or None at the end, and the records that it gave."""
        clip = Clip(block.start_sample, block.samples) if block else None
        self._nacks.add(clip, records)
        if self._watching and clip:
            self._activity.add(clip)
        if not (self._frames or self._replies_heard):
            self._replies_heard = any(
                isinstance(r, Feedback) and r.outcome != "unheard" for r in records
            )
        if self._frames_wanted and records:
            frames = [(r.start_sample, r.end_sample) for r in records if isinstance(r, Frame)]
            self._frames += frames
            kept_end = self._activity.blocks[-1].end_sample
            self._frames_wanted = self._watching or not frames or frames[-1][0] < kept_end
        if self._watching and clip:
            long_enough = self._frames and clip.start_sample > self._frames[0][0] + _ENOUGH_SAMPLES
            self._watching = not (
                long_enough or len(self._frames) >= _ENOUGH_FRAMES or self._activity.full
            )

    def hints(self) -> list[Hint]:
        """Return the likely cause of any frames that were missed, and any doubt of the NACKs."""
        return [*self._cause(), *self._nacks.hints()]

    def _cause(self) -> Iterator[Hint]:
        clips = joined(self._activity.blocks)
        # A link need not list frames. If it gives feedback without any, it is decoding.
        if not clips or (self._replies_heard and not self._frames):
            return
        if not self._frames and (hint := self._misfit(clips[0])):
            yield hint
            return
        spectrograms = [
            Spectrogram(c, self._scales.column, quick=bool(self._frames)) for c in clips
        ]
        if self._frames:
            missed = bursts = [b for each in spectrograms for b in each.undecoded(self._frames)]
        else:
            bursts = [burst for each in spectrograms for burst in each.bursts()]
            missed = bursts or spectrograms[0].unbroken() or self._scrambled(clips[0])
        if not missed:
            return
        excerpts = _excerpts(clips, self._frames[:_KNOWN_FRAMES], missed)
        inside = [
            b
            for b in missed
            if any(c.start_sample <= b.start_sample < c.end_sample for c in excerpts)
        ]
        evidence = Evidence(excerpts, inside, len(self._frames), self._scales.column)
        if hint := Trials(self._link, self._rate_hz, self._datatype, evidence).hint():
            yield hint
        elif len(bursts) > 1 and not self._frames:
            yield self._description(bursts)

    def _misfit(self, clip: Clip) -> Hint | None:
        """Integers that were read as floats show no bursts, but their values are absurd."""
        datatype = self._datatype
        raw = datatype.stored(clip.samples[-_SNIFFED_SAMPLES:]) if datatype else None
        if (
            datatype is None
            or raw is None
            or not (guesses := sniff.misfit(raw.tobytes(), datatype))
        ):
            return None
        reading = f"the samples are not {datatype.meaning}, and look like {guesses[0].meaning}"
        return Hint(reading, {"format": str(guesses[0])})

    def _scrambled(self, clip: Clip) -> list[Burst]:
        """Integers whose low bytes were read as high ones are noise at nearly full scale."""
        is_integer = self._datatype is not None and self._datatype.kind != "f"
        if is_integer and np.abs(clip.samples[-_SNIFFED_SAMPLES:]).mean() > 0.4:
            return [Burst(clip.start_sample, clip.end_sample, centre=0.0, width=1.0)]
        return []

    def _description(self, bursts: Sequence[Burst]) -> Hint:
        longest = sorted(bursts, key=lambda b: b.start_sample - b.end_sample)[
            : len(bursts) // 2 + 1
        ]
        length_ms = 1e3 * median(b.end_sample - b.start_sample for b in longest) / self._rate_hz
        width_hz = median(burst.width for burst in longest) * self._rate_hz
        centre_hz = median(burst.centre for burst in longest) * self._rate_hz
        return Hint(
            f"there are bursts of about {length_ms:.2g} ms and {hertz(float(f'{width_hz:.2g}'))} "
            f"wide, at {hertz(float(f'{centre_hz:.2g}'))}, but no usual mistake explains why none "
            "decodes",
            advice="they may be too weak, clipped or of another kind; check the link's keys",
        )


def _excerpts(
    clips: Sequence[Clip], frames: Sequence[tuple[int, int]], missed: Sequence[Burst]
) -> list[Clip]:
    """Return the parts of the clips that hold these frames, and the bursts that there is room for."""
    excerpts: list[Clip] = []
    room = _EXCERPT_SAMPLES
    # The longest first, as the shortest are often mere clicks.
    bursts = sorted(((b.start_sample, b.end_sample) for b in missed), key=lambda b: b[0] - b[1])
    chosen = list(frames)
    for start, end in bursts:
        if room > 0:
            chosen.append((start, min(end, start + 4 * _EXCERPT_SAMPLES)))
            room -= end - start + 2 * _MARGIN
    for clip in clips:
        merged: list[list[int]] = []
        for start, end in sorted(c for c in chosen if clip.start_sample <= c[0] < clip.end_sample):
            if merged and start - merged[-1][1] < _NEAR:
                merged[-1][1] = max(merged[-1][1], end)
            else:
                merged.append([start, end])
        excerpts += [clip.part(start - _MARGIN, end + _MARGIN) for start, end in merged]
    return excerpts
