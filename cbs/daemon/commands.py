"""Carrying out the operator's requests on a running station."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

import structlog

from cbs.daemon.operator import Request
from cbs.daemon.state_dir import StateDir
from cbs.errors import InputError, suggest
from cbs.station.machine import Station
from cbs.station.mutes import Mutes
from cbs.station.observer import Observer
from cbs.station.records import Record
from cbs.station.status import Status

_POLL_S = 0.005

log = structlog.get_logger()


class OperatorCommands:
    """`act` sends out what the machine has decided; `reload_keys` reads the allow-list again."""

    def __init__(
        self,
        machine: Observer,
        state: StateDir,
        status: Callable[[], Status],
        act: Callable[[], None],
        reload_keys: Callable[[], None],
    ) -> None:
        self._machine = machine
        self._station = machine if isinstance(machine, Station) else None
        self._state = state
        self._status = status
        self._act = act
        self._reload_keys = reload_keys
        self._mutes = state.mutes()
        self._saving = asyncio.Lock()

    async def answer(self, request: Request, user_id: int | None) -> dict[str, Any]:
        """Carry out a request and return the reply. Raises InputError to refuse it."""
        if request.action == "status":
            return self._status().model_dump(mode="json")
        station, name = self._station, request.su
        known = [*(station.fleet.peers if station else ()), *self._mutes.names]
        if station and name is not None and name not in known:
            raise InputError(f"the station has no SU named {name!r}; {suggest(name, known)}")
        log.info("operator", action=request.action, su=name, user_id=user_id)
        data = {"action": request.action, "su": name, "user_id": user_id}
        self._machine.records.append(Record("operator", time.monotonic(), data))
        match request.action:
            case "mute":
                problem = await self._set_mutes(self._mutes.adding(name))
                return {"sus": await self._silences(name), "not_saved": problem}
            case "resume":
                return {"not_saved": await self._set_mutes(self._mutes.resuming(name))}
            case "forget" if station is None:
                raise InputError("the station only observes; stop it, and run `cbs forget` again")
            case "forget" if station and (name is None or name in station.fleet.peers):
                station.forget(name, time.monotonic())
            case "reload-keys":
                self._reload_keys()
        self._act()
        return {}

    async def _set_mutes(self, mutes: Mutes) -> str:
        """Apply mutes at once, then save them. Return why they were not saved, if so."""
        self._mutes = mutes
        if self._station:
            self._station.set_mutes(mutes, time.monotonic())
        self._act()
        try:
            async with self._saving:
                await asyncio.to_thread(self._state.save_mutes, self._mutes)
        except OSError as error:
            return str(error)
        return ""

    async def _silences(self, name: str | None) -> dict[str, str]:
        """Wait, for a lease at most, until the muted SUs are silent, and say how each stands."""
        if self._station is None:
            return {}
        peers = [p for n, p in self._station.fleet.peers.items() if name in (None, n)]
        deadline_s = time.monotonic() + self._station.rules.lease_s * 1.01
        while (now_s := time.monotonic()) < deadline_s:
            if all(peer.transmits_until_s <= now_s for peer in peers):
                break
            await asyncio.sleep(_POLL_S)
        return {
            peer.su.name: "unknown"
            if peer.transmits_until_s > now_s
            else ("confirmed" if peer.confirmed else "lease ended")
            for peer in peers
        }
