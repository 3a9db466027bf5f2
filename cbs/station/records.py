"""What the state machine hands to the journal. docs/journal.md describes each kind."""

from typing import Any, Literal, NamedTuple

from cbs.station.status import Status

Kind = Literal[
    "start",
    "stop",
    "checkpoint",
    "feedback",
    "learn",
    "ask",
    "user",
    "forget",
    "commands",
    "confirmations",
    "state",
    "snapshot",
    "operator",
    "lost",
]


class Record(NamedTuple):
    """One fact. Its time is on the station's clock at first, and Unix time in the journal."""

    kind: Kind
    time_s: float
    data: dict[str, Any]


_SNAPSHOT_COLUMNS = (
    "name",
    "power_dbm",
    "max_power_dbm",
    "limit_dbm",
    "limit_low_dbm",
    "limit_high_dbm",
    "rate_bps_per_hz",
)


def snapshot_of(status: Status) -> dict[str, Any]:
    """Return the data of a `snapshot` record: a column per figure, with an entry per SU."""
    columns = {key: [getattr(su, key) for su in status.sus] for key in _SNAPSHOT_COLUMNS}
    rounded = {
        key: [round(value, 2) if isinstance(value, float) else value for value in column]
        for key, column in columns.items()
    }
    return {"spent": status.budget.spent, "probes": status.probes, **rounded}
