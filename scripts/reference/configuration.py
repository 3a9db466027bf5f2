"""docs/configuration.md: every key of every file."""

from collections.abc import Collection, Iterator, Mapping
from inspect import getdoc
from pkgutil import resolve_name
from typing import get_origin

from pydantic import BaseModel

from cbs.config.agent import AgentSettings
from cbs.config.bounds import derive_bounds
from cbs.config.station import PuSettings, StationSettings
from cbs.emulator.scenario import Scenario
from cbs.feedback import SOURCES
from cbs.links import LINKS
from cbs.links.base import LinkSettings
from cbs.links.fsk.profiles import PROFILES
from cbs.sim.experiment import Experiment
from hw import RECEIVERS, TRANSMITTERS
from hw.receiver import ReceiverSettings
from hw.soapy.power_table import PowerTable
from hw.transmitter import TransmitterSettings
from scripts.reference.keys import Key, inner_model, keys_of
from scripts.reference.markdown import code_list, document, link, table

_HEADINGS = ("Key", "Default", "Range", "Meaning")
_INTRODUCTION = (
    "Files are TOML. `cbs init DIR` writes a working set, and `cbs check FILE...` tests them. "
    "[The README](../README.md) defines the terms."
)


def page() -> str:
    """Return the page's text."""
    return document(
        "Configuration",
        [
            _INTRODUCTION,
            "## The station",
            *_file(StationSettings, elsewhere=("receiver", "link", "pu")),
            *_protected_receivers(),
            "## An agent",
            *_file(AgentSettings, elsewhere=("transmitter",)),
            *_plugged_in(),
            "## Defaults by link",
            *_defaults_by_link(),
            "## A power table",
            *_file(PowerTable),
            "## The emulator",
            *_file(Scenario),
            "## An experiment",
            "These are the keys of the file of `cbs simulate`. Each is a flag too: `own_loss` is "
            "`--own-loss`.",
            *_file(Experiment),
        ],
    )


def _file(model: type[BaseModel], elsewhere: Collection[str] = ()) -> Iterator[str]:
    """Yield a file's keys, and then those of each kind of table that it holds several of."""
    rows: list[Key] = []
    lists: list[str] = []
    for name, key in keys_of(model).items():
        field = model.model_fields[name]
        if name in elsewhere:
            continue
        if (inner := inner_model(field)) is None:
            rows.append(key)
        elif get_origin(field.annotation) is None:
            rows += [k._replace(name=f"`{name}.{own}`") for own, k in keys_of(inner).items()]
        else:
            lists += [f"### `[[{name}]]`", key.meaning, *_file(inner)]
    yield table(_HEADINGS, rows)
    yield from lists


def _protected_receivers() -> Iterator[str]:
    overrides = dict.fromkeys(
        k for path in LINKS.values() for k in resolve_name(path).receiver_keys
    )
    yield "### `[[pu]]`"
    yield (
        f"{keys_of(StationSettings)['pu'].meaning} A table also takes the link's keys "
        f"that tell receivers apart: {code_list(overrides)}."
    )
    yield from _file(PuSettings)


def _plugged_in() -> Iterator[str]:
    """Yield the keys of every driver and link. Those that several share are listed once."""
    listed_under: dict[Key, str] = {}
    families: list[tuple[str, str, str, Mapping[str, str], type[BaseModel]]] = [
        ("the station's", "receiver", "driver", RECEIVERS | SOURCES, ReceiverSettings),
        ("the station's", "link", "name", LINKS, LinkSettings),
        ("an agent's", "transmitter", "driver", TRANSMITTERS, TransmitterSettings),
    ]
    for whose, section, chooser, members, base in families:
        common = list(keys_of(base).values())
        yield f"## `[{section}]`"
        yield (
            f"In {whose} file. `{chooser}` is {code_list(members)} or a plug-in."
            + (" Each takes:" if common else "")
        )
        yield table(_HEADINGS, common)
        for name, path in members.items():
            model, heading = resolve_name(path), f"`{name}` {section}"
            keys = [key for key in keys_of(model).values() if key not in common]
            yield f"### {heading}"
            yield (getdoc(model) or "").partition("\n")[0] + _listed_before(keys, listed_under)
            yield table(_HEADINGS, [key for key in keys if key not in listed_under])
            listed_under = dict.fromkeys(keys, heading) | listed_under


def _listed_before(keys: list[Key], listed_under: Mapping[Key, str]) -> str:
    names: dict[str, list[str]] = {}
    for key in filter(listed_under.__contains__, keys):
        names.setdefault(listed_under[key], []).append(key.name)
    return "".join(f" It takes {', '.join(names[h])} as the {link(h)} does." for h in names)


def _defaults_by_link() -> Iterator[str]:
    yield (
        "These hold with every other key at its default, and up to 20 SUs. `cbs check --json` gives "
        "them for your own file."
    )
    variants = {"fsk": [{"profile": name} for name in PROFILES]}
    rows = []
    for name, path in LINKS.items():
        for keys in variants.get(name, [{}]):
            label = " ".join(f"`{word}`" for word in (name, *keys.values()))
            rows.append([label, *_bounds(resolve_name(path)(**keys))])
    yield table(("Link", "`max_feedback_rate_hz`", "`window`", "Reserve", "`deaf_after_s`"), rows)
    fsk = resolve_name(LINKS["fsk"])
    defaults = {name: fsk(profile=name).derived_defaults() for name in PROFILES}
    yield table(
        ("`fsk` profile", *(f"`{key}`" for key in defaults["generic"])),
        [[f"`{name}`", *map(str, values.values())] for name, values in defaults.items()],
    )


def _bounds(settings: LinkSettings) -> list[str]:
    su = {"name": "su1", "max_power_dbm": 0}
    station = StationSettings.model_validate({"receiver": {}, "link": {}, "su": [su]})
    bounds = derive_bounds(station, settings.traffic(), [(PuSettings(name="pu"), "", "")])
    figures = (bounds.max_feedback_rate_hz, bounds.window, bounds.reserve, bounds.deaf_after_s)
    return [f"{round(figure, 2):g}" for figure in figures]
