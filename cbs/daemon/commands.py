"""Carrying out the operator's requests on a running station."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

import structlog

from cbs.daemon.dispatcher import Dispatcher
from cbs.daemon.operator import Request, check_su
from cbs.daemon.reload import Reloader
from cbs.daemon.state_dir import StateDir
from cbs.errors import InputError
from cbs.station.interface import Silence
from cbs.station.mutes import Mutes
from cbs.station.status import Status

_POLL_S = 0.005

log = structlog.get_logger()


class OperatorCommands:
    """Answers the requests that come through the operator's socket."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        state: StateDir,
        status: Callable[[], Status],
        reloader: Reloader,
    ) -> None:
        self._dispatcher = dispatcher
        self._machine = dispatcher.machine
        self._state = state
        self._status = status
        self._reloader = reloader
        self._mutes = state.mutes()
        self._saving = asyncio.Lock()

    async def answer(self, request: Request, user_id: int | None) -> dict[str, Any]:
        """Carry out a request and return the reply. Raises InputError to refuse it."""
        if request.action == "status":
            return self._status().model_dump(mode="json")
        data = {**request.model_dump(), "user_id": user_id}
        try:
            mutes = self._check(request)
            # Only the attempt shows whether the keys can be read.
            if request.action == "reload-keys":
                self._reloader.reload_keys()
        except InputError as error:
            log.warning("operator's request refused", **data, error=str(error))
            self._dispatcher.record("operator", data | {"error": str(error)})
            raise
        log.info("operator", **data)
        self._dispatcher.record("operator", data)
        match request.action:
            case "mute":
                problem = await self._set_mutes(mutes)
                return {"sus": await self._silences(request.su), "not_saved": problem}
            case "resume":
                return {"not_saved": await self._set_mutes(mutes)}
            case "forget":
                self._dispatcher.tell(self._machine.forget, request.su)
        return {}

    def _check(self, request: Request) -> Mutes:
        """Return the mutes that follow from a request, or raise InputError to refuse it."""
        if sus := self._machine.silences():
            check_su(request, sus, self._mutes)
        if request.action == "forget" and self._reloader.config.settings.observe_only:
            raise InputError("the station only observes; stop it, and run `cbs forget` again")
        return request.applied_to(self._mutes)

    async def _set_mutes(self, mutes: Mutes) -> str:
        """Apply mutes at once, then save them. Return why they were not saved, if so."""
        self._mutes = mutes
        self._dispatcher.tell(self._machine.set_mutes, mutes)
        try:
            async with self._saving:
                await asyncio.to_thread(self._state.save_mutes, self._mutes)
        except OSError as error:
            self._dispatcher.record("fault", {"part": "saving the mutes", "fault": str(error)})
            return str(error)
        return ""

    async def _silences(self, name: str | None) -> dict[str, Silence]:
        """Wait, for a lease at most, until the muted SUs are silent, and say how each stands."""
        deadline_s = time.monotonic() + self._reloader.config.bounds.lease_s * 1.01
        while True:
            last_look = time.monotonic() >= deadline_s
            self._dispatcher.tell(self._machine.tick)
            muted = {su: how for su, how in self._machine.silences().items() if name in (None, su)}
            if last_look or "unknown" not in muted.values():
                return muted
            await asyncio.sleep(_POLL_S)
