"""`cbs forget`: drop what was learned, and keep the budget."""

import argparse

from cbs.cli import options
from cbs.daemon.offline import carry_out
from cbs.daemon.operator import Request


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument(
        "su",
        nargs="?",
        type=options.su_name,
        metavar="SU",
        help="the SU whose limit to drop (default: all)",
    )
    options.add_station(parser)


def run(args: argparse.Namespace) -> int:
    """Forget, in the running station or else in its journal."""
    carry_out(options.state_dir(args), Request(action="forget", su=args.su))
    print(f"Forgot the limit of {args.su or 'every SU'}. The budget stays as it was.")
    return 0
