"""`cbs check`: validate configuration files and compare them, and touch no radio."""

import argparse
import json
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cbs.config import review
from cbs.config.loading import AgentConfig, StationConfig, kind_of, load_agent, load_station
from cbs.control.keys import load_station_keys, read_key, read_secret
from cbs.errors import InputError
from cbs.files import read_toml
from cbs.links.stream import Stream

Checked = tuple[str, dict[str, Any], list[str]]
"""A file's summary, its settings with their defaults, and its warnings."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a station's, an agent's or the emulator's file; those given together must work together",
    )
    parser.add_argument(
        "--json", action="store_true", help="print each with its defaults filled in, the link's too"
    )


@dataclass
class _Files:
    """Those that are valid by themselves."""

    stations: list[StationConfig] = field(default_factory=list)
    agents: dict[Path, AgentConfig] = field(default_factory=dict)
    emulators: dict[Path, review.Emulator] = field(default_factory=dict)

    def check(self, path: Path) -> Checked:
        checks = {"an agent": self._agent, "the emulator": self._emulator}
        return checks.get(kind_of(read_toml(path)) or "", self._station)(path)

    def _station(self, path: Path) -> Checked:
        config = load_station(path)
        control = config.settings.control
        if rate_hz := getattr(config.receiver, "sample_rate_hz", None):
            try:
                Stream(config.link, rate_hz, live=True)
            except InputError as error:
                raise InputError(f"{path}: receiver.sample_rate_hz: {error}") from None
        if control.keys_dir and not config.bounds.observe_only:
            load_station_keys(control.keys_dir)
        self.stations.append(config)
        return _summary(config), _filled_in(config), list(review.station_warnings(config))

    def _agent(self, path: Path) -> Checked:
        config = load_agent(path)
        settings = config.settings
        if settings.control.key_file and settings.control.station_key_file:
            read_secret(settings.control.key_file)
            read_key(settings.control.station_key_file)
        warnings = list(review.agent_warnings(config, self.agents))
        self.agents[path] = config
        summary = f"the agent of {settings.name}, up to {settings.max_power_dbm:g} dBm"
        return summary, config.effective(), warnings

    def _emulator(self, path: Path) -> Checked:
        from cbs.cli.emulate import check_file

        self.emulators[path] = data = check_file(path)
        return f"an emulator of {len(data['su'])} SUs on the {data['link']} link", data, []


def _summary(config: StationConfig) -> str:
    bounds, link = config.bounds, f"the {config.link_name} link"
    if bounds.observe_only:
        return f"a station that observes {link}"
    budget = (
        f"{bounds.allowed} NACKs in {bounds.window} events, {bounds.reserve} of them in reserve"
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
    for table, pu in zip(data["pu"], bounds.pu, strict=False):
        table["protection"] = pu.protection
    return data


def run(args: argparse.Namespace) -> int:
    """Check every file, and report all that is wrong."""
    files, problems = _Files(), []
    for path in args.files:
        try:
            summary, data, warnings = files.check(path)
        except InputError as error:
            problems.append(str(error))
            continue
        print(json.dumps(data) if args.json else f"{path}: OK: {summary}", flush=True)
        for warning in warnings:
            print(f"{path}: warning: {warning}", file=sys.stderr)
    problems += review.disagreements(files.stations, files.agents, files.emulators)
    if problems:
        raise InputError("\n".join(problems))
    return 0
