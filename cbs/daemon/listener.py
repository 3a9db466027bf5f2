"""The thread that reads the feedback source, so that no source can stall the event loop."""

import threading
import time
from collections.abc import Callable

from cbs.feedback.events import FeedbackBatch
from cbs.feedback.source import FeedbackSource

_READ_S = 0.05
_MOST_UNDELIVERED = 64
_CLOSING_S = 0.4


class Listener:
    """Opens a source. Do this after all slow work, since a live one starts to queue."""

    def __init__(self, source: FeedbackSource, max_lag_s: float) -> None:
        self.finished = False
        """The recording has ended, and all of it has been delivered."""
        self._source = source
        self._quiet_s = max_lag_s / 10
        self._error: Exception | None = None
        self._closing = threading.Event()
        self._room = threading.Semaphore(_MOST_UNDELIVERED)
        self._thread: threading.Thread | None = None
        source.open()

    def start(self, deliver: Callable[[FeedbackBatch], None]) -> None:
        """Call `deliver`, on our thread, with what is heard. Each must be answered by `taken`."""
        self._thread = threading.Thread(
            target=self._run, args=[deliver], name="listener", daemon=True
        )
        self._thread.start()

    def taken(self) -> None:
        """Note that one batch has been dealt with."""
        self._room.release()

    def check(self) -> None:
        """Raise what ended the thread, if anything did."""
        if self._error:
            raise self._error

    def _run(self, deliver: Callable[[FeedbackBatch], None]) -> None:
        delivered_s, timed = 0.0, False
        try:
            while not self._closing.is_set():
                if (batch := self._source.read(_READ_S)) is None:
                    continue
                # Small batches that hold nothing need not each wake the loop.
                changed = timed != (timed := batch.through_s is not None)
                if batch.events or changed or time.monotonic() - delivered_s >= self._quiet_s:
                    self._deliver(deliver, batch)
                    delivered_s = time.monotonic()
        except EOFError:
            self.finished = True
        except Exception as error:
            self._error = error

    def _deliver(self, deliver: Callable[[FeedbackBatch], None], batch: FeedbackBatch) -> None:
        # If the loop is behind, wait: the source's queue then overflows into a counted gap.
        while not self._closing.is_set():
            if self._room.acquire(timeout=_READ_S):
                deliver(batch)
                return

    def halt(self) -> None:
        """Deliver nothing more."""
        self._closing.set()

    def close(self) -> None:
        """Stop and release the source, in bounded time: a driver may hang."""
        self.halt()
        if self._thread:
            self._thread.join(2 * _READ_S)
        closer = threading.Thread(target=self._source.close, daemon=True)
        closer.start()
        closer.join(_CLOSING_S)
