"""The operator's socket: local, guarded by file permissions, one JSON line each way."""

import asyncio
import json
import os
import socket
import struct
from collections.abc import Awaitable, Callable, Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from cbs.control.names import SuName
from cbs.daemon.state_dir import StateDir
from cbs.errors import InputError, suggest
from cbs.station.mutes import Mutes
from cbs.station.status import Status

_MAX_REQUEST_BYTES = 1024
_MOST_CLIENTS = 32
_REQUEST_S = 2.0
_ANSWER_S = 40.0
"""A mute may wait out the longest lease."""


class Request(BaseModel):
    """What an operator asks."""

    action: Literal["status", "mute", "resume", "forget", "reload-keys"]
    su: SuName | None = None

    def applied_to(self, mutes: Mutes) -> Mutes:
        """Return the mutes that follow from it, or raise InputError to refuse it."""
        if self.action == "resume":
            return mutes.resuming(self.su)
        return mutes.adding(self.su) if self.action == "mute" else mutes


def check_su(request: Request, sus: Iterable[str], mutes: Mutes) -> None:
    """Refuse a request about an unknown SU. One that is gone may still have a mute to lift."""
    known = [*sus, *(mutes.names if request.action != "forget" else ())]
    if request.su is not None and request.su not in known:
        raise InputError(
            f"the station has no SU named {request.su!r}; {suggest(request.su, known)}"
        )


Answer = Callable[[Request, int | None], Awaitable[dict[str, Any]]]
"""Takes a request and the asking user's id, and returns the reply or raises InputError."""


class NotRunningError(Exception):
    """No station listens in this state directory."""


def listen(state: StateDir) -> socket.socket:
    """Return the listening socket, which only the station's user and group can reach."""
    path = Path(state.socket_path)
    # We hold the directory's lock, so a socket that is there belongs to a dead station.
    path.unlink(missing_ok=True)
    server = socket.socket(socket.AF_UNIX)
    server.bind(str(path))
    # Until `listen`, nobody can connect.
    path.chmod(0o660)
    server.listen()
    return server


async def serve(server: socket.socket, answer: Answer, tasks: asyncio.TaskGroup) -> None:
    """Answer requests for ever, each in a task of this group."""
    room = asyncio.Semaphore(_MOST_CLIENTS)
    server.setblocking(False)
    while True:
        await room.acquire()
        client, _ = await asyncio.get_running_loop().sock_accept(server)
        tasks.create_task(_converse(client, answer)).add_done_callback(lambda _: room.release())


async def _converse(client: socket.socket, answer: Answer) -> None:
    reader, writer = await asyncio.open_unix_connection(sock=client, limit=_MAX_REQUEST_BYTES)
    with closing(writer):
        try:
            line = await asyncio.wait_for(reader.readline(), _REQUEST_S)
        except (OSError, ValueError):
            return  # The client left, stalled or sent too much.
        # No other error is the client's: one from the station must reach the task group.
        writer.write(json.dumps(await _reply(line, _user_id(writer), answer)).encode() + b"\n")
        with suppress(OSError):
            await asyncio.wait_for(writer.drain(), _REQUEST_S)


async def _reply(line: bytes, user_id: int | None, answer: Answer) -> dict[str, Any]:
    try:
        request = Request.model_validate_json(line)
    except ValidationError as error:
        return {"error": f"malformed request: {error.errors()[0]['msg']}"}
    try:
        return await answer(request, user_id)
    except InputError as error:
        return {"error": str(error)}


def _user_id(writer: asyncio.StreamWriter) -> int | None:
    if not hasattr(socket, "SO_PEERCRED"):
        return None
    credentials = writer.get_extra_info("socket").getsockopt(
        socket.SOL_SOCKET, socket.SO_PEERCRED, 12
    )
    return int(struct.unpack("iII", credentials)[1])


def ask_status(folder: Path) -> Status:
    """Return the status of the station in a state directory."""
    return Status.model_validate(ask(folder, Request(action="status")))


def ask(folder: Path, request: Request) -> dict[str, Any]:
    """Put a request to the running station. Raises NotRunningError, InputError or OSError."""
    if not folder.exists():
        raise NotRunningError
    with StateDir(folder) as state, socket.socket(socket.AF_UNIX) as client:
        client.settimeout(_ANSWER_S if request.action == "mute" else 5.0)
        try:
            client.connect(state.socket_path)
            client.sendall(request.model_dump_json().encode() + b"\n")
            with client.makefile("rb") as stream:
                line = stream.readline()
        except (FileNotFoundError, ConnectionError):
            raise NotRunningError from None
        except PermissionError:
            raise InputError(
                f"user {os.getuid()} may not use the station in {state.path}; run this as the "
                "station's user, a member of its group, or root"
            ) from None
        except TimeoutError:
            raise TimeoutError(f"the station in {state.path} does not answer") from None
    if not line:
        raise NotRunningError
    reply: dict[str, Any] = json.loads(line)
    if "error" in reply:
        raise InputError(reply["error"])
    return reply
