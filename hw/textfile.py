"""The one place that decodes the text files that users write. In cbs, use `cbs.files`."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from hw.errors import SettingError
from hw.numbers import PREFIXED

MAX_TEXT_BYTES = 4 << 20
_MOST_KEY_PARTS = 16
"""The time and memory that `tomllib` takes for a dotted key grow with the square of its parts."""
_STRING = r"""(?:"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+(?:[\w-]++|{_STRING})[ \t]*+){{{_MOST_KEY_PARTS}}}")
_STRING_OR_NUMBER = re.compile(
    rf"#.*|{_STRING}|[\"'].*"
    rf"|(?P<sign>=[ \t]*+)(?P<number>{PREFIXED})(?<=[a-z])(?=[ \t]*+(?:[,}}#]|$))",
    re.IGNORECASE | re.MULTILINE,
)

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself by the zero half of each ASCII character.
    head = raw[:200]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 4:
        return "utf-16-be"
    return "utf-8"


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES, legacy_is_harmless: bool = False) -> str:
    """Return a file's text with plain line ends, whichever Unicode encoding it was saved in.

    A legacy code page cannot be told from another, so it is refused with the line that shows it,
    unless the caller needs only the ASCII to be right and so says `legacy_is_harmless`. The rest is
    then read as Western European Windows saves it.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise SettingError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > max_bytes:
        raise SettingError(
            f"{path}: is over the limit of {max_bytes:,} bytes for this kind of file"
        )
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy_is_harmless:
            line = raw.count(b"\n", 0, error.start) + 1
            raise SettingError(
                f"{path}: line {line}: byte 0x{raw[error.start]:02X} is not {encoding.upper()}; "
                "the file is in a legacy code page or is not text. Save it as UTF-8"
            ) from None
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    if "\0" in text:
        raise SettingError(f"{path}: holds binary data; expected a text file")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_toml(path: Path) -> dict[str, Any]:
    """Return a TOML file's tables. A syntax error quotes its line.

    A number such as 868.3M is not TOML. It is read as if it had its quotes.
    """
    text = read_text(path)
    if long_key := _LONG_KEY.search(text):
        number = text.count("\n", 0, long_key.start()) + 1
        raise SettingError(
            f"{path}: line {number}: has a key of over {_MOST_KEY_PARTS} dotted parts, the limit"
        )
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_quote_numbers(text))
    except RecursionError:
        raise SettingError(f"{path}: is nested too deeply to be a configuration") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip()[:100] if found else ""
        raise SettingError(f"{path}: is not valid TOML: {error}{_toml_hint(line)}") from None


def _quote_numbers(text: str) -> str:
    """Put quotes round each number with a prefix or a unit, outside strings and comments."""
    return _STRING_OR_NUMBER.sub(
        lambda m: f'{m["sign"]}"{m["number"]}"' if m["sign"] else m[0], text
    )


def _toml_hint(line: str) -> str:
    if not line:
        return ""
    if re.search("[\u00a0\u202f\u200b]", line):
        return f": {line!r}; retype its no-break space, which comes with text copied from a page"
    if re.search("[“”‘’]", line):
        return f": {line!r}; use straight quotes"
    if re.search(r"=\s*-?\d+,\d", line):
        return f": {line!r}; write decimals with a point"
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return f": {line!r}; write true and false in lower case"
    if "\\" in line:
        return f": {line!r}; put text with backslashes in single quotes"
    return f': {line!r}; expected key = number, key = "text" or [section]'
