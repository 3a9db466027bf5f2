"""The journal's tables. All but `tiers` have the same columns, and a compressed frame in each row.

New records go to `recent`, five blocks a second. Later they are packed: each is summarised, and
moves to one of the four tiers of records. Schema 1 had only `records`, with a row for each record.
That table stays until all its rows are packed in the same way, so an upgrade has no step of its own.
"""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cbs.station.records import Kind

APPLICATION_ID = 0x43425331  # "CBS1"
SCHEMA_VERSION = 2


class Tier(NamedTuple):
    """A table that loses its oldest rows when the journal is full."""

    share: float
    """Its share of the journal when all are full. It has more while others need less."""
    outlives: str | None = None
    """None of its rows is dropped while this tier has one that is as old."""


TIERS = {
    "details": Tier(0.40),
    "states": Tier(0.16, "details"),
    "faults": Tier(0.08, "details"),
    "actions": Tier(0.08, "details"),
    "minutes": Tier(0.06, "details"),
    "hours": Tier(0.04, "minutes"),
    "days": Tier(0.16, "hours"),
    "contexts": Tier(0.02),
}
LASTING_KINDS: dict[str, tuple[Kind, ...]] = {
    "states": ("state",),
    "faults": ("state", "agent", "fault", "jams"),
    "actions": ("start", "stop", "operator", "forget", "lost"),
}
"""Every other kind goes to `details`. A `state` goes to `faults` if it begins or ends one."""
SUMMARY_PERIODS_S = {"days": 86400, "hours": 3600, "minutes": 60}
"""A summary lies within one run, and within one such period of UTC."""

_TABLE = """
CREATE TABLE IF NOT EXISTS {0} (
    first_id INTEGER PRIMARY KEY,
    last_id INTEGER NOT NULL,
    first_run INTEGER NOT NULL,
    last_run INTEGER NOT NULL,
    earliest_s REAL NOT NULL,
    latest_s REAL NOT NULL,
    has_checkpoint INTEGER NOT NULL,
    frame BLOB NOT NULL
);
"""
_TIER = """
INSERT OR IGNORE INTO tiers VALUES ('{0}', 0, 0);
CREATE TRIGGER IF NOT EXISTS {0}_grow AFTER INSERT ON {0} BEGIN
    UPDATE tiers SET bytes = bytes + length(new.frame) WHERE name = '{0}';
END;
CREATE TRIGGER IF NOT EXISTS {0}_shrink AFTER DELETE ON {0} BEGIN
    UPDATE tiers SET bytes = bytes - length(old.frame) WHERE name = '{0}';
END;
"""
_SCRIPT = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS tiers (
    name TEXT PRIMARY KEY,
    bytes INTEGER NOT NULL,
    last_dropped_id INTEGER NOT NULL
) WITHOUT ROWID;
{"".join(map(_TABLE.format, ["recent", *TIERS]))}
{"".join(map(_TIER.format, TIERS))}
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""


def tiers_of(kinds: Collection[Kind]) -> list[str]:
    """Return the tiers that hold records of these kinds, or of any kind if none is given."""
    tiers = [name for name, own in LASTING_KINDS.items() if not kinds or set(kinds) & set(own)]
    return tiers + ["details"] * bool(not kinds or set(kinds).difference(*LASTING_KINDS.values()))


def open_for_writing(path: Path, max_mb: float | None) -> sqlite3.Connection:
    """Open a journal, and give it the tables that it lacks. That is quick, whatever its size."""
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        db.execute("PRAGMA journal_mode = WAL")
        # Each batch reaches the disk, so that a power cut loses no more than a crash does.
        db.execute("PRAGMA synchronous = FULL")
        # Without this, a row that is replaced would still count towards its tier's size.
        db.execute("PRAGMA recursive_triggers = ON")
        # Some builds overwrite what is deleted, which would write every record once more.
        db.execute("PRAGMA secure_delete = FAST")
        if max_mb:
            db.execute(f"PRAGMA wal_autocheckpoint = {min(1000, int(10 * max_mb))}")
            db.execute(f"PRAGMA journal_size_limit = {int(min(8e6, max_mb * 1e6 / 20))}")
        db.executescript(_SCRIPT)
    except sqlite3.Error:
        db.close()
        raise
    return db


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    """Make all of a block's changes, or none."""
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield
