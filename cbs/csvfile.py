"""CSV files as spreadsheets save them, and text made safe for a spreadsheet to open."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cbs.errors import InputError
from cbs.files import read_text

_DELIMITERS = ";\t,|"
_MOST_TITLE_ROWS = 50
_SUMMARIES = {"total", "totals", "subtotal", "grand_total", "sum", "average", "mean"}
_NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*([.,]\d*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""1.234 and 1,234 are each a fraction in one country and a thousand in another."""
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3,}|[ÂÃ][\xa0-\xbf]|\ufffd")
"""How another script, or damaged UTF-8, looks when it is read in the Western code page."""


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running text as a formula.

    >>> as_text("=1+1"), as_text("roof")
    ("'=1+1", 'roof')
    """
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file, and the line of each row. It has at least one row."""

    path: Path
    lines: list[int]
    cells: dict[str, list[str]]
    delimiter: str

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def place(self, row: int, column: str) -> str:
        """Return the start of an error message about one cell."""
        return f"{self.path}: line {self.lines[row]}: {column} is {self.cells[column][row][:40]!r}"

    def numbers(self, column: str) -> list[float]:
        """Return a column as finite numbers. 5% is 0.05, and a cell may repeat its unit."""
        marks = self._decimal_marks()
        return [self._number(row, column, marks) for row in range(len(self.lines))]

    def _decimal_marks(self) -> set[str]:
        """Return the marks that some cell shows to be decimal."""
        texts = (_bare(cell, name) for name, cells in self.cells.items() for cell in cells)
        found = (
            re.fullmatch(r"[+-]?\d*([.,])\d+(e[+-]?\d+)?", text)
            for text in texts
            if not _EITHER_WAY.fullmatch(text)
        )
        return {match[1] for match in found if match}

    def _number(self, row: int, column: str, marks: set[str]) -> float:
        text = _bare(self.cells[column][row], column)
        if _EITHER_WAY.fullmatch(text):
            usual = "," if self.delimiter == ";" else "."
            if text[-4] not in (marks or {usual}):
                raise InputError(
                    f"{self.place(row, column)}, in which {text[-4]!r} may mark decimals or "
                    "thousands; write it without a thousands mark, or with one more decimal"
                )
        elif (grouped := _GROUPED.fullmatch(text)) and grouped[1] not in (grouped[3] or ""):
            text = text.replace(grouped[1], "")
        text = text.replace(",", ".")
        if not (_NUMBER.fullmatch(text) and math.isfinite(float(text))):
            raise InputError(f"{self.place(row, column)}; expected a number")
        return float(text) / (100 if self.cells[column][row].endswith("%") else 1)


def _bare(cell: str, column: str) -> str:
    """Return a number's text without its unit, and with a plain minus sign."""
    text = re.sub("[−–]", "-", cell.lower().removeprefix("'")).removesuffix("%")
    return text.removesuffix(column.rpartition("_")[2]).strip()


def _name(heading: str) -> str:
    """Return a heading as a column's name.

    >>> _name("Limit (dBm)")
    'limit_dbm'
    """
    return re.sub(r"\W+", "_", heading.lower()).strip("_")


def _holds_units(row: dict[str, str]) -> bool:
    """Does this row only repeat the units of its columns' names, as instruments write below them?"""
    units = [name.rpartition("_")[2] == _name(cell) for name, cell in row.items() if _name(cell)]
    return bool(units) and all(units)


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row that is not blank."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}; is a quote unclosed?") from None


def _header(path: Path, text: str, needs: list[tuple[str, ...]]) -> tuple[str, int, list[str]]:
    """Return the delimiter, line and names of the first row that has every needed column."""
    found = []
    for delimiter in _DELIMITERS:
        for _, (line, cells) in zip(
            range(_MOST_TITLE_ROWS), _rows(path, text, delimiter), strict=False
        ):
            names = [_name(cell) for cell in cells]
            if all(set(choices) & set(names) for choices in needs):
                found.append((delimiter, line, names))
                break
    if not found:
        wanted = " and ".join(" or ".join(choices) for choices in needs)
        first = text.strip().partition("\n")[0][:80]
        seen = f"it begins {first!r}" if first else "it is empty"
        raise InputError(f"{path}: expected a header row that names {wanted}; {seen}")
    delimiter, line, names = max(found, key=lambda header: len(header[2]))
    # A single column shows no delimiter, and so nothing of its locale.
    return delimiter if len(names) > 1 else "\t", line, names


def read_table(
    path: Path, required: Sequence[str | tuple[str, ...]], optional: Sequence[str] = ()
) -> Table:
    """Read the named columns of a CSV file; a tuple of names asks for at least one of them.

    Headings match in any letter case and punctuation, so "Limit (dBm)" is `limit_dbm`. Other
    columns, rows above the header, a row of units, blank rows and rows that begin with "# " are
    passed over.
    """
    try:
        text = read_text(path)
    except InputError:
        # Excel saves a plain CSV file in the Windows code page. Only the Western one can be read,
        # but any other does no harm in the columns that are passed over.
        text = _NOT_WESTERN.sub("\ufffd", read_text(path, legacy_is_harmless=True))
        table = _parse(path, text, required, optional)
        if any("\ufffd" in cell for cells in table.cells.values() for cell in cells):
            raise
        return table
    return _parse(path, text, required, optional)


def _parse(
    path: Path, text: str, required: Sequence[str | tuple[str, ...]], optional: Sequence[str]
) -> Table:
    text = unicodedata.normalize("NFKC", text)
    text = re.sub("[\u200b\u200e\u200f\ufeff]", "", text)
    needs = [(need,) if isinstance(need, str) else need for need in required]
    delimiter, header_line, names = _header(path, text, needs)
    wanted = [name for choices in (*needs, optional) for name in choices if name in names]
    if twice := [name for name in wanted if names.count(name) > 1]:
        raise InputError(f"{path}: line {header_line}: two columns are named {twice[0]}; keep one")
    table = Table(path, [], {name: [] for name in wanted}, delimiter)
    places = {name: names.index(name) for name in wanted}
    for line, cells in _rows(path, text, delimiter):
        # Without its space, a # may begin a name such as #1, or a failed cell such as #N/A.
        if line <= header_line or cells[0].startswith("# ") or list(map(_name, cells)) == names:
            continue
        if label := next((cell for cell in cells if _name(cell) in _SUMMARIES), None):
            raise InputError(f"{path}: line {line}: {label!r} marks a summary, not data; delete it")
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}: line {line}: has {len(cells)} cells under {len(names)} headings; if it "
                "has decimal commas, separate the columns with semicolons"
            )
        row = {name: cells[place] if place < len(cells) else "" for name, place in places.items()}
        if table.lines or not _holds_units(row):
            table.lines.append(line)
            for name, cell in row.items():
                table.cells[name].append(cell)
    if not table.lines:
        raise InputError(f"{path}: has no rows under its header on line {header_line}")
    return table
