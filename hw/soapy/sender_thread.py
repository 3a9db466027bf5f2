"""The thread that owns a SoapySDR transmitter, so that no caller can hang with its driver."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue

from hw.errors import RadioError
from hw.soapy.port import DRIVER_ERRORS, radio_errors
from hw.soapy.power_table import Level
from hw.soapy.sender import Sender

OPEN_S = 90.0
"""Some radios load their firmware when opened."""
ANSWER_S = 1.0
CLOSE_S = 1.0


@dataclass
class _Request:
    level: Level | None
    valid_until_s: float
    answered: threading.Event = field(default_factory=threading.Event)
    on_air: bool = False


class SenderThread:
    """Runs the Sender that `build` returns. It ends each power on time, whoever else is stuck."""

    def __init__(self, name: str, build: Callable[[], Sender]) -> None:
        self._name = name
        self._requests: SimpleQueue[_Request] = SimpleQueue()
        self._latest = opening = _Request(None, 0.0)
        self._ending = threading.Event()
        self._error: Exception | None = None
        self._sender: Sender | None = None
        self._thread = threading.Thread(
            target=self._run, args=[build, opening], name="transmitter", daemon=True
        )
        self._thread.start()
        self._await(opening, OPEN_S)

    @property
    def sender(self) -> Sender:
        """For reading its figures only."""
        assert self._sender is not None
        return self._sender

    def send(self, level: Level | None, valid_for_s: float) -> bool:
        """Send at `level`, or fall silent for None. Return whether it is now on the air."""
        if not 0 < valid_for_s < math.inf:
            level, valid_for_s = None, 0.0
        self._latest = request = _Request(level, time.monotonic() + valid_for_s)
        if self._ending.is_set():
            raise self._error or RadioError(f"{self._name}: is closed")
        self._requests.put(request)
        self._await(request, ANSWER_S + 2 * self.sender.change_s)
        return request.on_air

    def close(self) -> None:
        """Fall silent and release the device. Raises RadioError if silence is not certain."""
        self._end()
        self._thread.join(CLOSE_S)
        if (sender := self._sender) is None:
            return
        if self._thread.is_alive() and not sender.gain.quiet:
            # Its samples have stopped with it, but the gain is up: other calls may still work.
            rescue = threading.Thread(target=_attempt, args=[sender.gain.lower], daemon=True)
            rescue.start()
            rescue.join(CLOSE_S)
        if not sender.gain.quiet:
            raise RadioError(f"{self._name}: could not be set to its least gain; switch it off")

    def _end(self) -> None:
        self._ending.set()
        self._requests.put(_Request(None, 0.0))

    def _await(self, request: _Request, timeout_s: float) -> None:
        try:
            if not request.answered.wait(timeout_s):
                self._error = self._error or RadioError(f"{self._name}: the driver hangs")
            if self._error:
                raise self._error
        except BaseException:
            # Nobody waits for this power any more, so it must not go on the air later.
            self._end()
            raise

    def _run(self, build: Callable[[], Sender], request: _Request) -> None:
        try:
            with radio_errors(self._name):
                self._sender = sender = build()
                while not self._ending.is_set():
                    wake_s = sender.step()
                    if sender.settled and not request.answered.is_set():
                        request.on_air = sender.level is not None
                        request.answered.set()
                    with suppress(Empty):
                        wait_s = min(max(wake_s - time.monotonic(), 0.0), 60.0)
                        request = self._requests.get(timeout=wait_s)
                        if not self._ending.is_set():
                            sender.command(request.level, request.valid_until_s)
        except Exception as error:
            self._error = self._error or error
        finally:
            self._ending.set()
            try:
                if self._sender is not None:
                    _attempt(self._sender.silence)
            finally:
                self._error = self._error or RadioError(f"{self._name}: is closed")
                self._latest.answered.set()
                if self._sender is not None:
                    self._sender.port.close()


def _attempt(action: Callable[[], None]) -> None:
    with suppress(*DRIVER_ERRORS):
        action()
