"""Reading the configuration and the keys again, while the station runs."""

import asyncio
from typing import Any

import structlog

from cbs.config.loading import StationConfig, load_station
from cbs.control.keys import allowed_keys, listed_names, load_station_keys
from cbs.control.server import ControlServer
from cbs.daemon.dispatcher import Dispatcher
from cbs.errors import InputError
from cbs.policy.arguments import MAX_USERS
from cbs.service import Signals

_POLL_S = 0.05

log = structlog.get_logger()


class Reloader:
    """Applies changes to a run."""

    def __init__(
        self, config: StationConfig, dispatcher: Dispatcher, server: ControlServer | None
    ) -> None:
        self.config = config
        """The configuration in force."""
        self.successor: StationConfig | None = None
        """Set when the run must end, so that another can start with this configuration."""
        self._dispatcher = dispatcher
        self._server = server

    async def follow(self, signals: Signals) -> None:
        """Reload on each SIGHUP, for ever."""
        while True:
            await asyncio.sleep(_POLL_S)
            if not signals.reload:
                continue
            signals.reload = False
            data: dict[str, Any] = {"action": "reload", "su": None}
            try:
                config, secret = await asyncio.to_thread(_reread, self.config)
                self._take(config, secret)
                data["config"] = config.effective()
            except InputError as error:
                data["error"] = str(error)
                log.error("reload refused; the old configuration and keys stay", error=str(error))
            self._dispatcher.record("operator", data)

    def _take(self, config: StationConfig, secret: bytes | None) -> None:
        if (self._server and secret != self._server.secret) or _needs_restart(self.config, config):
            log.info("reloading: the SUs are silent while the station starts again")
            self.successor = config
            return
        self.reload_keys()
        self.config = config
        self._dispatcher.tell(self._dispatcher.machine.reconfigure, config.settings.su)
        log.info("reloaded", sus=len(config.settings.su))

    def reload_keys(self) -> None:
        """Read the allow-list again, and silence every agent whose key has gone from it."""
        keys_dir = self.config.settings.control.keys_dir
        if not (keys_dir and self._server):
            return
        old, listed = self._server.allowed or {}, listed_names(keys_dir).values()
        # A revocation holds even if another file turns out to be unreadable.
        allowed = {key: name for key, name in old.items() if name in listed}
        try:
            allowed = allowed_keys(keys_dir)
        except InputError as error:
            raise InputError(
                f"{error}. Revoked keys are refused, but no new one is taken"
            ) from None
        finally:
            self._server.allowed = allowed
            for key, name in old.items():
                if allowed.get(key) != name:
                    log.warning("key revoked", su=name)
                    self._dispatcher.tell(self._dispatcher.machine.dismiss, name)


def _reread(old: StationConfig) -> tuple[StationConfig, bytes | None]:
    """Return the configuration and the station's secret key as they now stand on disk."""
    new = load_station(old.path, old.forced_to_observe)
    if new.settings.state_dir != old.settings.state_dir:
        raise InputError(
            f"{old.path}: state_dir is now {str(new.settings.state_dir)!r}; it cannot change while "
            "the station runs, so restart it"
        )
    if new.settings.control.keys_dir and not new.settings.observe_only:
        return new, load_station_keys(new.settings.control.keys_dir).secret
    return new, None


def _needs_restart(old: StationConfig, new: StationConfig) -> bool:
    """Has anything changed but the list of SUs?"""
    # Those that leave stay until they are silent, beside those that join.
    if len({su.name for su in (*old.settings.su, *new.settings.su)}) > MAX_USERS:
        return True
    return old.bounds != new.bounds or old.effective() | {"su": []} != new.effective() | {"su": []}
