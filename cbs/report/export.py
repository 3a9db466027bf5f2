"""`cbs export`: a journal's records as JSON lines, or one kind of them as a CSV table."""

import csv
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import compress
from typing import Any, NamedTuple, TextIO, TypeVar, cast

from cbs.csvfile import as_text
from cbs.errors import InputError
from cbs.journal.reader import Journal, Row
from cbs.station.records import Kind
from cbs.station.status import ThroughputStatus

Data = Mapping[str, Any]
Cells = Iterable[Sequence[Any]]
_Item = TypeVar("_Item")


def write_json_lines(journal: Journal, kinds: Sequence[Kind], run: int | None, out: TextIO) -> int:
    """Write the records whole, of these kinds or else of all. Return how many."""
    encode, count = json.JSONEncoder(separators=(",", ":")).encode, 0
    for line in _checked(journal, map(encode, map(_whole, journal.rows(kinds, run)))):
        out.write(f"{line}\n")
        count += 1
    return count


def _whole(row: Row) -> Data:
    kind, time_s, data = row.record
    return {"id": row.id, "run": row.run, "time_s": time_s, "kind": kind, "data": data}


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
    """Keys whose columns follow the others, each only if some record of the journal has it."""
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
    "operator": _fields("action", "su", "user_id", "error"),
}


def write_csv(journal: Journal, name: str, run: int | None, out: TextIO) -> int:
    """Write one of TABLES, and return the number of rows."""
    table, writer, count = TABLES[name], csv.writer(out), 0
    kind = table.kind or cast("Kind", name)
    always = ["id", "run", "time_s", "time_utc", *table.columns]
    shown = [True] * len(always) + [journal.holds(kind, key) for key in table.optional]
    writer.writerow(compress([*always, *table.optional], shown))
    for row in _checked(journal, _rows(journal, table, kind, run)):
        writer.writerow(map(_cell, compress(row, shown)))
        count += 1
    return count


def _rows(journal: Journal, table: _Table, kind: Kind, run: int | None) -> Iterator[list[Any]]:
    context = _Context()
    needed: list[Kind] = ["checkpoint", "lost"] if "su_index" in table.columns else []
    for row_id, number, (seen, time_s, data) in journal.rows([kind, *needed], run):
        if seen == kind:
            utc = datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds")
            for cells in table.rows(data, context):
                yield [row_id, number, time_s, utc, *cells]
        else:
            context = _Context()
            context.names = data["memory"]["names"] if seen == "checkpoint" else ()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    return value if value is None or isinstance(value, int | float) else as_text(str(value))
