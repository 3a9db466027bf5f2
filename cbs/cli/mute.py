"""`cbs mute`: the kill switch."""

import argparse
import json
import sys

from cbs.cli import options
from cbs.daemon.offline import carry_out
from cbs.daemon.operator import Request

_WORDS = {
    "confirmed": "silent: its agent confirmed",
    "lease ended": "silent: its agent did not confirm, but holds no lease",
    "unknown": "MAY BE TRANSMITTING: no confirmation; switch its radio off",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.epilog = "Exits 1 if an SU may still be transmitting, or if the mute could not be saved."
    parser.add_argument(
        "su", nargs="?", type=options.su_name, metavar="SU", help="the SU to silence (default: all)"
    )
    options.add_station(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON line")


def run(args: argparse.Namespace) -> int:
    """Mute, and say how each SU stands."""
    folder = options.state_dir(args)
    reply = carry_out(folder, Request(action="mute", su=args.su))
    sus = reply["sus"] if reply else {}
    if args.json:
        print(json.dumps({"running": reply is not None, "sus": sus}))
    elif reply is None:
        print(f"No station is running in {folder}; the mute is saved for when it starts.")
    else:
        print(f"Muted {args.su or 'all SUs'} until `cbs resume`.")
        for name, state in sus.items():
            print(f"  {name}: {_WORDS[state]}")
    if reply and reply["not_saved"]:
        print(f"cbs mute: it will not survive a restart: {reply['not_saved']}", file=sys.stderr)
        return 1
    return int("unknown" in sus.values())
