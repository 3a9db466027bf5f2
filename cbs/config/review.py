"""What is valid in one file, and yet would fail at the start or is hardly meant."""

import os
import stat
from collections.abc import Iterator
from contextlib import closing
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path

from cbs.config.endpoints import Endpoint
from cbs.config.loading import AgentConfig, StationConfig
from cbs.config.station import MAX_WINDOW
from cbs.control import keys
from cbs.errors import InputError, missing_extra
from cbs.links.stream import Stream
from cbs.policy.budget import smallest_window
from hw.loopback import HOST, LoopbackReceiverSettings
from hw.recordings.recording import RecordingSettings

_USUAL_POWERS_DBM = (-90.0, 47.0)
"""From the noise of a receiver to the power of a macro cell."""


def station_problems(station: StationConfig) -> Iterator[str]:
    """Yield what would stop the station as it starts."""
    settings = station.settings
    if rate_hz := _sample_rate_hz(station):
        try:
            Stream(station.link, rate_hz, live=True)
        except InputError as error:
            yield f"receiver.sample_rate_hz: {error}"
    if problem := _folder_problem(settings.state_dir):
        yield f"state_dir is {str(settings.state_dir)!r:.200}: {problem}; expected a folder"
    if settings.web.enabled and not find_spec("aiohttp"):
        yield str(missing_extra("web.enabled", "web"))
    for (key, one), (other_key, other) in combinations(_endpoints(station).items(), 2):
        if one.overlaps(other):
            yield f"{key} and {other_key} both use port {one.port}; give each its own"


def _sample_rate_hz(station: StationConfig) -> float | None:
    receiver = station.receiver
    if isinstance(receiver, RecordingSettings) and receiver.path.is_file():
        with closing(receiver.open(trusted=True)) as recording:
            return recording.sample_rate_hz
    return getattr(receiver, "sample_rate_hz", None)


def _folder_problem(path: Path) -> str:
    try:
        return "" if stat.S_ISDIR(path.stat().st_mode) else "it is a file"
    except (FileNotFoundError, PermissionError):
        # The station makes its folder, and may run as another user.
        return ""
    except OSError as error:
        return str(error.strerror)


def _endpoints(station: StationConfig) -> dict[str, Endpoint]:
    """Return each TCP address that the station binds or listens to, by its key."""
    settings, receiver = station.settings, station.receiver
    served = settings.web.enabled is not False and find_spec("aiohttp")
    emulated = isinstance(receiver, LoopbackReceiverSettings) and f"{HOST}:{receiver.port}"
    addresses = {
        "control.bind": not settings.observe_only and settings.control.bind,
        "feed.bind": settings.feed.bind,
        "web.bind": served and settings.web.bind,
        "receiver.port": emulated,
        **{f"receiver.{key}": getattr(receiver, key, None) for key in ("address", "connect")},
    }
    return {key: Endpoint.of(text) for key, text in addresses.items() if isinstance(text, str)}


def station_warnings(station: StationConfig) -> Iterator[str]:
    """Yield what the station would run with, though it is hardly meant."""
    bounds, settings = station.bounds, station.settings
    if bounds.observe_only:
        return
    if 2 * bounds.reserve > bounds.allowed:
        roomy = smallest_window(bounds.protection, 3 * bounds.reserve + 1)
        longer = f"raise budget.window to {roomy}" if roomy <= MAX_WINDOW else "lower protection"
        yield (
            f"the reserve takes {bounds.reserve / bounds.allowed:.0%} of the budget, so the SUs "
            f"will often be silent; {longer}, or lower "
            "budget.max_feedback_rate_hz to the PU's true rate"
        )
    for number, su in enumerate(settings.su, 1):
        yield from _power_warnings(f"su[{number}].max_power_dbm", su.max_power_dbm)
    if settings.control.keys_dir:
        allowed = keys.allowed_keys(settings.control.keys_dir).values()
        if keyless := [su.name for su in settings.su if su.name not in allowed]:
            yield f"no key is allowed for {', '.join(keyless)}; run: cbs keys create"


def agent_warnings(agent: AgentConfig) -> Iterator[str]:
    """Yield what the agent would run with, though it is hardly meant."""
    settings = agent.settings
    yield from _power_warnings("max_power_dbm", settings.max_power_dbm)
    yield from too_weak_for(agent, "max_power_dbm", settings.max_power_dbm)
    if settings.idle_file and not os.access(settings.idle_file.parent, os.X_OK):
        yield f"idle_file is {settings.idle_file}; the SU is idle until that folder can be read"


def too_weak_for(agent: AgentConfig, key: str, max_power_dbm: float) -> Iterator[str]:
    """Yield a warning if this maximum is below all that the agent's radio can send."""
    least_dbm = agent.capabilities.min_power_dbm
    if least_dbm is not None and least_dbm > max_power_dbm:
        yield (
            f"{key} is {max_power_dbm:g}, below the {least_dbm:g} dBm that the radio sends at least, "
            "so it would never transmit; raise that, or add an attenuator"
        )


def _power_warnings(key: str, power_dbm: float) -> Iterator[str]:
    lowest_dbm, highest_dbm = _USUAL_POWERS_DBM
    if power_dbm > highest_dbm:
        yield f"{key} is {power_dbm:g}, which is {10 ** (power_dbm / 10 - 3):,.0f} W; 100 mW is 20 dBm"
    elif power_dbm < lowest_dbm:
        yield f"{key} is {power_dbm:g}, which no receiver could hear; 1 mW is 0 dBm"
