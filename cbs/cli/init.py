"""`cbs init`: configuration files for the emulator, or to start from on a Wi-Fi network."""

import argparse
import math
import shlex
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import NamedTuple

from cbs.control import keys
from cbs.errors import InputError
from cbs.policy.arguments import MAX_RECEIVERS, MAX_USERS

_SUS_IN_A_PLAIN_FILE = 60


class _Link(NamedTuple):
    band_hz: float
    """What the SUs divide among them."""
    address: str
    """A receiver's, to be formatted with its number."""
    first_address: int
    transmitter: str
    pu_keys: str = ""
    """What each `[[pu]]` table holds beside its receiver's address."""


_LINKS = {
    "fsk": _Link(
        36_000,
        "{:06x}",
        0xA00001,
        'driver = "loopback"  # or "soapy", "xmlrpc", "command", "stdout"',
    ),
    "wifi": _Link(
        16_000_000,
        "02:00:00:00:00:{:02x}",
        2,
        'driver = "stdout"  # or "soapy", "xmlrpc", "command"\n'
        "confirm = true     # the program that reads the powers answers each one\n"
        "dead_man = false   # true, here and on the station, only if the radio stops by itself",
        'pu_transmitter = "02:00:00:00:00:01"  # `cbs decode --survey` gives the true addresses\n',
    ),
}
_ADDRESSED_FSK = (
    'profile = "rwe"               # generic frames have no addresses\nack_timeout_s = 0.005\n'
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument(
        "dir", type=Path, metavar="DIR", help="where to write them; no file is ever overwritten"
    )
    parser.add_argument(
        "--sus",
        type=int,
        default=5,
        metavar="N",
        help=f"how many SUs, up to {MAX_USERS} (default: %(default)s)",
    )
    parser.add_argument(
        "--receivers",
        type=int,
        default=1,
        metavar="K",
        help=f"how many protected receivers, up to {MAX_RECEIVERS} (default: %(default)s)",
    )
    parser.add_argument(
        "--link",
        type=str.lower,
        choices=_LINKS,
        default="fsk",
        help="fsk for `cbs emulate`; wifi to protect the throughput of an access point that a "
        "monitor-mode card hears (default: %(default)s)",
    )
    parser.add_argument("--keys", action="store_true", help="make keys too, and use them")


def _template(file: str, **values: object) -> str:
    text = files("cbs").joinpath("templates", file).read_text(encoding="utf-8")
    return Template(text).substitute(values)


def _texts(names: list[str], args: argparse.Namespace) -> dict[str, str]:
    link, emulated, comment = _LINKS[args.link], args.link == "fsk", "" if args.keys else "# "
    sus = [f'\n[[su]]\nname = "{name}"\n' for name in names]
    addressed = 0 if emulated and args.receivers == 1 else args.receivers
    pus = [f'\n[[pu]]\nname = "pu{number + 1}"\n' for number in range(addressed)]
    # Commands to many SUs take longer, which calls for a larger reserve and a longer lease.
    scale = math.ceil(len(names) / _SUS_IN_A_PLAIN_FILE)
    budget, lease_s = {"window": 100 * scale, "allowed": 10 * scale}, max(1.0, scale / 4)
    source = _template(f"{args.link}.toml", addressing=_ADDRESSED_FSK if pus else "", **budget)
    station = _template("station.toml", keys=comment, source=source, lease_s=lease_s)
    for number, table in enumerate(pus, link.first_address):
        station += f'{table}{link.pu_keys}pu_receiver = "{link.address.format(number)}"\n'
    # Nothing is known of a real radio, so its timer is not relied on until its owner says so.
    su_keys = "max_power_dbm = 20\nlink_snr_db = 40\n" + ("" if emulated else "dead_man = false\n")
    station += "".join(table + su_keys for table in sus)
    texts = {"station.toml": station}
    if emulated:
        texts["emulator.toml"] = _template("emulator.toml", **budget) + "".join(pus + sus)
    width_hz = link.band_hz / len(names)
    for index, name in enumerate(names):
        offset_hz = (index - (len(names) - 1) / 2) * width_hz
        texts[f"{name}.toml"] = _template(
            "agent.toml",
            name=name,
            offset_hz=f"{offset_hz:.10g}",
            bandwidth_hz=f"{width_hz:.10g}",
            keys=comment,
            transmitter=link.transmitter,
        )
    return texts


def run(args: argparse.Namespace) -> int:
    """Write the files, and never over one that is there."""
    if not 1 <= args.sus <= MAX_USERS:
        raise InputError(f"--sus is {args.sus}; expected 1 to {MAX_USERS}")
    if not 1 <= args.receivers <= MAX_RECEIVERS:
        raise InputError(f"--receivers is {args.receivers}; expected 1 to {MAX_RECEIVERS}")
    folder: Path = args.dir
    names = [f"su{number + 1}" for number in range(args.sus)]
    texts = _texts(names, args)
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
    print(f"Wrote {', '.join(texts)} in {folder}.", end=" ")
    if "emulator.toml" not in texts:
        print("Put in your network's addresses and your radios, and start the capture.", end=" ")
    print("Run each of these in a terminal of its own:")
    commands = {"emulator.toml": "emulate", "station.toml": "run"}
    for file, command in (commands | {f"{name}.toml": "agent" for name in names}).items():
        if file in texts:
            print(f"  cbs {command} --config {shlex.quote(str(folder / file))}")
    return 0
