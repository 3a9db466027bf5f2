"""`cbs export`: a journal's records as JSON lines, or one kind of them or of summaries as a table."""

import csv
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import compress, starmap
from typing import Any, NamedTuple, TextIO, TypeVar, cast

from cbs.csvfile import as_text
from cbs.errors import InputError
from cbs.journal.blocks import Period, Selection
from cbs.journal.history import History
from cbs.journal.reader import Journal
from cbs.journal.summary.totals import by_period
from cbs.report.summary_tables import SUMMARY_TABLES
from cbs.station.records import Kind
from cbs.station.status import ThroughputStatus

Data = Mapping[str, Any]
Cells = Iterable[Sequence[Any]]
_Item = TypeVar("_Item")
_FIRST_COLUMNS = ("id", "run", "time_s", "time_utc")


def write_json_lines(journal: Journal, wanted: Selection, out: TextIO) -> int:
    """Write the records whole, and return how many."""
    rows = journal.rows(wanted.kinds, wanted.run, period=wanted.period)
    return _write_lines(journal, starmap(_whole, rows), out)


def write_summaries(
    journal: Journal, name: str, wanted: Selection, as_csv: bool, out: TextIO
) -> int:
    """Write one of SUMMARY_TABLES, from the shortest summaries that are left. Return how many rows."""
    columns, rows = ["seconds", *SUMMARY_TABLES[name].columns], _summary_rows(journal, name, wanted)
    if as_csv:
        return _write_table(journal, [*_FIRST_COLUMNS, *columns], rows, out)
    lines = (
        _whole(row_id, run, (name, time_s, dict(zip(columns, cells, strict=True))))
        for row_id, run, time_s, _, *cells in rows
    )
    return _write_lines(journal, lines, out)


def _summary_rows(journal: Journal, name: str, wanted: Selection) -> Iterator[list[Any]]:
    shortest = History(journal.store, wanted.period).summaries(wanted.run, longest_s=60)
    for summary in by_period(shortest, 60):
        first = _first_cells(summary.first_id, summary.number, summary.first_s)
        for cells in SUMMARY_TABLES[name].rows(summary):
            yield [*first, summary.seconds, *cells]


def _write_lines(journal: Journal, lines: Iterator[Data], out: TextIO) -> int:
    encode, count = json.JSONEncoder(separators=(",", ":")).encode, 0
    for line in _checked(journal, map(encode, lines)):
        out.write(f"{line}\n")
        count += 1
    return count


def _write_table(
    journal: Journal, headings: Iterable[str], rows: Iterator[Iterable[Any]], out: TextIO
) -> int:
    writer, count = csv.writer(out), 0
    writer.writerow(headings)
    for row in _checked(journal, rows):
        writer.writerow(map(_cell, row))
        count += 1
    return count


def _first_cells(row_id: int, run: int, time_s: float) -> list[Any]:
    utc = datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds")
    return [row_id, run, time_s, utc]


def _whole(row_id: int, run: int, record: tuple[str, float, Data]) -> Data:
    kind, time_s, data = record
    return {"id": row_id, "run": run, "time_s": time_s, "kind": kind, "data": data}


def _checked(journal: Journal, items: Iterator[_Item]) -> Iterator[_Item]:
    """Blame the journal for errors in making the items, but not for those in writing them."""
    try:
        with journal.reading():
            yield from items
    except InputError:
        raise
    except (ValueError, OverflowError, OSError) as error:
        raise journal.damaged(f"a record is malformed: {error}") from None


class _Context:
    """What a record leaves to those before it."""

    def __init__(self) -> None:
        self.names: Sequence[str] = ()
        self.learned_mw: Sequence[float | None] = ()

    def per_su(self, *vectors: Sequence[Any]) -> Cells:
        """Return a row for each SU. Retention may have dropped the record with their names."""
        for index, values in enumerate(zip(*vectors, strict=True)):
            yield [index, self.names[index] if self.names else None, *values]


class _Table(NamedTuple):
    columns: Sequence[str]
    rows: Callable[[Data, _Context], Cells]
    optional: Sequence[str] = ()
    """Keys whose columns follow the others, each only if some record that is wanted has it."""
    kind: Kind | None = None
    """The records that it is made of, if the table is not named after them."""


def _fields(*keys: str) -> _Table:
    return _Table(keys, lambda data, _: [[data.get(key) for key in keys]])


def _feedback(data: Data, _: _Context) -> Cells:
    outcome, exposed = data["outcome"], data["exposed"]
    charged = exposed and outcome in ("nack", "jam")
    return [
        [outcome, exposed, charged, data.get("count", 1), data.get("receiver"), data.get("odds")]
    ]


_SU_KEYS = ("name", "power_dbm", "max_power_dbm", "rate_bps_per_hz")
_LIMIT_KEYS = ("limit_dbm", "limit_low_dbm", "limit_high_dbm")
_CONDITIONS = [(sus, key) for sus in ("on", "silent") for key in ("packets", "nacks", "seconds")]


def _snapshot(data: Data, _: _Context) -> Cells:
    columns = [data[key] for key in (*_SU_KEYS, *_LIMIT_KEYS)]
    binding = data.get("bound_by", [None] * len(data["name"]))
    for *values, bound_by in zip(*columns, binding, strict=True):
        above_maximum, idle = values[len(_SU_KEYS)] is None, values[0] in data.get("idle", ())
        yield [*values, above_maximum, data["spent"], data["probes"], bound_by, idle]


def _unprotected(data: Data, _: _Context) -> Cells:
    for heard in data.get("unprotected", ()):
        figures = (heard[f"sus_{sus}"][key] for sus, key in _CONDITIONS)
        yield [heard["address"], heard["transmitter"], *figures]


_LINK_KEYS = tuple(ThroughputStatus.model_fields)


def _throughput(data: Data, _: _Context) -> Cells:
    for name, link in data.get("throughput", {}).items():
        yield [name, *map(link.get, _LINK_KEYS)]


def _learn(data: Data, context: _Context) -> Cells:
    context.learned_mw = data.get("power_mw", context.learned_mw)
    rows = list(context.per_su(context.learned_mw)) or [[None] * 3]
    return [[*row, data["ack"], data.get("receiver"), data.get("count", 1)] for row in rows]


def _gap(data: Data, context: _Context) -> Cells:
    rows = context.per_su(data["power_mw"])
    return [[*row, data["pause_chance"], data.get("receiver")] for row in rows]


TABLES = {
    "feedback": _Table(("outcome", "exposed", "charged", "count"), _feedback, ("receiver", "odds")),
    "snapshot": _Table(
        ("su", *_SU_KEYS[1:], *_LIMIT_KEYS, "above_maximum", "spent", "probes"),
        _snapshot,
        ("bound_by", "idle"),
    ),
    "unprotected": _Table(
        ("address", "transmitter", *(f"{key}_{sus}" for sus, key in _CONDITIONS)),
        _unprotected,
        kind="snapshot",
    ),
    "throughput": _Table(("receiver", *_LINK_KEYS), _throughput, kind="snapshot"),
    "charge": _fields("slots", "charged", "owed", "receiver"),
    "state": _fields("state", "reason"),
    "ask": _Table(
        ("su_index", "su", "power_mw", "cap_mw"),
        lambda data, context: context.per_su(data["power_mw"], data["cap_mw"]),
    ),
    "learn": _Table(("su_index", "su", "power_mw", "ack"), _learn, ("receiver", "count")),
    "gap": _Table(("su_index", "su", "power_mw", "pause_chance"), _gap, ("receiver",)),
    "commands": _Table(("su", "seq", "power_mw"), lambda data, _: data["sent"]),
    "confirmations": _Table(("su", "seq", "power_mw"), lambda data, _: data["applied"]),
    "agent": _fields("su", "state", "fault"),
    "fault": _fields("part", "fault"),
    "operator": _fields("action", "su", "user_id", "error"),
}


def write_csv(journal: Journal, name: str, wanted: Selection, out: TextIO) -> int:
    """Write one of TABLES, and return the number of rows."""
    table = TABLES[name]
    kind = table.kind or cast("Kind", name)
    always = [*_FIRST_COLUMNS, *table.columns]
    missing = _never_given(journal, wanted._replace(kinds=[kind]), table.optional)
    shown = [True] * len(always) + [key not in missing for key in table.optional]
    rows = (compress(row, shown) for row in _rows(journal, table, kind, wanted))
    return _write_table(journal, compress([*always, *table.optional], shown), rows, out)


def _never_given(journal: Journal, wanted: Selection, keys: Sequence[str]) -> Sequence[str]:
    """Return those of the keys that none of the records has."""
    with journal.reading():
        for block in journal.store.blocks(wanted):
            if not (keys := [key for key in keys if f'"{key}":'.encode() not in block.text]):
                break
    return keys


def _rows(journal: Journal, table: _Table, kind: Kind, wanted: Selection) -> Iterator[list[Any]]:
    context, period = _Context(), wanted.period
    rows = journal.rows([kind], wanted.run, period=period)
    if "su_index" in table.columns and (first := next(rows, None)):
        # The names, and the powers that a `learn` leaves out, may be from before the period.
        named = journal.store.last_checkpoint(Selection(run=wanted.run, last_id=first.id))
        after_id, until = named.id - 1 if named else 0, Period(until_s=period.until_s)
        rows = journal.rows([kind, "checkpoint", "lost"], wanted.run, after_id, until)
    for row_id, number, (seen, time_s, data) in rows:
        if seen == kind:
            first_cells, own = _first_cells(row_id, number, time_s), table.rows(data, context)
            if time_s >= period.since_s:
                yield from ([*first_cells, *cells] for cells in own)
        else:
            context = _Context()
            context.names = data["memory"]["names"] if seen == "checkpoint" else ()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    return value if value is None or isinstance(value, int | float) else as_text(str(value))
