"""`cbs export`: write a journal as CSV or JSON lines."""

import argparse
import sys
import time
from pathlib import Path
from typing import get_args

from cbs.cli import options
from cbs.errors import InputError
from cbs.journal.blocks import Selection
from cbs.journal.reader import Journal
from cbs.journal.schema import tiers_of
from cbs.report.export import TABLES, write_csv, write_json_lines, write_summaries
from cbs.report.markup import moment
from cbs.report.output import STANDARD_OUTPUT, writing
from cbs.report.period import FORMS, period_of
from cbs.report.summary_tables import SUMMARY_TABLES
from cbs.station.records import Kind

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


def add_source(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that name a journal, a run and a period."""
    options.add_journal(parser)
    parser.add_argument(
        "--run",
        type=int,
        dest="number",
        metavar="N",
        help="only this run, which is one start of the station (default: every run)",
    )
    parser.add_argument(
        "--since", metavar="TIME", help=f"leave out what came before TIME, which is {FORMS}"
    )
    parser.add_argument(
        "--until", metavar="TIME", help="leave out what came at TIME or later; the forms of --since"
    )


def selection(args: argparse.Namespace, journal: Journal) -> Selection:
    """Return what those arguments ask for. Refuse a run that the journal does not hold."""
    period = period_of(args.since, args.until, time.time())
    with journal.reading():
        first, last, _ = journal.store.ends()
    if args.number is not None and not (last and first <= args.number <= last):
        held = f"runs {first} to {last}" if last else "no run"
        raise InputError(f"--run is {args.number}, but {journal.path} holds {held}")
    return Selection(run=args.number, period=period)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add_source(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=STANDARD_OUTPUT,
        metavar="FILE",
        help="the file to write, replaced only once it is complete (default: -, standard output)",
    )
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=("csv", "jsonl"),
        help="a table, or a line of JSON for each record (default: csv, or jsonl if FILE ends in "
        ".jsonl, .ndjson or .json)",
    )
    parser.add_argument(
        "--kind",
        type=str.lower,
        choices=dict.fromkeys([*get_args(Kind), *TABLES, *SUMMARY_TABLES]),
        action="append",
        default=[],
        metavar="KIND",
        help=f"for CSV, one of {', '.join(TABLES)} (default: feedback); for JSON lines, any kind of "
        "record, and may be repeated (default: all); for either, one of the summaries, which reach "
        f"back further: {', '.join(SUMMARY_TABLES)}",
    )


def run(args: argparse.Namespace) -> int:
    """Write the records."""
    by_name = "jsonl" if args.out.suffix.lower() in _JSON_SUFFIXES else "csv"
    as_csv = (args.format or by_name) == "csv"
    kinds = list(dict.fromkeys(args.kind or ["feedback"] * as_csv))
    _check_kinds(kinds, as_csv)
    with Journal(args.journal) as journal, writing(args.out, journal.path) as out:
        wanted = selection(args, journal)
        if kinds and kinds[0] in SUMMARY_TABLES:
            count = write_summaries(journal, kinds[0], wanted, as_csv, out)
        else:
            wanted = wanted._replace(kinds=kinds)
            count = (
                write_csv(journal, kinds[0], wanted, out)
                if as_csv
                else write_json_lines(journal, wanted, out)
            )
            _tell_of_dropped(journal, wanted)
    if args.out != STANDARD_OUTPUT:
        print(f"Wrote {args.out}: {count:,} {'rows' if as_csv else 'lines'}.", file=sys.stderr)
    return 0


def _check_kinds(kinds: list[str], as_csv: bool) -> None:
    given = " and ".join(kinds)
    if summaries := [kind for kind in kinds if kind in SUMMARY_TABLES]:
        if len(kinds) > 1:
            raise InputError(f"--kind is {given}; export the summary {summaries[0]} by itself")
    elif as_csv and (len(kinds) > 1 or kinds[0] not in TABLES):
        raise InputError(
            f"--kind is {given}; a CSV file holds one of {', '.join([*TABLES, *SUMMARY_TABLES])}. For "
            "several kinds, or others, use --format jsonl"
        )
    elif not as_csv and (tables := set(kinds) - set(get_args(Kind))):
        name = tables.pop()
        raise InputError(
            f"--kind is {name}, a table of CSV alone; in JSON lines, use --kind {TABLES[name].kind}"
        )


def _tell_of_dropped(journal: Journal, wanted: Selection) -> None:
    """Say so if some of what was asked for is left only in summaries."""
    with journal.reading():
        dropped_id = max(map(journal.store.last_dropped_id, tiers_of(wanted.kinds)))
    kept = next(journal.rows(after_id=dropped_id), None) if dropped_id else None
    if kept and wanted.period.since_s < kept.record.time_s and (wanted.run or 0) <= kept.run:
        print(
            f"cbs export: some of these records from before {moment(kept.record.time_s)} UTC were "
            f"dropped. Their summaries are in `cbs report`, and in --kind {', '.join(SUMMARY_TABLES)}.",
            file=sys.stderr,
        )
