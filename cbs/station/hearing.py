"""From blocks of samples to feedback on the station's clock. No I/O."""

from dataclasses import dataclass

from cbs.links.base import Feedback, LinkSettings, Outcome, Record
from cbs.links.stream import Stream
from cbs.station.clock import SampleClock
from cbs.station.settings import Rules
from hw.receiver import Block


@dataclass(frozen=True, slots=True)
class Event:
    """Feedback, and two times between which its whole data packet was on the air."""

    outcome: Outcome
    start_s: float
    end_s: float
    timed: bool = True
    """False for backlog, whose times are only wide bounds: it is charged, and never learned."""
    blind: bool = False
    """As in `Feedback`."""


@dataclass(frozen=True, slots=True)
class Hearing:
    """What a stretch of samples held."""

    events: list[Event]
    through_s: float | None
    """When its last sample was taken; None for backlog, and after a gap."""


class Ear:
    """Decodes one receiver's samples."""

    def __init__(self, link: LinkSettings, rules: Rules, sample_rate_hz: float) -> None:
        self.sample_rate_hz = sample_rate_hz
        self.stream = Stream(link, sample_rate_hz, live=True)
        self._clock = SampleClock(sample_rate_hz, rules.max_lag_s)
        self._latency_s = rules.receiver_latency_s
        self._arrival_s = 0.0

    def hear(self, block: Block) -> Hearing:
        """Take the next block."""
        damage = (self.stream.gaps, self.stream.bad_samples)
        records = self.stream.feed(block.samples, block.start_sample, block.gap)
        gap = block.gap or damage != (self.stream.gaps, self.stream.bad_samples)
        end_sample = block.start_sample + len(block.samples)
        self._clock.on_block(end_sample, block.arrival_s, gap)
        self._arrival_s = block.arrival_s
        through_s = self._clock.time_s(end_sample) if self._clock.anchored else None
        return Hearing(self._events(records), through_s)

    def flush(self) -> Hearing:
        """Return what the last samples of a recording held."""
        return Hearing(self._events(self.stream.flush()), None)

    def _events(self, records: list[Record]) -> list[Event]:
        clock = self._clock
        return [
            Event(
                record.outcome,
                clock.time_s(record.data_start_sample) - self._latency_s,
                clock.time_s(record.data_end_sample) if clock.anchored else self._arrival_s,
                clock.anchored,
                record.blind,
            )
            for record in records
            if isinstance(record, Feedback)
        ]
