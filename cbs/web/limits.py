"""Bounds on what clients can cost. The server shares one interpreter lock with the station."""

import asyncio
import selectors
import threading
import time
from typing import cast

MOST_CONNECTIONS = 64
MOST_REQUEST_BYTES = 32 << 10
PROCESSOR_SHARE = 0.05
_BURST_S = 0.05
"""Processor time that may be saved up, so that opening the page is not slowed."""


class Allowance:
    """A share of one processor."""

    def __init__(self, now_s: float) -> None:
        self._left_s, self._now_s, self._used_s = _BURST_S, now_s, 0.0

    def rest_s(self, now_s: float, used_s: float) -> float:
        """Return how long to rest, given the time and the processor time used so far."""
        earned_s = PROCESSOR_SHARE * (now_s - self._now_s)
        self._left_s = min(_BURST_S, self._left_s + earned_s) - (used_s - self._used_s)
        self._now_s, self._used_s = now_s, used_s
        return max(0.0, -self._left_s / PROCESSOR_SHARE)


class PacedSelector(selectors.DefaultSelector):
    """Holds a new thread's whole event loop to an Allowance, parsing and refusals included."""

    def __init__(self, closing: threading.Event) -> None:
        super().__init__()
        self._closing = closing
        self._allowance = Allowance(time.monotonic())

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        """Rest if it is due, and then wait as usual."""
        if rest_s := self._allowance.rest_s(time.monotonic(), time.thread_time()):
            self._closing.wait(rest_s)
        return super().select(timeout)


class Connection(asyncio.Protocol):
    """Stands before the HTTP protocol, and drops a client that sends too much or stays too long.

    `others` holds the open connections, oldest first. When there are too many the oldest goes, so
    that clients which hang cannot lock a health check out.
    """

    def __init__(self, http: asyncio.Protocol, others: list["Connection"]) -> None:
        self._http, self._others = http, others
        self._received_bytes = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._others.append(self)
        if len(self._others) > MOST_CONNECTIONS:
            self._others[0].drop()
        self._http.connection_made(transport)

    def drop(self) -> None:
        """Close at once, with whatever is unsent."""
        self._others.remove(self)
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._received_bytes += len(data)
        if self._received_bytes > MOST_REQUEST_BYTES:
            self.drop()
        else:
            self._http.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self in self._others:
            self._others.remove(self)
        self._http.connection_lost(exc)

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()
