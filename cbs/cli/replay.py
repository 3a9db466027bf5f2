"""`cbs replay`: reproduce a run's decisions from its journal."""

import argparse
import json
from dataclasses import asdict

from cbs.cli import options
from cbs.errors import InputError
from cbs.journal.reader import Journal
from cbs.journal.replay import replay


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.epilog = "Exits 1 if any decision comes out differently."
    options.add_journal(parser)
    parser.add_argument(
        "--run", type=int, dest="number", metavar="N", help="only this run (default: every run)"
    )
    parser.add_argument(
        "--method", default="", metavar="MODULE:CLASS", help="a plug-in that may be imported"
    )
    parser.add_argument("--json", action="store_true", help="print a JSON line per run")


def run(args: argparse.Namespace) -> int:
    """Replay, and say whether every decision came out the same."""
    with Journal(args.journal) as journal:
        outcomes = replay(journal, args.number, args.method)
    if not outcomes:
        which = "no run" if args.number is None else f"no run {args.number}"
        raise InputError(f"{journal.path}: holds {which} that made decisions; see `cbs export`")
    for outcome in outcomes:
        verdict = f"{outcome.differing} differ, first at {outcome.first_difference}"
        print(
            json.dumps(asdict(outcome))
            if args.json
            else f"run {outcome.run}: {outcome.events} packets, {outcome.decisions} decisions; "
            + (verdict if outcome.differing else "all reproduced")
        )
    return int(any(outcome.differing for outcome in outcomes))
