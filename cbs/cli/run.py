"""`cbs run`: the station."""

import argparse
import json

import structlog

from cbs.cli import options
from cbs.errors import BusyError, InvariantError
from cbs.service import Notifier, Signals, set_up_logging


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    options.add_config(parser)
    parser.add_argument("--observe-only", action="store_true", help="listen, and command nothing")
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    """Run the station, and end with one JSON line of its counts."""
    signals, notifier = Signals(), Notifier()
    set_up_logging(args.log_level, args.log_json)
    from cbs.config.loading import load_station
    from cbs.config.review import station_warnings
    from cbs.daemon.main import run_station
    from cbs.daemon.status_log import summary

    config = load_station(options.config_path(args), args.observe_only)
    for warning in station_warnings(config):
        structlog.get_logger().warning(f"{config.path}: {warning}")
    try:
        status = run_station(config, signals, notifier)
    except BusyError as error:
        if not notifier.supervised:
            raise
        # Exit code 2 would stop systemd's restarts, but a port or a disk may come free.
        structlog.get_logger().error("cannot start yet", error=str(error))
        return 1
    except InvariantError as error:
        structlog.get_logger().critical("broken invariant; the SUs are silenced", error=str(error))
        return 1
    print(json.dumps(summary(status)))
    return 0
