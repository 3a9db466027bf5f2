"""The dashboard's HTTP server, on a thread of its own."""

import asyncio
import errno
import socket
import threading

from aiohttp import web

from cbs.errors import BusyError, InputError
from cbs.station.status import Status


class Dashboard:
    """Serves the latest snapshot."""

    def __init__(self, bind: str) -> None:
        host, _, port = bind.rpartition(":")
        try:
            self._socket = socket.create_server((host.strip("[]"), int(port)))
        except (OSError, ValueError, OverflowError) as error:
            busy = getattr(error, "errno", None) == errno.EADDRINUSE
            raise (BusyError if busy else InputError)(f"web.bind is {bind!r}: {error}") from None
        self.url = f"http://{host}:{self._socket.getsockname()[1]}/"
        self._status: Status | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)
        self._thread.start()

    def publish(self, status: Status) -> None:
        """Hand a snapshot over."""
        self._status = status

    def close(self) -> None:
        """Stop serving."""
        self._closing.set()
        self._thread.join(0.25)

    async def _serve(self) -> None:
        async def status(_: web.Request) -> web.Response:
            return web.json_response(text=self._status.model_dump_json() if self._status else "null")

        app = web.Application()
        app.router.add_get("/status", status)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.05)
        await runner.setup()
        await web.SockSite(runner, self._socket).start()
        await asyncio.to_thread(self._closing.wait)
        await runner.cleanup()
