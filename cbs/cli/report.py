"""`cbs report`: write an HTML report from a journal."""

import argparse
import sys
from pathlib import Path

from cbs.cli.export import add_source, check_run
from cbs.journal.reader import Journal
from cbs.report.gather import gather
from cbs.report.output import STANDARD_OUTPUT, writing
from cbs.report.page import page, verdict


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add_source(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("report.html"),
        metavar="FILE",
        help="where to write; - is standard output (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    """Write the report, and say what it found."""
    with Journal(args.journal) as journal, writing(args.out, journal.path) as out:
        check_run(journal, args.number)
        runs = gather(journal, args.number)
        out.write(page(runs, str(journal.path)))
    if args.out != STANDARD_OUTPUT:
        _, gist, explanation = verdict(runs)
        print(f"Wrote {args.out}. {gist}. {explanation}", file=sys.stderr)
    return 0
