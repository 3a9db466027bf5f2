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
_MOST_MARKS = 100_000
"""Each key, value or table costs time to parse. The largest real file, an emulator's with a limit
for each of 256 SUs at each of 64 receivers, has about a third of this many."""
_LONGEST_WORD = 200
"""Python refuses even to print a number of thousands of digits."""
_STRING = r"""(?:"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_STRING = r"""(?s:"{3}(?:[^"\\]|\\.|"(?!""))*+"{0,5}|'{3}(?:[^']|'(?!''))*+'{0,5})"""
_COMMENT_OR_STRING = re.compile(rf"#.*|{_LONG_STRING}|{_STRING}|[\"'].*")
_TOO_LONG = {
    f"a key of over {_MOST_KEY_PARTS} dotted parts": re.compile(
        rf"(?:\.[^\S\n]*+[\w-]++[^\S\n]*+){{{_MOST_KEY_PARTS}}}"
    ),
    f"a key or number of over {_LONGEST_WORD} characters": re.compile(
        rf"\b\w{{{_LONGEST_WORD + 1}}}"
    ),
}
_STRING_OR_NUMBER = re.compile(
    _COMMENT_OR_STRING.pattern
    + rf"|(?P<sign>=[ \t]*+)(?P<number>{PREFIXED})(?<=[a-z])(?=[ \t]*+(?:[,}}#]|$))",
    re.IGNORECASE | re.MULTILINE,
)
_STRING_OR_WIDE_SPACE = re.compile(_COMMENT_OR_STRING.pattern + "|(?P<space>[\u00a0\u202f\u3000])")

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
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Return a TOML file's tables. A syntax error quotes its line.

    A number such as 868.3M is not TOML, and nor is a no-break space copied from a web page. They
    are read as if the number had its quotes and the space were a plain one.
    """
    text = _toml_text(path)
    _check_size(text, path)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_mended(text))
    except RecursionError:
        raise SettingError(f"{path}: is nested too deeply to be a configuration") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip()[:100] if found else ""
        raise SettingError(f"{path}: is not valid TOML: {error}{_toml_hint(line)}") from None


def _toml_text(path: Path) -> str:
    """Return the text. It may be in any code page if only its comments need one."""
    try:
        return read_text(path)
    except SettingError:
        text = read_text(path, legacy_is_harmless=True)
        if _COMMENT_OR_STRING.sub(lambda m: "" if m[0][0] == "#" else m[0], text).isascii():
            return text
        raise


def _check_size(text: str, path: Path) -> None:
    """Refuse what would take long to parse. Comments and strings are quick, whatever they hold."""
    bare = _COMMENT_OR_STRING.sub(lambda found: " s " + "\n" * found[0].count("\n"), text)
    for problem, pattern in _TOO_LONG.items():
        if found := pattern.search(bare):
            number = bare.count("\n", 0, found.start()) + 1
            raise SettingError(f"{path}: line {number}: has {problem}, the limit")
    if sum(map(bare.count, "=,.[{")) > _MOST_MARKS:
        raise SettingError(f"{path}: has over {_MOST_MARKS:,} keys, values and tables, the limit")


def _mended(text: str) -> str:
    """Make spaces plain and quote each number with a prefix, outside strings and comments."""
    text = _STRING_OR_WIDE_SPACE.sub(lambda m: " " if m["space"] else m[0], text)
    return _STRING_OR_NUMBER.sub(
        lambda m: f'{m["sign"]}"{m["number"]}"' if m["sign"] else m[0], text
    )


def _toml_hint(line: str) -> str:
    if not line:
        return ""
    if "\u200b" in line:
        return f": {line!r}; delete its invisible space, which comes with text copied from a page"
    if re.search("[“”‘’]", line):
        return f": {line!r}; use straight quotes"
    if re.search(r"=\s*-?\d+,\d", line):
        return f": {line!r}; write decimals with a point"
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return f": {line!r}; write true and false in lower case"
    if "\\" in line:
        return f": {line!r}; put text with backslashes in single quotes"
    return f': {line!r}; expected key = number, key = "text" or [section]'
