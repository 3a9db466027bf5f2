"""Loading configuration files: the station's and the agents'."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os.path import expanduser
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from cbs.config.agent import AgentSettings
from cbs.config.bounds import SafetyBounds, derive_bounds
from cbs.config.kinds import of_kind
from cbs.config.receivers import protected_receivers
from cbs.config.station import StationSettings
from cbs.errors import InputError
from cbs.feedback import SOURCES
from cbs.feedback.iq import IqSource
from cbs.feedback.source import FeedbackSource, SourceSettings
from cbs.files import read_toml
from cbs.links import LINKS
from cbs.links.base import LinkSettings
from cbs.policy.method import METHODS, check_samples
from cbs.registry import Kind, canonical, look_up
from cbs.settings import lower_keys, validate
from hw import RECEIVERS, TRANSMITTERS
from hw.errors import SettingError
from hw.receiver import ReceiverSettings
from hw.settings import DriverSettings
from hw.transmitter import Capabilities, Channel, TransmitterSettings

M = TypeVar("M", bound=BaseModel)
_PLUGIN_KINDS: dict[str, Kind] = {
    "receiver": "sources",
    "link": "links",
    "transmitter": "transmitters",
}


@dataclass(frozen=True)
class StationConfig:
    """A station's file, checked through."""

    path: Path
    settings: StationSettings
    driver: str
    receiver: ReceiverSettings | SourceSettings
    link_name: str
    link: LinkSettings
    """As `[link]` gives it, or as shared by the `[[pu]]` tables if there are any."""
    shared_link: LinkSettings
    """The station's own decoder, which also reports the receivers that are not protected."""
    bounds: SafetyBounds
    forced_to_observe: bool = False

    def effective(self) -> dict[str, Any]:
        """Return the configuration as plain data, with its defaults."""
        data = self.settings.model_dump(mode="json")
        data["receiver"] = {"driver": self.driver, **self.receiver.model_dump(mode="json")}
        data["link"] = {"name": self.link_name, **self.link.model_dump(mode="json")}
        return data

    @property
    def radio(self) -> ReceiverSettings:
        """The receiver, for a command that needs its samples. Raises InputError if it has none."""
        if isinstance(self.receiver, SourceSettings):
            raise InputError(
                f"{self.path}: receiver.driver is {self.driver!r}, which gives no samples; expected "
                f"one of {', '.join(RECEIVERS)}"
            )
        return self.receiver

    def source(self) -> FeedbackSource:
        """Return where the feedback comes from, not yet open."""
        times_s = (self.bounds.receiver_latency_s, self.bounds.max_lag_s)
        if isinstance(self.receiver, SourceSettings):
            return self.receiver.source(self.shared_link, *times_s)
        return IqSource(self.receiver, self.shared_link, *times_s)

    def protected(self) -> dict[str, Any]:
        """Return what the gains belong to. If it changes, what was learned is void."""
        return {
            "link": self.link_name,
            "profile": getattr(self.link, "profile", None),
            "frequency_hz": self.receiver.frequency_hz,
            "emulated": self.driver == "loopback",
        }


@dataclass(frozen=True)
class AgentConfig:
    """An agent's file, checked through."""

    path: Path
    settings: AgentSettings
    driver: str
    transmitter: TransmitterSettings
    channel: Channel

    def effective(self) -> dict[str, Any]:
        """Return the configuration as plain data, with its defaults."""
        transmitter = {"driver": self.driver, **self.transmitter.model_dump(mode="json")}
        return self.settings.model_dump(mode="json") | {"transmitter": transmitter}

    @cached_property
    def capabilities(self) -> Capabilities:
        """What the files say that the radio can do. Raises InputError if it cannot serve this SU."""
        try:
            return self.transmitter.expected_capabilities(self.channel)
        except SettingError as error:
            raise InputError(f"{self.path}: transmitter: {error}") from None

    @property
    def calibration(self) -> str:
        """Changes whenever a commanded dBm may come to harm the PU differently."""
        band = f"{self.channel.offset_hz!r} {self.channel.bandwidth_hz!r}"
        return f"{band} {self.transmitter.calibration_id()}"


def load_station(path: Path, observe_only: bool = False) -> StationConfig:
    """Read and check a station's file. `observe_only` turns that key on."""
    return station_config(read_toml(path), path, observe_only)


def station_config(tables: dict[str, Any], path: Path, observe_only: bool = False) -> StationConfig:
    """Check the tables of a station's file."""
    place = f"{path}: "
    data = of_kind("a station", tables, path)
    if observe_only:
        data["observe_only"] = True
    settings = anchored(validate(StationSettings, data, place), path)
    driver, receiver = _chosen(RECEIVERS | SOURCES, settings.receiver, path, "receiver", "driver")
    _check(receiver, f"{place}receiver")
    link_name, link = _chosen(LINKS, settings.link, path, "link", "name")
    if isinstance(receiver, SourceSettings) and receiver.only_link not in ("", link_name):
        raise InputError(
            f'{place}receiver.driver is "{driver}", which needs link.name = "{receiver.only_link}"'
        )
    if not settings.observe_only:
        look_up(METHODS, settings.learner.method, f"{place}learner.method", "methods")
        if settings.learner.method == "mcmc":
            check_samples(len(settings.su), settings.learner.samples, f"{place}learner.")
    if not (settings.observe_only or receiver.live):
        raise InputError(
            f"{place}receiver.driver is a recording, which says nothing of the band as it is "
            "now; set observe_only = true, or use a live receiver"
        )
    shared_link, receivers = protected_receivers(settings, link, place)
    bounds = derive_bounds(settings, shared_link.traffic(), receivers, place)
    decoded_here = not (settings.observe_only or isinstance(receiver, SourceSettings))
    if bounds.protects == "throughput" and decoded_here and not link.traffic().shows_airtime:
        raise InputError(
            f"{place}budget.protects is 'throughput', but the {link_name} link shows neither the "
            "airtime nor the rate of a packet; expected 'packets'"
        )
    link = shared_link if settings.pu else link
    return StationConfig(
        path, settings, driver, receiver, link_name, link, shared_link, bounds, observe_only
    )


def load_agent(path: Path, check_radio: bool = True) -> AgentConfig:
    """Read and check an agent's file, and with `check_radio` the files that its radio needs."""
    return agent_config(read_toml(path), path, check_radio)


def agent_config(tables: dict[str, Any], path: Path, check_radio: bool = True) -> AgentConfig:
    """Check the tables of an agent's file."""
    place = f"{path}: "
    data = of_kind("an agent", tables, path)
    settings = anchored(validate(AgentSettings, data, place), path)
    driver, transmitter = _chosen(TRANSMITTERS, settings.transmitter, path, "transmitter", "driver")
    if check_radio:
        _check(transmitter, f"{place}transmitter")
    channel = Channel(
        settings.name, settings.offset_hz, settings.bandwidth_hz, settings.max_power_dbm
    )
    return AgentConfig(path, settings, driver, transmitter, channel)


def anchored(model: M, file: Path) -> M:
    """Return settings whose relative paths start from the folder of the file that gave them."""
    changes: dict[str, Any] = {}
    for key, value in model:
        if isinstance(value, Path):
            if "\0" in str(value):
                raise InputError(f"{file}: {key} is {str(value)!r}; expected a path")
            changes[key] = file.absolute().parent / expanduser(value)  # noqa: PTH111 (it never raises)
        elif isinstance(value, BaseModel):
            changes[key] = anchored(value, file)
    return model.model_copy(update=changes) if changes else model


def _chosen(
    table: Mapping[str, str], given: dict[str, Any], file: Path, section: str, key: str
) -> tuple[str, Any]:
    """Return the name that `key` picks from `table`, and the rest as that entry's settings."""
    place = f"{file}: {section}."
    keys = lower_keys(given, place)
    if key not in keys:
        raise InputError(f"{place}{key} is missing; expected one of {', '.join(table)}")
    name, kind = keys.pop(key), _PLUGIN_KINDS[section]
    settings = anchored(validate(look_up(table, name, place + key, kind), keys, place), file)
    return canonical(table, name, kind), settings


def _check(driver: DriverSettings, place: str) -> None:
    try:
        driver.check()
    except SettingError as error:
        raise InputError(f"{place}: {error}") from None
