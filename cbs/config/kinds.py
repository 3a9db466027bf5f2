"""Whose file a TOML file is, so that one given to the wrong command is named as such."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from cbs.errors import InputError
from cbs.settings import lower_keys

FileKind = Literal["a station", "an agent", "a calibration", "an experiment", "the emulator"]
_TELLING_KEYS: dict[FileKind, set[str]] = {
    "a station": {"receiver", "budget", "learner", "timing", "state_dir", "observe_only"},
    "an agent": {"transmitter", "bandwidth_hz"},
    "a calibration": {"points"},
    "an experiment": {"methods", "users", "runs", "steps", "horizon", "gains", "feedback"},
    "the emulator": {"port", "poisson_hz", "on_s", "off_s"},
}
"""Keys that only one kind of file has."""


def kind_of(tables: Mapping[str, Any]) -> FileKind | None:
    """Return whose file this is, if its keys tell."""
    keys = {key.strip().lower(): value for key, value in tables.items()}
    if kind := next((kind for kind, own in _TELLING_KEYS.items() if own & keys.keys()), None):
        return kind
    return "the emulator" if isinstance(keys.get("link"), str) else None


def of_kind(kind: FileKind, tables: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Return a file's tables with keys in lower case, unless it is plainly someone else's."""
    if (found := kind_of(tables)) not in (kind, None):
        raise InputError(f"{path}: is the file of {found}; expected that of {kind}")
    return lower_keys(tables, f"{path}: ")
