"""What the station and the agent need to run as services: logs, signals and systemd's socket."""

import logging
import os
import signal
import socket
import sys
from contextlib import suppress

import structlog

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def set_up_logging(level: str = "info", as_json: bool = False) -> None:
    """Send structlog's and the standard library's logs to standard error, in one format."""
    stamps: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("iso" if as_json else "%H:%M:%S", utc=as_json),
    ]
    renderer: list[structlog.typing.Processor] = (
        [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
        if as_json
        else [
            structlog.dev.ConsoleRenderer(
                colors=sys.stderr.isatty(),
                pad_level=False,
                sort_keys=False,
                exception_formatter=structlog.dev.plain_traceback,
            )
        ]
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=stamps,
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *renderer],
        )
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("cbs").setLevel(level.upper())
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=lambda *_: logging.getLogger("cbs"),
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLogger("cbs").level),
        cache_logger_on_first_use=True,
    )


class Signals:
    """Turns signals into flags, which a loop polls."""

    def __init__(self) -> None:
        self.stop = False
        self.reload = False
        self.polled = False
        """While nobody polls, as during start-up, a stop exits at once."""
        for number in (*_STOP_SIGNALS, signal.SIGHUP):
            signal.signal(number, self._take)

    def _take(self, number: int, frame: object) -> None:
        if number == signal.SIGHUP:
            self.reload = True
            return
        first, self.stop = not self.stop, True
        if first and not self.polled:
            sys.exit(0)


class Notifier:
    """Speaks sd_notify to the socket in NOTIFY_SOCKET, and does nothing where there is none."""

    def __init__(self) -> None:
        # Taken out of the environment, so that programs that we start do not speak for us.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        period_us = os.environ.get("WATCHDOG_USEC", "")
        self._period_s = min(1.0, int(period_us) / 4e6) if period_us.isdecimal() else 1.0
        self._fed_s = -self._period_s

    @property
    def supervised(self) -> bool:
        """A service manager started this process."""
        return bool(self._address)

    def send(self, message: str) -> None:
        """Send a line such as READY=1."""
        if self._address:
            with suppress(OSError):
                self._socket.sendto(message.encode(), self._address)

    def feed_watchdog(self, now_s: float) -> None:
        """Say that the state machine has just ticked."""
        if now_s - self._fed_s >= self._period_s:
            self._fed_s = now_s
            self.send("WATCHDOG=1")
