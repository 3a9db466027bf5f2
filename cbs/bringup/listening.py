"""Streaming from the station's receiver for a while, and noting all that happens."""

import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace

from cbs.bringup.delivery import Waits
from cbs.bringup.levels import Levels
from cbs.feedback.clock import SampleClock
from cbs.hints.hint import Hint
from cbs.hints.watcher import Watcher
from cbs.links.base import Feedback, LinkSettings, Record
from cbs.links.stream import Stream
from hw.buffered import BufferedReceiver, Health, patience_for
from hw.errors import RadioError
from hw.receiver import Block, Receiver, ReceiverSettings
from hw.soapy.receiver import SoapyReceiver, SoapyReceiverSettings

FIRST_SAMPLES_S = 6.0


@dataclass
class Heard:
    """What came from a receiver."""

    sample_rate_hz: float
    levels: Levels
    health: Health = field(default_factory=Health)
    frames: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)
    not_understood: dict[str, int] = field(default_factory=dict)
    bad_samples: int = 0
    radio: SoapyReceiver | None = None
    waits: Waits = field(default_factory=Waits)
    """From one block to the next. Drivers misstate their buffers, and flowgraphs state none."""
    unreported_losses: int = 0
    hints: list[Hint] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        """The length of the samples."""
        return self.levels.count / self.sample_rate_hz

    def note(self, records: list[Record]) -> None:
        """Count what the decoder found."""
        self.outcomes.update(r.outcome for r in records if isinstance(r, Feedback))
        self.frames += sum(not isinstance(record, Feedback) for record in records)


@dataclass
class _Uncentred:
    """Opens a radio for its own samples: centring them would hide both its DC and its rails."""

    settings: SoapyReceiverSettings
    radio: SoapyReceiver | None = None

    def open(self) -> Receiver:
        self.radio = SoapyReceiver(self.settings, None)
        return self.radio


def first_block(receiver: Receiver) -> Block:
    """Wait for a receiver to start, or raise RadioError with the reason why it does not."""
    if (block := receiver.read(FIRST_SAMPLES_S)) is None:
        fault = receiver.health.fault if isinstance(receiver, BufferedReceiver) else ""
        raise RadioError(fault or "the receiver gives no samples")
    return block


def listen(
    settings: ReceiverSettings, link: LinkSettings, seconds: float, max_lag_s: float
) -> Heard:
    """Listen for `seconds`. Raises RadioError if no samples come at all."""
    soapy = _Uncentred(settings) if isinstance(settings, SoapyReceiverSettings) else None
    centring = soapy.settings.centring() if soapy else None
    patience = patience_for(max_lag_s)
    receiver = BufferedReceiver(soapy or settings, patience) if settings.live else settings.open()
    live = receiver if isinstance(receiver, BufferedReceiver) else None
    with closing(receiver):
        block: Block | None = first_block(receiver)
        rate_hz = receiver.sample_rate_hz
        stream = Stream(link, rate_hz, live=settings.live)
        watcher = Watcher(link, rate_hz, settings.datatype)
        heard = Heard(rate_hz, Levels(rate_hz), radio=soapy.radio if soapy else None)
        # Samples piled up while the decoder was compiled, which is no fault of the radio's.
        end_s = time.monotonic() + FIRST_SAMPLES_S
        while live and time.monotonic() < end_s and (newer := live.read(0)):
            block = newer
        before = live.health if live else Health()
        end_s, measured_hz = time.monotonic() + seconds, None
        clock, arrival_s = SampleClock(rate_hz, max_lag_s), time.monotonic()
        with suppress(EOFError):
            while True:
                if block is not None:
                    clock.on_block(
                        block.start_sample + len(block.samples), block.arrival_s, block.gap
                    )
                    heard.waits.add(block.arrival_s - arrival_s, block.arrival_s)
                    arrival_s = block.arrival_s
                    heard.levels.add(block.samples)
                    samples = centring(block.samples) if centring else block.samples
                    heard.note(records := stream.feed(samples, block.start_sample, block.gap))
                    watcher.add(replace(block, samples=samples), records)
                if time.monotonic() >= end_s if live else heard.seconds >= seconds:
                    break
                measured_hz = (live.health.measured_rate_hz if live else None) or measured_hz
                block = receiver.read(0.1)
        heard.note(records := stream.flush())
        watcher.add(None, records)
        after = live.health if live else before
    heard.hints = watcher.hints()
    heard.bad_samples, heard.unreported_losses = stream.bad_samples, clock.losses
    heard.not_understood = stream.not_understood
    heard.health = replace(
        after,
        overflows=after.overflows - before.overflows,
        dropped_blocks=after.dropped_blocks - before.dropped_blocks,
        reopens=after.reopens - before.reopens,
        measured_rate_hz=measured_hz,
    )
    return heard
