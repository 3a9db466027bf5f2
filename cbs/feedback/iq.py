"""Feedback from a radio's IQ samples, through a link's decoder."""

from dataclasses import asdict

from cbs.feedback.clock import SampleClock
from cbs.feedback.events import Event, FeedbackBatch
from cbs.feedback.meter import Meter
from cbs.feedback.source import RadioStatus
from cbs.links.base import Feedback, LinkSettings, Record
from cbs.links.stream import Stream
from hw.buffered import BufferedReceiver, patience_for
from hw.receiver import Block, Receiver, ReceiverSettings


class BlockDecoder:
    """Turns blocks of samples at one rate into feedback on the station's clock. It does no I/O."""

    def __init__(
        self, link: LinkSettings, sample_rate_hz: float, latency_s: float, max_lag_s: float
    ) -> None:
        self.sample_rate_hz = sample_rate_hz
        self._stream = Stream(link, sample_rate_hz, live=True)
        self._clock = SampleClock(sample_rate_hz, max_lag_s)
        self._meter = Meter()
        self._latency_s = latency_s
        self._arrival_s = 0.0

    def decode(self, block: Block) -> FeedbackBatch:
        """Take the next block."""
        stream = self._stream
        damage = (stream.gaps, stream.bad_samples)
        records = stream.feed(block.samples, block.start_sample, block.gap)
        gap = block.gap or damage != (stream.gaps, stream.bad_samples)
        end_sample = block.start_sample + len(block.samples)
        self._clock.on_block(end_sample, block.arrival_s, gap)
        self._meter.take(block.samples, block.arrival_s)
        self._arrival_s = block.arrival_s
        through_s = self._clock.time_s(end_sample) if self._clock.anchored else None
        return FeedbackBatch(self._events(records), through_s)

    def flush(self) -> FeedbackBatch:
        """Return what the last samples of a recording held."""
        return FeedbackBatch(self._events(self._stream.flush()), None)

    def describe(self, status: RadioStatus) -> None:
        """Fill in what the samples have shown."""
        status.sample_rate_hz = self.sample_rate_hz
        status.gaps = self._stream.gaps + self._clock.losses
        status.bad_samples = self._stream.bad_samples
        status.not_understood = self._stream.not_understood
        self._meter.describe(status)

    def _events(self, records: list[Record]) -> list[Event]:
        clock = self._clock
        slack_s = clock.latest_s(0) - clock.time_s(0) if clock.anchored else 0.0
        return [
            Event(
                record.outcome,
                clock.time_s(record.data_start_sample) - self._latency_s,
                clock.latest_s(record.data_end_sample) if clock.anchored else self._arrival_s,
                clock.anchored,
                record.blind,
                record.receiver,
                record.transmitter,
                record.sent,
                slack_s,
            )
            for record in records
            if isinstance(record, Feedback)
        ]


class IqSource:
    """The FeedbackSource of every driver in `hw.RECEIVERS`."""

    def __init__(
        self, settings: ReceiverSettings, link: LinkSettings, latency_s: float, max_lag_s: float
    ) -> None:
        self._settings = settings
        self._link = link
        self._times_s = (latency_s, max_lag_s)
        self._receiver: Receiver
        self._buffered: BufferedReceiver | None = None
        self._ended = False
        # A recording tells its rate only once it is open.
        rate_hz = getattr(settings, "sample_rate_hz", None)
        self._decoder = BlockDecoder(link, rate_hz, *self._times_s) if rate_hz else None

    def open(self) -> None:
        if self._settings.live:
            patience = patience_for(self._times_s[1])
            self._receiver = self._buffered = BufferedReceiver(self._settings, patience)
        else:
            self._receiver = self._settings.open()

    def read(self, timeout_s: float) -> FeedbackBatch | None:
        if self._ended:
            raise EOFError
        try:
            block = self._receiver.read(timeout_s)
        except EOFError:
            self._ended = True
            return self._decoder.flush() if self._decoder else None
        if block is None:
            return None
        rate_hz = self._receiver.sample_rate_hz
        if self._decoder is None or self._decoder.sample_rate_hz != rate_hz:
            self._decoder = BlockDecoder(self._link, rate_hz, *self._times_s)
        return self._decoder.decode(block)

    def status(self) -> RadioStatus:
        status = RadioStatus(**asdict(self._buffered.health)) if self._buffered else RadioStatus()
        if self._decoder:
            self._decoder.describe(status)
        return status

    def close(self) -> None:
        self._receiver.close()
