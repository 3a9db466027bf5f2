"""The thread that reads and decodes samples, so that neither can stall the event loop."""

import threading
import time
from collections.abc import Callable
from dataclasses import asdict

from cbs.config import StationConfig
from cbs.station.hearing import Ear, Hearing
from cbs.station.meter import Meter
from cbs.station.status import RadioStatus
from hw.buffered import BufferedReceiver
from hw.receiver import Block, Receiver

_READ_S = 0.05
_MOST_UNDELIVERED = 64


class Listener:
    """Compiles the decoder. `open` opens the receiver, and `start` sets both going."""

    def __init__(self, config: StationConfig) -> None:
        self.finished = False
        """The recording has ended, and all of it has been delivered."""
        self._config = config
        self._error: Exception | None = None
        self._closing = threading.Event()
        self._room = threading.Semaphore(_MOST_UNDELIVERED)
        self._meter = Meter()
        self._thread: threading.Thread | None = None
        self._receiver: Receiver
        rate_hz = getattr(config.receiver, "sample_rate_hz", None)
        self._ear = Ear(config.link, config.rules, rate_hz) if rate_hz else None

    def open(self) -> None:
        """Open the receiver. Do this after all slow work, since a live one starts to queue."""
        settings = self._config.receiver
        self._receiver = BufferedReceiver(settings) if settings.live else settings.open()

    def start(self, deliver: Callable[[Hearing], None]) -> None:
        """Call `deliver`, on our thread, with what is heard. Each must be answered by `taken`."""
        self._thread = threading.Thread(target=self._run, args=[deliver], name="ear", daemon=True)
        self._thread.start()

    def taken(self) -> None:
        """Note that one hearing has been dealt with."""
        self._room.release()

    def check(self) -> None:
        """Raise what ended the thread, if anything did."""
        if self._error:
            raise self._error

    def _run(self, deliver: Callable[[Hearing], None]) -> None:
        quiet_s = self._config.rules.max_lag_s / 10
        delivered_s, anchored = 0.0, False
        try:
            while not self._closing.is_set():
                if (block := self._receiver.read(_READ_S)) is None:
                    continue
                hearing = self._hear(block)
                # Small blocks that hold nothing need not each wake the loop.
                changed = anchored != (anchored := hearing.through_s is not None)
                if hearing.events or changed or time.monotonic() - delivered_s >= quiet_s:
                    self._deliver(deliver, hearing)
                    delivered_s = time.monotonic()
                self._meter.take(block.samples, block.arrival_s)
        except EOFError:
            if self._ear:
                self._deliver(deliver, self._ear.flush())
            self.finished = True
        except Exception as error:
            self._error = error

    def _hear(self, block: Block) -> Hearing:
        if self._ear is None or self._ear.sample_rate_hz != self._receiver.sample_rate_hz:
            self._ear = Ear(self._config.link, self._config.rules, self._receiver.sample_rate_hz)
        return self._ear.hear(block)

    def _deliver(self, deliver: Callable[[Hearing], None], hearing: Hearing) -> None:
        # If the loop is behind, wait: the receiver's queue then overflows into a counted gap.
        while not self._closing.is_set():
            if self._room.acquire(timeout=_READ_S):
                deliver(hearing)
                return

    def status(self) -> RadioStatus:
        """Return the receiver's health."""
        receiver, ear = self._receiver, self._ear
        status = RadioStatus(
            driver=self._config.driver,
            frequency_hz=self._config.receiver.frequency_hz,
            **(asdict(receiver.health) if isinstance(receiver, BufferedReceiver) else {}),
        )
        if ear:
            status.sample_rate_hz = ear.sample_rate_hz
            status.gaps, status.bad_samples = ear.stream.gaps, ear.stream.bad_samples
        self._meter.describe(status)
        return status

    def halt(self) -> None:
        """Deliver nothing more."""
        self._closing.set()

    def close(self) -> None:
        """Stop and release the receiver, in bounded time: a driver may hang."""
        self.halt()
        if self._thread:
            self._thread.join(2 * _READ_S)
        closer = threading.Thread(target=self._receiver.close, daemon=True)
        closer.start()
        closer.join(0.4)
