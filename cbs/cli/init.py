"""`cbs init`: configuration files that work with the emulator as they are."""

import argparse
import shlex
from importlib.resources import files
from pathlib import Path
from string import Template

from cbs.control import keys
from cbs.errors import InputError

BAND_HZ = 36_000
"""The band of the emulator's FSK link."""
_MOST_SUS = 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument("dir", type=Path, metavar="DIR", help="where to write them")
    parser.add_argument("--sus", type=int, default=5, metavar="N", help="how many SUs (default: 5)")
    parser.add_argument("--keys", action="store_true", help="make keys too, and use them")


def _template(file: str, **values: object) -> str:
    text = files("cbs").joinpath("templates", file).read_text(encoding="utf-8")
    return Template(text).substitute(values)


def _texts(names: list[str], with_keys: bool) -> dict[str, str]:
    comment = "" if with_keys else "# "
    tables = [f'\n[[su]]\nname = "{name}"\n' for name in names]
    texts = {
        "station.toml": _template("station.toml", keys=comment)
        + "".join(table + "max_power_dbm = 20\nlink_snr_db = 40\n" for table in tables),
        "emulator.toml": _template("emulator.toml") + "".join(tables),
    }
    width_hz = BAND_HZ / len(names)
    for index, name in enumerate(names):
        offset_hz = (index - (len(names) - 1) / 2) * width_hz
        texts[f"{name}.toml"] = _template(
            "agent.toml",
            name=name,
            offset_hz=f"{offset_hz:g}",
            bandwidth_hz=f"{width_hz:g}",
            keys=comment,
        )
    return texts


def run(args: argparse.Namespace) -> int:
    """Write the files, and never over one that is there."""
    if not 1 <= args.sus <= _MOST_SUS:
        raise InputError(f"--sus is {args.sus}; expected 1 to {_MOST_SUS} (add more by hand)")
    folder: Path = args.dir
    names = [f"su{number + 1}" for number in range(args.sus)]
    texts = _texts(names, args.keys)
    try:
        if taken := [file for file in texts if (folder / file).exists()]:
            raise InputError(
                f"{folder / taken[0]} exists, so nothing was written; choose another folder"
            )
        folder.mkdir(parents=True, exist_ok=True)
        if args.keys:
            keys.create(folder / "keys", names)
        for file, text in texts.items():
            (folder / file).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{folder}: {error.strerror}; expected a folder that you may write to"
        ) from None
    print(f"Wrote {', '.join(texts)} in {folder}. Run each of these in a terminal of its own:")
    for command, file in (
        ("emulate", "emulator"),
        ("run", "station"),
        *(("agent", n) for n in names),
    ):
        print(f"  cbs {command} --config {shlex.quote(str(folder / f'{file}.toml'))}")
    return 0
