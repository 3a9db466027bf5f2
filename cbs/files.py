"""Reading the text files that users write, with faults as InputError."""

from pathlib import Path
from typing import Any

from cbs.errors import InputError
from hw import textfile
from hw.errors import SettingError

MAX_TEXT_BYTES = textfile.MAX_TEXT_BYTES


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES, legacy_is_harmless: bool = False) -> str:
    """Return a file's text with plain line ends, whichever Unicode encoding it was saved in."""
    try:
        return textfile.read_text(path, max_bytes, legacy_is_harmless)
    except SettingError as error:
        raise InputError(str(error)) from None


def read_toml(path: Path) -> dict[str, Any]:
    """Return a TOML file's tables. A syntax error quotes its line."""
    try:
        return textfile.read_toml(path)
    except SettingError as error:
        raise InputError(str(error)) from None
