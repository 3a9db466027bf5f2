"""What is valid in each file by itself, and yet would fail later or is hardly meant."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

import zmq

from cbs.config.loading import AgentConfig, StationConfig
from cbs.control import keys
from cbs.control.address import is_loopback
from cbs.errors import suggest
from cbs.policy.budget import smallest_window

_USUAL_POWERS_DBM = (-90.0, 47.0)
"""From the noise of a receiver to the power of a macro cell."""
_EMULATED = "loopback"

Emulator = Mapping[str, Any]
"""The emulator's settings, as plain data."""


def station_warnings(station: StationConfig) -> Iterator[str]:
    bounds, settings = station.bounds, station.settings
    if bounds.observe_only:
        return
    if 2 * bounds.reserve > bounds.allowed:
        roomy = smallest_window(bounds.protection, 3 * bounds.reserve + 1)
        yield (
            f"the reserve takes {bounds.reserve / bounds.allowed:.0%} of the budget, so the SUs "
            f"will often be silent; raise budget.window to {roomy}, or lower "
            "budget.max_feedback_rate_hz to the PU's true rate"
        )
    for number, su in enumerate(settings.su, 1):
        yield from _power_warnings(f"su[{number}].max_power_dbm", su.max_power_dbm)
    if settings.control.keys_dir:
        allowed = keys.allowed_keys(settings.control.keys_dir).values()
        if keyless := [su.name for su in settings.su if su.name not in allowed]:
            yield f"no key is allowed for {', '.join(keyless)}; run: cbs keys create"


def agent_warnings(agent: AgentConfig, others: Mapping[Path, AgentConfig]) -> Iterator[str]:
    settings = agent.settings
    yield from _power_warnings("max_power_dbm", settings.max_power_dbm)
    for path, other in others.items():
        if other.settings.name == settings.name:
            yield f"name is {settings.name!r}, as in {path}; only one of the two can run at a time"


def _power_warnings(key: str, power_dbm: float) -> Iterator[str]:
    lowest_dbm, highest_dbm = _USUAL_POWERS_DBM
    if power_dbm > highest_dbm:
        yield f"{key} is {power_dbm:g}, which is {10 ** (power_dbm / 10 - 3):,.0f} W; 100 mW is 20 dBm"
    elif power_dbm < lowest_dbm:
        yield f"{key} is {power_dbm:g}, which no receiver could hear; 1 mW is 0 dBm"


def disagreements(
    stations: list[StationConfig],
    agents: Mapping[Path, AgentConfig],
    emulators: Mapping[Path, Emulator],
) -> Iterator[str]:
    """Yield what keeps these files from working together.

    Of several stations or emulators, a file is held against the one that it suits best.
    """

    def fewest(options: Iterator[Iterator[str]]) -> list[str]:
        return min(map(list, options), key=len, default=[])

    commanding = [station for station in stations if not station.bounds.observe_only]
    for path, agent in agents.items():
        problems = fewest(_with_station(agent, station) for station in commanding)
        if agent.driver == _EMULATED:
            problems += fewest(_with_emulator(agent, *each) for each in emulators.items())
        yield from (f"{path}: {problem}" for problem in problems)
    for station in stations:
        if station.driver == _EMULATED:
            problems = fewest(_emulated_by(station, *each) for each in emulators.items())
            yield from (f"{station.path}: {problem}" for problem in problems)
    if not commanding:
        for (path, agent), (other_path, other) in combinations(agents.items(), 2):
            key = _public_key(agent)
            if key and key == _public_key(other) and agent.settings.name != other.settings.name:
                yield f"{other_path}: control.key_file holds the key of {path} too; each needs its own"


def _public_key(agent: AgentConfig) -> str | None:
    path = agent.settings.control.key_file
    return zmq.curve_public(keys.read_secret(path)).decode() if path else None


def _with_station(agent: AgentConfig, station: StationConfig) -> Iterator[str]:
    name, connect = agent.settings.name, agent.settings.control.connect
    bind, names = station.settings.control.bind, [su.name for su in station.settings.su]
    if name not in names:
        yield f"name is {name!r}, which has no [[su]] table in {station.path}; {suggest(name, names)}"
    if connect.rpartition(":")[2] != bind.rpartition(":")[2]:
        yield f"control.connect is {connect!r}, but {station.path} binds another port, {bind!r}"
    elif is_loopback(bind) and not is_loopback(connect):
        yield f"control.connect is {connect!r}, but {station.path} binds loopback alone, {bind!r}"
    yield from _keys_against(agent, station)


def _keys_against(agent: AgentConfig, station: StationConfig) -> Iterator[str]:
    name, control, folder = (
        agent.settings.name,
        agent.settings.control,
        station.settings.control.keys_dir,
    )
    if not (folder and control.station_key_file):
        if folder:
            yield f"has no keys, but {station.path} asks for them; set control.key_file"
        elif control.station_key_file:
            yield f"has keys, but {station.path} uses none; set control.keys_dir there"
        return
    theirs = keys.load_station_keys(folder)
    if (owner := theirs.allowed.get(_public_key(agent) or "")) != name:
        whose = f"the key of {owner}" if owner else f"a key that {folder / 'allowed'} does not hold"
        yield f"control.key_file is {whose}; expected {name}.key, from `cbs keys create {name}`"
    if keys.read_key(control.station_key_file) != zmq.curve_public(theirs.secret):
        yield f"control.station_key_file is not the key of {station.path}; copy {folder / 'station.pub'}"


def _with_emulator(agent: AgentConfig, path: Path, emulator: Emulator) -> Iterator[str]:
    if (port := agent.effective()["transmitter"]["port"]) != emulator["port"]:
        yield f"transmitter.port is {port}, but the port in {path} is {emulator['port']}"
    if agent.settings.name not in [su["name"] for su in emulator["su"]]:
        yield f"name is {agent.settings.name!r}, which has no [[su]] table in {path}"


def _emulated_by(station: StationConfig, path: Path, emulator: Emulator) -> Iterator[str]:
    if (port := station.effective()["receiver"]["port"]) != emulator["port"]:
        yield f"receiver.port is {port}, but the port in {path} is {emulator['port']}"
    if station.link_name != emulator["link"]:
        yield f"link.name is {station.link_name!r}, but the link in {path} is {emulator['link']!r}"
