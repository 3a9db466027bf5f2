"""`cbs check`: validate configuration files and compare them, and touch no radio."""

import argparse
import json
import sys
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cbs.config import review
from cbs.config.comparison import compare
from cbs.config.kinds import kind_of
from cbs.config.loading import AgentConfig, StationConfig, agent_config, station_config
from cbs.control.keys import load_station_keys, read_key, read_secret
from cbs.errors import InputError
from cbs.files import read_toml
from hw.errors import SettingError
from hw.soapy.power_table import read_table

Tables = dict[str, Any]
Checked = tuple[str, Tables, list[str]]
"""A file's summary, its settings with their defaults, and its warnings."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="any TOML file that cbs reads; those given together must work together",
    )
    parser.add_argument(
        "--json", action="store_true", help="print each with its defaults filled in, the link's too"
    )


@dataclass
class _Files:
    """Those that are valid by themselves."""

    stations: list[StationConfig] = field(default_factory=list)
    agents: list[AgentConfig] = field(default_factory=list)
    emulators: list[StationConfig] = field(default_factory=list)

    def check(self, path: Path) -> Checked:
        tables = read_toml(path)
        checks = {
            "a station": self._station,
            "an agent": self._agent,
            "the emulator": self._emulator,
            "an experiment": _experiment,
            "a calibration": _power_table,
        }
        unclear = "the emulator" if "seed" in map(str.lower, tables) else "a station"
        return checks[kind_of(tables) or unclear](tables, path)

    def _station(self, tables: Tables, path: Path) -> Checked:
        config = station_config(tables, path)
        if problems := [f"{path}: {problem}" for problem in review.station_problems(config)]:
            raise InputError("\n".join(problems))
        control = config.settings.control
        if control.keys_dir and not config.bounds.observe_only:
            load_station_keys(control.keys_dir)
        self.stations.append(config)
        return _summary(config), _filled_in(config), list(review.station_warnings(config))

    def _agent(self, tables: Tables, path: Path) -> Checked:
        config = agent_config(tables, path)
        settings = config.settings
        if settings.control.key_file and settings.control.station_key_file:
            read_secret(settings.control.key_file)
            read_key(settings.control.station_key_file)
        warnings = list(review.agent_warnings(config))
        self.agents.append(config)
        summary = f"the agent of {settings.name}, up to {settings.max_power_dbm:g} dBm"
        return summary, config.effective(), warnings

    def _emulator(self, tables: Tables, path: Path) -> Checked:
        from cbs.cli.emulate import check_file

        data, station = check_file(tables, path)
        self.emulators.append(station)
        return f"an emulator of {len(data['su'])} SUs on the {data['link']} link", data, []


def _experiment(tables: Tables, path: Path) -> Checked:
    from cbs.cli.simulate import check_file

    data = check_file(tables, path)
    return f"an experiment on {', '.join(data['methods'])}", data, []


def _power_table(_: Tables, path: Path) -> Checked:
    table = read_table(path)
    powers = f"{table.weakest.power_dbm:g} to {table.strongest.power_dbm:g} dBm"
    return f"a power table from {powers}", table.model_dump(mode="json"), []


def _summary(config: StationConfig) -> str:
    bounds, link = config.bounds, f"the {config.link_name} link"
    if bounds.observe_only:
        return f"a station that observes {link}"
    budget = (
        f"{bounds.allowed} NACKs in {bounds.window} packets, {bounds.reserve} of them in reserve"
    )
    if slot_s := bounds.slot_s:
        budget = (
            f"{bounds.allowed * slot_s:.3g} s of throughput in {bounds.window * slot_s:.3g} s of "
            f"traffic, {bounds.reserve * slot_s:.3g} s of it in reserve"
        )
    return f"a station for {len(config.settings.su)} SUs on {link}; {budget}"


def _filled_in(config: StationConfig) -> dict[str, Any]:
    """Return the settings, with the defaults that follow from the link and from other keys."""
    data, bounds = config.effective(), config.bounds
    data["link"] |= config.link.derived_defaults()
    data["budget"] |= {"window": bounds.window, "max_feedback_rate_hz": bounds.max_feedback_rate_hz}
    data["timing"] |= {
        "command_latency_s": bounds.command_latency_s,
        "deaf_after_s": bounds.deaf_after_s,
    }
    data["learner"]["horizon"] = config.settings.learner.horizon or 20 * len(data["su"]) or None
    if data["web"]["enabled"] is None:
        data["web"]["enabled"] = find_spec("aiohttp") is not None
    for table, pu in zip(data["pu"], bounds.pu, strict=False):
        table["protection"] = pu.protection
    return data


def run(args: argparse.Namespace) -> int:
    """Check every file, and report all that is wrong."""
    files, problems = _Files(), []
    for path in dict.fromkeys(args.files):
        try:
            summary, data, warnings = files.check(path)
        except (InputError, SettingError) as error:
            problems.append(str(error))
            continue
        print(json.dumps(data) if args.json else f"{path}: OK: {summary}", flush=True)
        for warning in warnings:
            print(f"{path}: warning: {warning}", file=sys.stderr)
    for path, text, fails in compare(files.stations, files.agents, files.emulators):
        if fails:
            problems.append(f"{path}: {text}")
        else:
            print(f"{path}: warning: {text}", file=sys.stderr)
    if problems:
        raise InputError("\n".join(problems))
    return 0
