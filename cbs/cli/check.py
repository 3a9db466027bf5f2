"""`cbs check`: validate configuration files, and touch no radio."""

import argparse
import json
from pathlib import Path
from typing import Any

from cbs.config.loading import kind_of, load_agent, load_station
from cbs.control.keys import load_station_keys, read_key, read_secret
from cbs.errors import InputError
from cbs.files import read_toml
from cbs.links.stream import Stream


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="any of `cbs init`'s files"
    )
    parser.add_argument(
        "--json", action="store_true", help="print each with its defaults filled in"
    )


def _check_station(path: Path) -> tuple[str, dict[str, Any]]:
    config = load_station(path)
    rules, control = config.bounds, config.settings.control
    if rate_hz := getattr(config.receiver, "sample_rate_hz", None):
        try:
            Stream(config.link, rate_hz, live=True)
        except InputError as error:
            raise InputError(f"{path}: receiver.sample_rate_hz: {error}") from None
    if rules.observe_only:
        return f"a station that observes the {config.link_name} link", config.effective()
    if control.keys_dir:
        load_station_keys(control.keys_dir)
    budget = f"{rules.allowed} NACKs in {rules.window} events, {rules.reserve} of them in reserve"
    if slot_s := rules.slot_s:
        budget = (
            f"{rules.allowed * slot_s:.3g} s of throughput in {rules.window * slot_s:.3g} s of "
            f"traffic, {rules.reserve * slot_s:.3g} s of it in reserve"
        )
    summary = f"a station for {len(config.settings.su)} SUs on the {config.link_name} link"
    return f"{summary}; {budget}", config.effective()


def _check_agent(path: Path) -> tuple[str, dict[str, Any]]:
    config = load_agent(path)
    settings = config.settings
    if settings.control.key_file and settings.control.station_key_file:
        read_secret(settings.control.key_file)
        read_key(settings.control.station_key_file)
    summary = f"the agent of {settings.name}, up to {settings.max_power_dbm:g} dBm"
    return summary, config.effective()


def _check_emulator(path: Path) -> tuple[str, dict[str, Any]]:
    from cbs.cli.emulate import check_file

    data = check_file(path)
    return f"an emulator of {len(data['su'])} SUs on the {data['link']} link", data


def _check(path: Path) -> tuple[str, dict[str, Any]]:
    checks = {"an agent": _check_agent, "the emulator": _check_emulator}
    return checks.get(kind_of(read_toml(path)) or "", _check_station)(path)


def run(args: argparse.Namespace) -> int:
    """Check every file, and report all that are wrong."""
    problems = []
    for path in args.files:
        try:
            summary, data = _check(path)
        except InputError as error:
            problems.append(str(error))
        else:
            print(json.dumps(data) if args.json else f"{path}: OK: {summary}")
    if problems:
        raise InputError("\n".join(problems))
    return 0
