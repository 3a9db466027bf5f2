"""`cbs resume`: lift a mute."""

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
        help="the SU to resume; not while all are muted (default: all)",
    )
    options.add_station(parser)


def run(args: argparse.Namespace) -> int:
    """Lift the mute."""
    reply = carry_out(options.state_dir(args), Request(action="resume", su=args.su))
    if reply and reply["not_saved"]:
        raise OSError(f"resumed, but a restart will mute again: {reply['not_saved']}")
    print(f"Resumed {args.su or 'all SUs'}{'; no station is running' if reply is None else ''}.")
    return 0
