"""CURVE keys on disk. Each file holds one key, as 40 characters of Z85.

A keys folder holds `station.key` and `station.pub`, and the allow-list `allowed/NAME.pub`: the
file's name says which SU that key is. `NAME.key` is the agent's secret, to be moved to its host.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from cbs.control.names import PATTERN, RULE
from cbs.errors import InputError, suggest
from cbs.files import read_text

STATION = "station"


@dataclass(frozen=True)
class StationKeys:
    """The station's secret, and which SU each allowed public key is."""

    secret: bytes
    allowed: dict[str, str]


def read_key(path: Path) -> bytes:
    """Return the key in a file."""
    key = read_text(path, max_bytes=1024).strip().encode()
    try:
        valid = len(key) == 40 and z85.encode(z85.decode(key)) == key
    except Exception:  # the decoder has several ways to fail, none of them documented
        valid = False
    if not valid:
        raise InputError(
            f"{path}: is not a key; expected 40 characters, as `cbs keys create` writes"
        )
    return key


def read_secret(path: Path) -> bytes:
    """Return the key in a file that nobody but its owner and group can read or change."""
    key = read_key(path)
    if (mode := path.stat().st_mode & 0o777) & 0o027:
        raise InputError(f"{path}: is a secret with mode {mode:o}; run: chmod 600 {path}")
    return key


def listed_names(folder: Path) -> dict[Path, str]:
    """Return the allow-list's files, each with its SU."""
    return {path: path.stem.lower() for path in sorted((folder / "allowed").glob("*.pub"))}


def allowed_keys(folder: Path) -> dict[str, str]:
    """Return the allow-list: the SU of each public key."""
    allowed: dict[str, str] = {}
    for path, name in listed_names(folder).items():
        key = read_key(path).decode()
        if allowed.setdefault(key, name) != name:
            raise InputError(f"{path}: holds the key of {allowed[key]} too; each SU needs its own")
    return allowed


def load_station_keys(folder: Path) -> StationKeys:
    """Read all that the station needs."""
    secret = folder / f"{STATION}.key"
    if not secret.exists():
        raise InputError(f"{secret}: is missing; run: cbs keys create --dir {folder}")
    return StationKeys(read_secret(secret), allowed_keys(folder))


def create(folder: Path, names: list[str]) -> list[Path]:
    """Make the station's pair if it has none, and a pair for each SU. Return the new files."""
    names = list(dict.fromkeys(name.lower() for name in names))
    for name in names:
        if not re.fullmatch(PATTERN, name) or name == STATION:
            raise InputError(f"the SU's name is {name!r}; {RULE}, other than {STATION!r}")
        if any(path.exists() for path in _pair(folder, name)):
            raise InputError(
                f"{name} has a key already; to replace it, run: cbs keys revoke {name}"
            )
    (folder / "allowed").mkdir(parents=True, exist_ok=True)
    if not (folder / f"{STATION}.key").exists():
        names.insert(0, STATION)
    written = []
    for name in names:
        public, secret = zmq.curve_keypair()
        for path, key, mode in zip(
            _pair(folder, name), (secret, public), (0o600, 0o644), strict=True
        ):
            path.unlink(missing_ok=True)
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(key + b"\n")
            written.append(path)
    return written


def revoke(folder: Path, name: str) -> None:
    """Take an SU's key off the allow-list."""
    listed = listed_names(folder)
    paths = [path for path, owner in listed.items() if owner == name.lower()]
    if not paths:
        advice = suggest(name, sorted(listed.values())) if listed else "the allow-list is empty"
        raise InputError(f"{folder}: has no key for {name!r}; {advice}")
    for path in paths:
        path.unlink()
    if name.lower() != STATION:
        _pair(folder, name.lower())[0].unlink(missing_ok=True)


def _pair(folder: Path, name: str) -> tuple[Path, Path]:
    public = folder if name == STATION else folder / "allowed"
    return folder / f"{name}.key", public / f"{name}.pub"
