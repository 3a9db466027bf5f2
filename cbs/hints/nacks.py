"""Doubts about the NACKs that rest on a missing reply, which this receiver may merely have missed.

On a link with no NACK frame, a missed reply looks like a lost packet. So there is a warning if a
burst that did not decode lies where the reply belongs, or if a receiver is never heard to reply.
Only the first such NACKs and a sample of the rest are examined, and a reply more than about 3 dB
below what decodes cannot be seen.
"""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from itertools import takewhile

from cbs.hints.bursts import Clip, Spectrogram
from cbs.hints.hint import Hint
from cbs.hints.keeping import Aftermath
from cbs.hints.scales import Scales
from cbs.links.base import Frame, Record

_REMEMBERED = 4096
_FIRST_WORK, _WORK_SHARE = 1 << 20, 0.002
"""So many samples may be examined at once, and then this share of all that pass."""
_LEAST_WORK = 1 << 15
"""What the shortest look costs, in the same measure."""
_MOST_NAMED = 3
_NEARER = "move the antenna nearer to the PU's receiver, and check the gain"


class NackCheck:
    """Looks at the samples in which each missing reply should have been."""

    def __init__(self, scales: Scales) -> None:
        self._scales = scales
        self._aftermath = Aftermath()
        self._frames: deque[Frame] = deque(maxlen=_REMEMBERED)
        # The ends of lost data frames, until the samples after them have come.
        self._waiting: deque[int] = deque(maxlen=_REMEMBERED)
        self._data_end = self._earlier_data_end = self._reply_start = -(2**62)
        self._work = float(_FIRST_WORK)
        self._examined = self._doubted = 0
        # By receiver.
        self._replied: set[str] = set()
        self._silences: Counter[str] = Counter()

    def add(self, block: Clip | None, records: Sequence[Record]) -> None:
        """Take the next block, or None at the end, and the records that it gave."""
        for record in records:
            if isinstance(record, Frame):
                self._frames.append(record)
                if record.kind == "data":
                    if record.end_sample != self._data_end:
                        self._earlier_data_end, self._data_end = self._data_end, record.end_sample
                elif record.kind != "other":
                    self._reply_start = record.start_sample
                    # Keeping the samples after every answered frame too would slow the decoder.
                    if record.start_sample <= self._data_end + self._scales.reply_start:
                        self._data_end = self._earlier_data_end
            elif record.outcome == "nack" and record.start_sample != self._reply_start:
                self._waiting.append(record.data_end_sample)
                self._data_end = max(self._data_end, record.data_end_sample)
                if record.receiver in self._silences or len(self._silences) < _REMEMBERED:
                    self._silences[record.receiver] += 1
            elif record.outcome != "unheard" and len(self._replied) < _REMEMBERED:
                self._replied.add(record.receiver)
        reach = self._scales.reply_end
        if block:
            self._aftermath.add(block, self._data_end + reach)
            self._work += _WORK_SHARE * len(block.samples)
        while self._waiting and (not block or self._waiting[0] + reach <= block.end_sample):
            self._examine(self._waiting.popleft())

    def _examine(self, data_end: int) -> None:
        scales = self._scales
        if self._work <= 0 or not (
            clip := self._aftermath.clip(data_end, data_end + scales.reply_end)
        ):
            return
        self._work -= max(len(clip.samples), _LEAST_WORK)
        later = takewhile(lambda frame: frame.end_sample > data_end, reversed(self._frames))
        frames = [(f.start_sample, f.end_sample) for f in later if f.start_sample < clip.end_sample]
        latest = min([data_end + scales.reply_start, *(start for start, _ in frames)])
        bursts = Spectrogram(clip, scales.column).undecoded(frames)
        self._examined += 1
        self._doubted += any(burst.start_sample <= latest for burst in bursts)

    def hints(self) -> Iterator[Hint]:
        if self._doubted:
            yield Hint(
                f"{self._doubted} of the {self._examined} NACKs that were examined may be false: "
                "where the reply belongs there is a burst that did not decode",
                advice=f"the replies may be at the edge of this receiver's reach; {_NEARER}",
            )
            return
        # A reply that names nobody may be from any receiver, and so may a loss.
        # If other receivers' replies are heard, one missing reply is too little for a warning.
        unheard = [
            name
            for name, count in self._silences.items()
            if not self._replied or (name and count > 1 and not self._replied & {name, ""})
        ]
        if unheard:
            count = sum(self._silences[name] for name in unheard)
            names = ", ".join(filter(None, unheard[:_MOST_NAMED])) or "the PU's receiver"
            yield Hint(
                f"{count} of the NACKs may be false: no reply at all was heard from {names}",
                advice=f"it may be out of this receiver's reach; {_NEARER}",
            )
