"""`cbs demo`: the whole loop on one machine, with no radio."""

import argparse
import json
import signal
import sys
import tempfile
from contextlib import ExitStack, closing, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from cbs.cli import options
from cbs.cli.status_view import render
from cbs.emulator import demo
from cbs.emulator.primaries import PRIMARIES
from cbs.emulator.scenario import Scenario
from cbs.emulator.testbed import free_ports
from cbs.errors import InputError, missing_extra
from cbs.policy.arguments import MAX_RECEIVERS
from cbs.policy.method import METHODS
from cbs.registry import canonical, look_up
from cbs.settings import validate

_PROGRESS_S = 5.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    kinds = ", ".join(f"{kind} ({text})" for kind, text in demo.TRAFFIC.items()).replace("%", "%%")
    parser.add_argument(
        "--seconds",
        type=options.seconds,
        default=60.0,
        metavar="S",
        help="how long to run, on the wall clock; Ctrl-C ends it early (default: %(default)g)",
    )
    parser.add_argument(
        "--link",
        type=str.lower,
        choices=PRIMARIES,
        default="fsk",
        help="the PU's link; all but fsk run in one process, slower than real time "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--method",
        default="track",
        metavar="NAME",
        help=f"how to learn: {', '.join(METHODS)} or a plug-in (default: %(default)s)",
    )
    parser.add_argument(
        "--traffic",
        type=str.lower,
        choices=demo.TRAFFIC,
        action="append",
        default=[],
        metavar="KIND",
        help=f"{kinds}; times are for fsk; may be repeated (default: everyone sends steadily)",
    )
    parser.add_argument(
        "--receivers",
        type=int,
        default=1,
        metavar="K",
        help=f"how many receivers the PU serves in turn, up to {MAX_RECEIVERS}; the SUs wait for a "
        "window of each one's packets (default: %(default)s)",
    )
    parser.add_argument(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="draws the true limits and the traffic (default: %(default)s)",
    )
    parser.add_argument(
        "--port", type=int, metavar="N", help="the dashboard's port (default: a free one)"
    )
    parser.add_argument(
        "--dir",
        type=Path,
        help="keep the files and the journal here; on fsk, `cbs status` and `cbs mute` work on "
        "it too (default: a temporary folder)",
    )
    parser.add_argument(
        "--json", action="store_true", help="show no view, and end with a JSON line"
    )


def _web_bind(port: int | None) -> str | None:
    if find_spec("aiohttp") is None:
        if port is not None:
            raise missing_extra("the dashboard", "web")
        return None
    if port is not None and not 1 <= port <= 65535:
        raise InputError(f"--port is {port}; expected 1 to 65535")
    return f"127.0.0.1:{port or free_ports(1)[0]}"


def _folder(args: argparse.Namespace, stack: ExitStack) -> Path:
    if args.dir is None:
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cbs-demo-")))
    if args.dir.exists() and (not args.dir.is_dir() or any(args.dir.iterdir())):
        raise InputError(
            f"--dir is {str(args.dir)!r}, which is in use; expected a new or empty folder"
        )
    args.dir.mkdir(parents=True, exist_ok=True)
    return Path(args.dir)


def _view(moment: demo.Moment, seconds: float) -> RenderableType:
    truth = moment.truth
    worst, budget = truth["worst_window_nacks"], truth["window_budget"]
    verdict = (
        f"{moment.elapsed_s:.0f} of {seconds:g} s. At the PU: {truth['nacks']} of {truth['packets']} "
        f"packets lost. Budget {'kept' if worst <= budget else 'exceeded'}: the worst window held "
        f"{worst} losses, of {budget} allowed."
    )
    return Group(render(moment.status, truth["true_limits_dbm"]), "", Text(verdict))


def run(args: argparse.Namespace) -> int:
    """Run the demonstration. An interrupt ends it early, with its result."""
    look_up(METHODS, args.method, "--method", "methods")
    if not 1 <= args.receivers <= MAX_RECEIVERS:
        raise InputError(f"--receivers is {args.receivers}; expected 1 to {MAX_RECEIVERS}")
    if args.receivers > 1 and canonical(METHODS, args.method, "methods") != "track":
        raise InputError(
            f"--method is {args.method!r}, which protects one receiver only; expected 'track' for "
            f"--receivers {args.receivers}"
        )
    plain = validate(Scenario, {"link": args.link, "seed": args.seed}, "--")
    scenario = demo.with_traffic(plain, args.traffic, args.receivers)
    web_bind, console = _web_bind(args.port), Console()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    truths: list[dict[str, Any]] = []
    last, told_s = None, -_PROGRESS_S
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        folder = _folder(args, stack)
        print("Starting; the first run also compiles its inner loops.", file=sys.stderr)
        hint = f"http://{web_bind}/" if web_bind else "none; it needs the 'web' extra"
        print(f"Dashboard: {hint}", file=sys.stderr, flush=True)
        play = demo.in_real_time if args.link == "fsk" else demo.in_lockstep
        moments = play(folder, scenario, args.method, web_bind, args.seconds)
        stack.enter_context(closing(moments))
        live = None if args.json else stack.enter_context(Live(console=console, auto_refresh=False))
        for last in moments:
            truths.append(last.truth)
            if live:
                live.update(_view(last, args.seconds), refresh=True)
            if not (live and console.is_terminal) and last.elapsed_s - told_s >= _PROGRESS_S:
                told_s, status = last.elapsed_s, last.status
                print(
                    f"{told_s:3.0f} s: {status.reason_text or status.state}, {status.probes} probes",
                    file=sys.stderr,
                )
    if last is None:
        raise KeyboardInterrupt
    result = demo.outcome(truths, last.status)
    share = f"{result['oracle_share']:.0%} of the throughput that knowing the true limits allows"
    print(json.dumps(result) if args.json else f"\nIn the last third, the SUs had {share}.")
    return 0
