"""The dashboard's HTTP server, on a thread of its own."""

import asyncio
import errno
import logging
import socket
import threading
import time
from collections import deque
from contextlib import suppress

from aiohttp import web
from aiohttp.http import HttpProcessingError

from cbs.errors import BusyError, InputError
from cbs.station.status import Status
from cbs.web.limits import Connection, PacedSelector
from cbs.web.live import Live, Snapshot
from cbs.web.routes import Routes, is_loopback

_TAKE_S = 0.25
_MOST_WAITING = 64
_CLOSE_S = 0.2


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Keep clients from filling the station's log with their malformed requests."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | ConnectionError)


_log = logging.getLogger(__name__)
_log.addFilter(_is_our_fault)


class Dashboard:
    """Serves the page, the status, metrics and health at `bind`, which is HOST:PORT."""

    def __init__(self, bind: str) -> None:
        host, self._socket = _listen(bind)
        address, port = self._socket.getsockname()[:2]
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, host)
        self.url = f"http://[{shown}]:{port}/" if ":" in shown else f"http://{shown}:{port}/"
        self._waiting: deque[Snapshot] = deque(maxlen=_MOST_WAITING)
        self._live = Live()
        self._routes = Routes(self._live, host if is_loopback(address) else None)
        self._closing = threading.Event()
        self._loop = asyncio.SelectorEventLoop(PacedSelector(self._closing))
        self._closed = asyncio.Event()
        self._thread = threading.Thread(target=self._work, name="web", daemon=True)
        self._thread.start()

    def publish(self, status: Status) -> None:
        """Hand over a snapshot, which must not change afterwards. This never waits."""
        self._waiting.append(Snapshot(status, time.monotonic()))

    def close(self) -> None:
        """Drop the clients and free the port, in bounded time."""
        self._closing.set()
        with suppress(RuntimeError):  # It is closed already.
            self._loop.call_soon_threadsafe(self._closed.set)
        self._thread.join(_CLOSE_S)
        self._socket.close()

    def _work(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve())

    async def _serve(self) -> None:
        connections: list[Connection] = []
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._accept(connections)), group.create_task(self._keep())]
            await self._closed.wait()
            for task in tasks:
                task.cancel()
        while connections:
            connections[0].drop()

    async def _accept(self, connections: list[Connection]) -> None:
        # One at a time, so that a flood waits in the kernel and not in our memory.
        http = web.Server(self._answer, access_log=None, logger=_log, lingering_time=0)
        while True:
            try:
                client, _ = await self._loop.sock_accept(self._socket)
                await self._loop.connect_accepted_socket(
                    lambda: Connection(http(), connections), client
                )
            except OSError:  # The client has gone, or there is no descriptor to spare.
                await asyncio.sleep(_TAKE_S)

    async def _keep(self) -> None:
        """Keep the history while nobody is looking."""
        while True:
            await asyncio.sleep(_TAKE_S)
            self._take()

    def _take(self) -> None:
        while self._waiting:
            self._live.take(self._waiting.popleft())

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        self._take()
        response = self._routes.answer(request)
        # With one request to a connection, bounding connections bounds queued work too.
        response.force_close()
        return response


def _listen(bind: str) -> tuple[str, socket.socket]:
    host, _, port = bind.strip().rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    if not (host and port.isdecimal() and len(port) <= 5 and int(port) <= 65535):
        raise InputError(f"web.bind is {bind!r}; expected HOST:PORT, such as 127.0.0.1:8570")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, int(port)), family=family)
    except (OSError, TypeError, ValueError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise BusyError(
                f"web.bind is {bind!r}, which is in use; stop what holds it, or choose another "
                "port (0 takes a free one)"
            ) from None
        raise InputError(
            f"web.bind is {bind!r}, where the dashboard cannot listen ({error}); expected an "
            "address of this machine and a port above 1023, such as 127.0.0.1:8570"
        ) from None
    listener.setblocking(False)
    return host, listener
