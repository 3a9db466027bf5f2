"""`cbs keys`: create, list and revoke the control channel's keys."""

import argparse
from pathlib import Path

from cbs.cli import options
from cbs.config.loading import load_station
from cbs.control import keys
from cbs.daemon.operator import NotRunningError, Request, ask
from cbs.errors import InputError

_ACTIONS = {
    "create": "make the station's key if it has none, and SUs' keys",
    "list": "show the public keys",
    "revoke": "refuse an SU's key, at once if the station runs",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    create, listing, revoke = (
        actions.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        for name, text in _ACTIONS.items()
    )
    create.add_argument(
        "names", nargs="*", metavar="SU", help="whose keys to make (default: each SU that has none)"
    )
    revoke.add_argument("name", metavar="SU", help="whose key to refuse")
    for action in (create, listing, revoke):
        either = action.add_mutually_exclusive_group()
        options.add_config(either)
        either.add_argument(
            "--dir",
            type=Path,
            help="a keys folder, in place of the station's file; a station "
            "sees the change at its next reload",
        )


def run(args: argparse.Namespace) -> int:
    """Change or list the keys, and tell the running station."""
    folder, state_dir, configured = args.dir, None, []
    if folder is None:
        config = load_station(options.config_path(args))
        folder, state_dir = config.settings.control.keys_dir, config.settings.state_dir
        configured = [su.name for su in config.settings.su]
        if folder is None:
            raise InputError(
                f'{config.path}: control.keys_dir is missing; add keys_dir = "keys" under [control]'
            )
    if args.action == "list":
        print(f"{keys.STATION:<32} {keys.read_key(folder / 'station.pub').decode()}")
        for key, name in keys.allowed_keys(folder).items():
            print(f"{name:<32} {key}")
        return 0
    if args.action == "create":
        allowed = keys.allowed_keys(folder).values()
        written = keys.create(folder, args.names or [n for n in configured if n not in allowed])
        print("\n".join(f"Wrote {path}" for path in written) or "Every key is there already.")
        if written:
            print("Move each SU's .key to its host, with a copy of station.pub.")
    else:
        keys.revoke(folder, args.name)
        print(f"Revoked the key of {args.name}.")
    print(_tell_station(state_dir))
    return 0


def _tell_station(state_dir: Path | None) -> str:
    if state_dir is None:
        return "A running station takes this up on SIGHUP (systemctl reload cbs)."
    try:
        ask(state_dir, Request(action="reload-keys"))
    except NotRunningError:
        return f"No station is running in {state_dir}."
    return "The running station has taken this up."
