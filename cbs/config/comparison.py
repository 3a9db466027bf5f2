"""What keeps files that are each valid from working together."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import zmq

from cbs.config.endpoints import Endpoint
from cbs.config.loading import AgentConfig, StationConfig
from cbs.config.review import too_weak_for
from cbs.control import keys
from cbs.control.address import is_loopback
from cbs.errors import suggest

_EMULATED = "loopback"
_BOUNDING_KEYS = ("max_payload_bytes", "ack_timeout_s")
"""The station hears the emulator with other values of these keys than the emulator's own."""
_OVERLAP_SHARE = 0.01
"""Sub-bands whose edges were rounded may overlap by this share of the narrower."""


class Remark(NamedTuple):
    """Something about one file, when it is held against another."""

    path: Path
    text: str
    fails: bool = True
    """If not, it is a warning."""


def compare(
    stations: Sequence[StationConfig],
    agents: Sequence[AgentConfig],
    emulators: Sequence[StationConfig],
) -> Iterator[Remark]:
    """Yield every remark. An emulator is given as the station that suits it, under its own path.

    Of several stations or emulators, a file is held against the one that it suits best.
    """
    commanding = [station for station in stations if not station.bounds.observe_only]
    for agent in agents:
        yield from _fewest(_with_station(agent, station) for station in commanding)
        if agent.driver == _EMULATED:
            yield from _fewest(_with_emulator(agent, emulator) for emulator in emulators)
    for station in stations:
        if station.driver == _EMULATED:
            yield from _fewest(_emulated_by(station, emulator) for emulator in emulators)
    # A station's allow-list tells better whose a key is.
    owners = {} if commanding else {agent.path: _public_key(agent) for agent in agents}
    for first, second in combinations(agents, 2):
        yield from _with_agent(second, first, owners)


def _fewest(options: Iterable[Iterator[Remark]]) -> list[Remark]:
    return min(
        map(list, options),
        key=lambda remarks: (sum(remark.fails for remark in remarks), len(remarks)),
        default=[],
    )


def _with_agent(
    agent: AgentConfig, other: AgentConfig, public_keys: Mapping[Path, str | None]
) -> Iterator[Remark]:
    path, ours, theirs = agent.path, agent.channel, other.channel
    if ours.name == theirs.name:
        text = f"name is {ours.name!r}, as in {other.path}; only one of the two can run at a time"
        yield Remark(path, text, fails=False)
        return
    if (key := public_keys.get(path)) and key == public_keys[other.path]:
        yield Remark(
            path, f"control.key_file holds the key of {other.path} too; each needs its own"
        )
    apart_hz = abs(_centre_hz(agent) - _centre_hz(other))
    overlap_hz = (ours.bandwidth_hz + theirs.bandwidth_hz) / 2 - apart_hz
    if overlap_hz > _OVERLAP_SHARE * min(ours.bandwidth_hz, theirs.bandwidth_hz):
        text = f"its sub-band overlaps that of {other.path}, so the two SUs may disturb each other"
        yield Remark(path, f"{text}; change offset_hz or bandwidth_hz", fails=False)


def _centre_hz(agent: AgentConfig) -> float:
    return agent.channel.offset_hz + (getattr(agent.transmitter, "frequency_hz", None) or 0.0)


def _with_station(agent: AgentConfig, station: StationConfig) -> Iterator[Remark]:
    path, name = agent.path, agent.settings.name
    sus = {su.name: su for su in station.settings.su}
    if (su := sus.get(name)) is None:
        unlisted = f"name is {name!r}, which has no [[su]] table in {station.path}"
        yield Remark(path, f"{unlisted}; {suggest(name, sus)}")
    else:
        if su.dead_man and not agent.capabilities.dead_man:
            yield Remark(
                path,
                "transmitter.dead_man is false, so the station would refuse this agent; set "
                f"dead_man = false in its [[su]] table in {station.path} too",
            )
        for text in too_weak_for(agent, f"max_power_dbm in {station.path}", su.max_power_dbm):
            yield Remark(path, text, fails=False)
    yield from _address_against(agent, station)
    yield from (Remark(path, text) for text in _keys_against(agent, station))


def _address_against(agent: AgentConfig, station: StationConfig) -> Iterator[Remark]:
    connect, bind = agent.settings.control.connect, station.settings.control.bind
    ours, theirs = Endpoint.of(connect), Endpoint.of(bind)
    but = f"control.connect is {connect!r}, but {station.path} binds"
    if ours.port != theirs.port:
        yield Remark(agent.path, f"{but} another port, {bind!r}")
    elif is_loopback(bind) and not is_loopback(connect):
        yield Remark(agent.path, f"{but} loopback alone, {bind!r}")
    elif is_loopback(connect) and ours.host != theirs.host and not theirs.on_every_interface:
        # This works through a tunnel, or if the station names its interface in another way.
        yield Remark(agent.path, f"{but} another address, {bind!r}", fails=False)


def _public_key(agent: AgentConfig) -> str | None:
    path = agent.settings.control.key_file
    return zmq.curve_public(keys.read_secret(path)).decode() if path else None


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


def _with_emulator(agent: AgentConfig, emulator: StationConfig) -> Iterator[Remark]:
    path, channel, radio = agent.path, agent.channel, emulator.receiver.model_dump()
    if (port := agent.transmitter.model_dump()["port"]) != radio["port"]:
        yield Remark(
            path, f"transmitter.port is {port}, but the port in {emulator.path} is {radio['port']}"
        )
    if channel.name not in [su.name for su in emulator.settings.su]:
        yield Remark(
            path, f"name is {channel.name!r}, which has no [[su]] table in {emulator.path}"
        )
    if abs(channel.offset_hz) + channel.bandwidth_hz / 2 > (edge_hz := radio["sample_rate_hz"] / 2):
        yield Remark(
            path,
            f"offset_hz and bandwidth_hz reach outside the ±{edge_hz:.10g} Hz of {emulator.path}",
        )


def _emulated_by(station: StationConfig, emulator: StationConfig) -> Iterator[Remark]:
    ours, theirs = station.effective(), emulator.effective()
    needed = [("receiver", "port"), ("link", "name")]
    if station.link_name == emulator.link_name:
        free = (*_BOUNDING_KEYS, *station.link.receiver_keys)
        link_keys = [key for key in theirs["link"] if key not in free]
        given = station.link.model_fields_set | emulator.link.model_fields_set
        needed += [("receiver", "sample_rate_hz"), *(("link", k) for k in link_keys if k in given)]
        yield from _receivers_against(station, emulator)
    for table, key in needed:
        if ours[table][key] != theirs[table][key]:
            yield Remark(
                station.path,
                f"{table}.{key} is {ours[table][key]!r}, but {emulator.path} needs "
                f"{theirs[table][key]!r}",
                # The link's other keys have uses that hear the emulator all the same.
                fails=table == "receiver" or key in ("name", "profile"),
            )
    rate_hz, true_hz = (each.bounds.max_feedback_rate_hz for each in (station, emulator))
    if rate_hz < true_hz and not station.bounds.observe_only:
        yield Remark(
            station.path,
            f"budget.max_feedback_rate_hz is {rate_hz:g}, but {emulator.path} sends up to "
            f"{true_hz:g} packets a second, so the budget may be exceeded",
            fails=False,
        )


def _receivers_against(station: StationConfig, emulator: StationConfig) -> Iterator[Remark]:
    addresses = [pu.address for pu in emulator.bounds.pu]
    for pu in station.bounds.pu:
        if pu.address and all(addresses) and pu.address not in addresses:
            text = f"the receiver {pu.address} is none of those in {emulator.path}"
            yield Remark(station.path, f"{text}; {suggest(pu.address, addresses)}")
