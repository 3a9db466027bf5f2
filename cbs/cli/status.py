"""`cbs status`: what a running station is doing, and why."""

import argparse
import json
import sys
import time
from pathlib import Path

from rich.console import Console, RenderableType
from rich.live import Live
from rich.text import Text

from cbs.cli import options
from cbs.cli.status_view import render
from cbs.daemon.operator import NotRunningError, ask_status
from cbs.station.status import Status

EXIT_UNHEALTHY = 1
EXIT_NOT_RUNNING = 3
_WATCH_S = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.epilog = (
        "Exits 0 if healthy, 1 if silent for a reason that needs attention, and 3 if no station "
        "answers."
    )
    options.add_station(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON line")
    parser.add_argument("--watch", action="store_true", help="keep it up to date until interrupted")


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit with 1, which here means unhealthy, when a reader such as `head` leaves."""
        raise BrokenPipeError


def _look(folder: Path) -> Status | str:
    try:
        return ask_status(folder)
    except NotRunningError:
        return f"no station is running in {folder}, or it has not logged `ready` yet"
    except TimeoutError as error:
        return str(error)


def _view(status: Status | str) -> RenderableType:
    return Text(status, "red") if isinstance(status, str) else render(status)


def _line(status: Status | str) -> str:
    if isinstance(status, str):
        return json.dumps(
            {"version": 1, "state": "stopped", "reason_text": status, "healthy": False}
        )
    return status.model_dump_json()


def run(args: argparse.Namespace) -> int:
    """Show the status."""
    folder, console = options.state_dir(args), _Console(width=None if sys.stdout.isatty() else 160)
    if args.watch and console.is_terminal and not args.json:
        with Live(console=console, auto_refresh=False) as live:
            while True:
                live.update(_view(_look(folder)), refresh=True)
                time.sleep(_WATCH_S)
    while True:
        status = _look(folder)
        if args.json:
            print(_line(status), flush=True)
        else:
            console.print(_view(status))
        if not args.watch:
            return (
                EXIT_NOT_RUNNING
                if isinstance(status, str)
                else EXIT_UNHEALTHY * (not status.healthy)
            )
        time.sleep(_WATCH_S)
