"""`cbs export`: write a journal as CSV or JSON lines."""

import argparse
import sys
from pathlib import Path
from typing import get_args

from cbs.errors import InputError
from cbs.journal.reader import Journal
from cbs.report.export import TABLES, write_csv, write_json_lines
from cbs.report.output import STANDARD_OUTPUT, writing
from cbs.station.records import Kind

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


def add_source(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that name a journal and a run."""
    parser.add_argument(
        "journal", type=Path, metavar="JOURNAL", help="the journal's file, or its state_dir"
    )
    parser.add_argument(
        "--run", type=int, dest="number", metavar="N", help="only this run (default: every run)"
    )


def check_run(journal: Journal, number: int | None) -> None:
    """Refuse a run that the journal does not hold."""
    if number is None or (0 < number < 1 << 63 and next(journal.rows(run=number), None)):
        return
    first = next(journal.rows(), None)
    last = max((row.run for row in journal.rows(["start"])), default=first and first.run)
    held = f"runs {first.run} to {last}" if first else "no run"
    raise InputError(f"--run is {number}, but {journal.path} holds {held}")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add_source(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=STANDARD_OUTPUT,
        metavar="FILE",
        help="where to write (default: standard output)",
    )
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=("csv", "jsonl"),
        help="what to write (default: csv, or jsonl if FILE ends in .jsonl, .ndjson or .json)",
    )
    parser.add_argument(
        "--kind",
        type=str.lower,
        choices=dict.fromkeys([*get_args(Kind), *TABLES]),
        action="append",
        default=[],
        metavar="KIND",
        help=f"for CSV, one of {', '.join(TABLES)} (default: feedback); for JSON lines, any kind of "
        "record, and may be repeated (default: all)",
    )


def run(args: argparse.Namespace) -> int:
    """Write the records."""
    by_name = "jsonl" if args.out.suffix.lower() in _JSON_SUFFIXES else "csv"
    as_csv = (args.format or by_name) == "csv"
    kind, *others = dict.fromkeys(args.kind or ["feedback"])
    if as_csv and (others or kind not in TABLES):
        raise InputError(
            f"--kind is {' and '.join(args.kind)}; a CSV file holds one of {', '.join(TABLES)}. For "
            "several kinds, or others, use --format jsonl"
        )
    if not as_csv and (tables := set(args.kind) - set(get_args(Kind))):
        name = tables.pop()
        raise InputError(
            f"--kind is {name}, a table of CSV alone; in JSON lines, use --kind {TABLES[name].kind}"
        )
    with Journal(args.journal) as journal, writing(args.out, journal.path) as out:
        check_run(journal, args.number)
        if as_csv:
            count = write_csv(journal, kind, args.number, out)
        else:
            count = write_json_lines(journal, args.kind, args.number, out)
    if args.out != STANDARD_OUTPUT:
        print(f"Wrote {args.out}: {count:,} {'rows' if as_csv else 'lines'}.", file=sys.stderr)
    return 0
