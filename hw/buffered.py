"""A live receiver that neither lags nor fails, made from a simple, blocking one.

The driver is closed and opened again after an error, and when it gives no samples for too long. A
call that never returns leaves its thread behind. SoapySDR then hands out the same stuck device, so
some drivers recover only when the station is restarted.
"""

import sys
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Protocol

from hw.errors import RadioError, SettingError
from hw.rate import RateMeter
from hw.receiver import Block, Receiver

RATE_TOLERANCE = 0.1
"""How far the measured rate may stray from the stated one before it is a fault."""

_POLL_S = 0.1
_SWITCH_INTERVAL_S = 2e-4
_MOST_ABANDONED = 8


class Source(Protocol):
    """What the buffer needs of a `ReceiverSettings`."""

    def open(self) -> Receiver:
        """Start the stream."""


@dataclass(frozen=True, slots=True)
class Health:
    """How a receiver is doing. The counts only grow."""

    overflows: int = 0
    """Gaps that the driver reported: samples were lost before they reached us."""
    dropped_blocks: int = 0
    """Blocks thrown away because the consumer fell behind."""
    reopens: int = 0
    measured_rate_hz: float | None = None
    fault: str = ""
    """What is wrong now, or "". Blocks still come when the fault is a wrong rate."""


@dataclass(frozen=True, slots=True)
class Patience:
    """How long to wait for each thing."""

    backlog_s: float = 0.25
    """Seconds of samples that may wait for the consumer, and for how long."""
    first_open_s: float = 10.0
    """For the constructor, after which the opening goes on in the background."""
    open_s: float = 90.0
    """Some radios load their firmware when opened."""
    start_s: float = 5.0
    """From opening to the first samples."""
    stall_s: float = 2.0
    close_s: float = 2.0
    first_retry_s: float = 0.1
    longest_retry_s: float = 5.0


def patience_for(max_lag_s: float) -> Patience:
    """Return patience enough for a source whose bursts are up to `max_lag_s` long."""
    return Patience(backlog_s=max(Patience().backlog_s, max_lag_s))


@dataclass
class _Opening:
    """One life of the driver, from open to close, all on one thread that may never return."""

    deadline_s: float
    overdue: str
    """The fault, should the deadline pass."""
    streaming_since_s: float | None = None
    ended: threading.Event = field(default_factory=threading.Event)


class BufferedReceiver:
    """Reads a driver on a thread of its own, and reopens it after every fault.

    A consumer that falls behind gets a gap, never a growing delay. Sample indices never go back.
    The constructor raises SettingError, but a radio that is absent only starts the retries, so
    `sample_rate_hz` is 0 until a block has been returned. `health` may be read from any thread.
    """

    def __init__(self, settings: Source, patience: Patience | None = None) -> None:
        # After each call into a driver, the reader must win the interpreter back from any busy
        # thread. Python's usual 5 ms for that can leave it behind a fast radio.
        sys.setswitchinterval(min(sys.getswitchinterval(), _SWITCH_INTERVAL_S))
        self._settings = settings
        self._patience = patience or Patience()
        self._changed = threading.Condition()
        self._queue: deque[tuple[Block, float]] = deque()
        self._queued_s = 0.0
        self._health = Health(fault="the receiver has given no samples yet")
        self._meter: RateMeter | None = None
        self._meter_nominal_hz = self._sample_rate_hz = 0.0
        self._next_sample: int | None = None
        self._index_shift = 0
        self._fatal: Exception | None = None
        self._opening: _Opening | None = None
        self._tried = threading.Event()
        self._closed = threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, name="receiver", daemon=True)
        self._supervisor.start()
        try:
            if not self._tried.wait(self._patience.first_open_s):
                self._tried.set()
            if isinstance(self._fatal, SettingError):
                raise self._fatal
        except BaseException:
            self.close()
            raise

    @property
    def sample_rate_hz(self) -> float:
        """The rate of the block last returned."""
        return self._sample_rate_hz

    @property
    def health(self) -> Health:
        """The state at this moment."""
        with self._changed:
            health, nominal_hz = self._health, self._meter_nominal_hz
            rate_hz = self._meter.rate_hz if self._meter else None
        fault = health.fault
        if rate_hz is not None and abs(rate_hz / nominal_hz - 1) > RATE_TOLERANCE:
            # The text leaves out the measured rate, since each change of the text is logged.
            fault = (
                f"samples come {'faster' if rate_hz > nominal_hz else 'slower'} than the stated "
                f"{nominal_hz:,.0f} a second; run cbs doctor"
            )
        return replace(health, measured_rate_hz=rate_hz, fault=fault)

    def read(self, timeout_s: float) -> Block | None:
        """Return the next block, or None. Raises only EOFError, or a bug in the driver."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._queue or self._fatal or self._closed.is_set(), timeout_s
            )
            if self._queue:
                block, self._sample_rate_hz = self._queue.popleft()
                self._queued_s -= len(block.samples) / self._sample_rate_hz
                return block
            if self._fatal:
                raise self._fatal
            return None

    def close(self) -> None:
        """Stop reading and close the driver, or abandon it if it hangs. Any thread may call it."""
        with self._changed:
            self._closed.set()
            self._queue.clear()
            if self._opening:
                self._opening.ended.set()
            self._changed.notify_all()
        self._supervisor.join(self._patience.close_s + _POLL_S)

    def _supervise(self) -> None:
        patience = self._patience
        retry_s = patience.first_retry_s
        abandoned: list[threading.Thread] = []
        while not self._fatal:
            abandoned = [thread for thread in abandoned if thread.is_alive()]
            if len(abandoned) < _MOST_ABANDONED:
                opening = _Opening(time.monotonic() + patience.open_s, "opening the receiver hangs")
                thread = threading.Thread(target=self._live, args=[opening], daemon=True)
                self._watch(opening, thread)
                abandoned.append(thread)
                since_s = opening.streaming_since_s
                if since_s is not None and time.monotonic() - since_s > patience.longest_retry_s:
                    retry_s = patience.first_retry_s
            else:
                with self._changed:
                    fault = "the receiver's driver hangs again and again; replug it and restart"
                    self._health = replace(self._health, fault=fault)
            if self._closed.wait(retry_s):
                return
            retry_s = min(2 * retry_s, patience.longest_retry_s)

    def _watch(self, opening: _Opening, thread: threading.Thread) -> None:
        """Run one opening until it fails or is overdue, and give it some time to close."""
        with self._changed:
            if self._closed.is_set():
                return
            if self._opening:
                self._health = replace(self._health, reopens=self._health.reopens + 1)
            self._opening = opening
        thread.start()
        # One deadline catches both a driver that keeps timing out and a call that never returns.
        while not opening.ended.wait(_POLL_S):
            if time.monotonic() > opening.deadline_s:
                self._end(opening, opening.overdue)
        thread.join(self._patience.close_s)

    def _end(self, opening: _Opening, fault: str, fatal: Exception | None = None) -> None:
        with self._changed:
            if not opening.ended.is_set():
                self._health = replace(self._health, fault=fault)
                self._meter, self._fatal = None, fatal
                opening.ended.set()
                self._changed.notify_all()
        self._tried.set()

    def _live(self, opening: _Opening) -> None:
        receiver = None
        try:
            receiver = self._settings.open()
            self._tried.set()
            opening.overdue = "the receiver opened, but gives no samples"
            opening.deadline_s = time.monotonic() + self._patience.start_s
            while not opening.ended.is_set():
                if (block := receiver.read(_POLL_S)) is not None:
                    self._put(opening, block, receiver.sample_rate_hz)
        except SettingError as error:
            # A refused setting is fatal only at the first opening. Later it may mean that another
            # device is plugged in for a while, so we keep trying.
            self._end(opening, str(error), None if self._tried.is_set() else error)
        except (RadioError, OSError) as error:
            self._end(opening, str(error) or type(error).__name__)
        except Exception as error:
            self._end(opening, f"the receiver ended: {error!r}", error)
        finally:
            _close_quietly(receiver)

    def _put(self, opening: _Opening, block: Block, rate_hz: float) -> None:
        with self._changed:
            if opening.ended.is_set():
                return
            now_s = time.monotonic()
            opening.deadline_s = now_s + self._patience.stall_s
            start, expected = block.start_sample + self._index_shift, self._next_sample
            gap = block.gap or (expected is not None and start != expected)
            if opening.streaming_since_s is None:
                opening.streaming_since_s, opening.overdue = now_s, "the receiver's samples stopped"
                self._health = replace(self._health, fault="")
                gap = gap or expected is not None
            elif gap:
                self._health = replace(self._health, overflows=self._health.overflows + 1)
            if expected is not None and start < expected:
                self._index_shift += expected - start
                start = expected
            self._next_sample = start + len(block.samples)
            if self._meter is None or rate_hz != self._meter_nominal_hz:
                self._meter, self._meter_nominal_hz = RateMeter(rate_hz), rate_hz
            block = Block(block.samples, start, block.arrival_s, gap)
            self._meter.add(block)
            waited_s = block.arrival_s - self._queue[0][0].arrival_s if self._queue else 0.0
            if max(self._queued_s, waited_s) > self._patience.backlog_s:
                # Drop it all: one long gap spoils fewer frames than many short ones.
                dropped = self._health.dropped_blocks + len(self._queue)
                self._health = replace(self._health, dropped_blocks=dropped)
                self._queue.clear()
                self._queued_s, block = 0.0, replace(block, gap=True)
            self._queue.append((block, rate_hz))
            self._queued_s += len(block.samples) / rate_hz
            self._changed.notify_all()


def _close_quietly(receiver: Receiver | None) -> None:
    """Close a driver that may be broken already, when the first fault is the one worth telling."""
    if receiver is not None:
        with suppress(RadioError, OSError):
            receiver.close()
