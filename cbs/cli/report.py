"""`cbs report`: write an HTML report from a journal."""

import argparse
import sys
from pathlib import Path

from cbs.cli.export import add_source, selection
from cbs.journal.reader import Journal
from cbs.report.gather import gather
from cbs.report.output import STANDARD_OUTPUT, writing
from cbs.report.page import page, verdict, widening


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add_source(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("report.html"),
        metavar="FILE",
        help="the file to write, replaced only once it is complete; - is standard output "
        "(default: report.html)",
    )


def run(args: argparse.Namespace) -> int:
    """Write the report, and say what it found."""
    with Journal(args.journal) as journal, writing(args.out, journal.path) as out:
        period = selection(args, journal).period
        runs = gather(journal, args.number, period)
        out.write(page(runs, str(journal.path), period))
    if args.out != STANDARD_OUTPUT:
        _, gist, explanation = verdict(runs)
        print(
            f"Wrote {args.out}. {gist}. {explanation} {widening(runs, period)}".strip(),
            file=sys.stderr,
        )
    return 0
