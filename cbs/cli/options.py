"""Arguments that several commands share."""

import argparse
import math
from os.path import expanduser
from pathlib import Path

from cbs.config.kinds import of_kind
from cbs.control.names import plain_name
from cbs.errors import InputError
from cbs.files import read_toml

DEFAULT_CONFIGS = (Path("station.toml"), Path("/etc/cbs/station.toml"))


def seconds(text: str) -> float:
    """Parse a duration."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value <= 1e8:
        raise argparse.ArgumentTypeError(
            f"is {text!r}; expected a number of seconds above 0, to 1e8"
        )
    return value


def su_name(text: str) -> str:
    """Parse an SU's name."""
    try:
        return plain_name(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"is {text!r}; {error}") from None


def add_config(parser: argparse._ActionsContainer) -> None:
    """Add --config, for the station's file."""
    defaults = ", else ".join(map(str, DEFAULT_CONFIGS))
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help=f"the station's file (default: {defaults})"
    )


def config_path(args: argparse.Namespace) -> Path:
    """Return the station's file."""
    path: Path | None = args.config or next((p for p in DEFAULT_CONFIGS if p.exists()), None)
    if path is None:
        raise InputError(
            f"there is no {' and no '.join(map(str, DEFAULT_CONFIGS))}; give --config FILE, or "
            "write one with `cbs init DIR`"
        )
    return path


def add_station(parser: argparse.ArgumentParser) -> None:
    """Add the two ways to say which station is meant."""
    either = parser.add_mutually_exclusive_group()
    add_config(either)
    either.add_argument(
        "--state-dir",
        type=Path,
        metavar="DIR",
        help="the station's state_dir, in place of its file",
    )


def state_dir(args: argparse.Namespace) -> Path:
    """Return the station's state directory. No other key is read: a typo must not block a mute."""
    if args.state_dir:
        return Path(args.state_dir)
    path = config_path(args)
    try:
        return state_dir_in(path)
    except InputError as error:
        raise InputError(f"{error}. To reach the station anyway, give --state-dir DIR") from None


def state_dir_in(path: Path) -> Path:
    """Return the state directory that a station's file names."""
    folder = of_kind("a station", read_toml(path), path).get("state_dir", "state")
    if not isinstance(folder, str) or "\0" in folder:
        raise InputError(f"{path}: state_dir is {folder!r}; expected a path in quotes")
    return path.parent / expanduser(folder)  # noqa: PTH111 (it never raises)


def add_journal(parser: argparse.ArgumentParser) -> None:
    """Add the name of a journal."""
    parser.add_argument(
        "journal",
        type=Path,
        metavar="JOURNAL",
        help="the journal's file, its state_dir, or the station's file",
    )


def add_logging(parser: argparse.ArgumentParser) -> None:
    """Add the options of a service's log."""
    levels = ("debug", "info", "warning", "error")
    parser.add_argument(
        "--log-level",
        type=str.lower,
        choices=levels,
        default="info",
        help="the least level to log (default: %(default)s)",
    )
    parser.add_argument("--log-json", action="store_true", help="log JSON lines")
