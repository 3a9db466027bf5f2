"""`cbs emulate`: the primary user and the radio channel, for the `loopback` drivers."""

import argparse
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import structlog

from cbs.cli import options
from cbs.service import Signals, set_up_logging

if TYPE_CHECKING:
    from cbs.config.loading import StationConfig

_LINE_S = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="the emulator's file (default: five SUs on fsk)"
    )
    parser.add_argument(
        "--seconds",
        type=options.seconds,
        default=math.inf,
        metavar="S",
        help="how long to run (default: until stopped)",
    )
    parser.add_argument(
        "--json",
        action="store_true",
        help="print the counts and true limits ten times a second, not only at the end",
    )


def check_file(tables: dict[str, Any], path: Path) -> tuple[dict[str, Any], "StationConfig"]:
    """Return the file's settings with their defaults, and the station that suits it."""
    from cbs.config.loading import station_config
    from cbs.emulator.scenario import scenario_of
    from cbs.emulator.tables import station_tables

    scenario = scenario_of(tables, path)
    suiting = station_tables(scenario)
    data = scenario.model_dump(mode="json") | {"window": suiting["budget"]["window"]}
    # The emulator's own protection and window only score a run, and need not suit any station.
    suiting["budget"] |= {"protection": 0.5, "window": None}
    return data, station_config(suiting, path, observe_only=True)


def run(args: argparse.Namespace) -> int:
    """Emulate until stopped, and end with one JSON line of the truth."""
    signals = Signals()
    set_up_logging()
    from cbs.emulator.realtime import RealTimeEmulator
    from cbs.emulator.scenario import Scenario, load_scenario

    scenario = load_scenario(args.config) if args.config else Scenario()
    with RealTimeEmulator(scenario) as emulator:
        limits_dbm = emulator.truth()["true_limits_dbm"]
        structlog.get_logger().info("emulating", port=scenario.port, true_limits_dbm=limits_dbm)
        signals.polled, printed_s = True, -math.inf
        while not signals.stop and emulator.seconds < args.seconds:
            emulator.step()
            if args.json and emulator.seconds - printed_s >= _LINE_S:
                printed_s = emulator.seconds
                print(json.dumps(emulator.truth()), flush=True)
        print(json.dumps(emulator.truth()))
    return 0
