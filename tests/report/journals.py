"""Journals with exactly the records that a test wants."""

import json
import sqlite3
from contextlib import closing, contextmanager
from itertools import groupby

from cbs.journal.blocks import Block
from cbs.journal.reader import FILE_NAME
from cbs.journal.schema import APPLICATION_ID, open_for_writing, transaction
from cbs.journal.store import Store
from cbs.journal.upkeep import Upkeep
from cbs.station.records import Record, snapshot_of
from tests.web.statuses import status

EPOCH_S = 1_700_000_000.0  # 2023-11-14 22:13:20 UTC
_RELEASE_SCHEMA = f"""
PRAGMA synchronous = OFF;
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
CREATE TABLE records (
    id INTEGER PRIMARY KEY,
    run INTEGER NOT NULL,
    time_s REAL NOT NULL,
    kind TEXT NOT NULL,
    data TEXT NOT NULL
);
CREATE INDEX landmarks ON records (kind) WHERE kind = 'checkpoint' OR kind = 'start';
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
"""
_EVENTS = {
    "A": ("ack", True),
    "N": ("nack", True),
    "a": ("ack", False),
    "n": ("nack", False),
    "J": ("jam", True),
}


class Script:
    """Rows in the making. Each method returns the script."""

    def __init__(self):
        self.rows, self.run, self.time_s = [], 0, EPOCH_S

    def add(self, kind, **data):
        self.rows.append((self.run, self.time_s, kind, data))
        return self

    def wait(self, seconds):
        self.time_s += seconds
        return self

    def start(self, window=10, protection=0.7, observe_only=False, config=None, **receivers):
        self.run += 1
        rules = {"window": window, "protection": protection, "observe_only": observe_only}
        if receivers:
            rules["pu"] = [{"name": name, "protection": own} for name, own in receivers.items()]
        return self.add("start", version="0.1.0", config=config or {}, rules=rules)

    def offline(self, action):
        self.run += 1
        self.add("start", version="0.1.0", offline=True)
        return self.add("operator", action=action, su=None, user_id=1000).stop()

    def checkpoint(self, names=("su1",), window=10, protection=0.7):
        learner = {"arguments": {"window": window, "protection": protection}}
        return self.add("checkpoint", memory={"names": list(names), "learner": learner})

    def state(self, reason=None, state=None):
        return self.add(
            "state", state=state or ("silent" if reason else "transmitting"), reason=reason
        )

    def hear(self, letters, gap_s=0.1, **more):
        """Letters are as in a status's `recent`, and J is a jam."""
        for letter in letters:
            outcome, exposed = _EVENTS[letter]
            self.wait(gap_s).add("feedback", outcome=outcome, exposed=exposed, **more)
        return self

    def snapshot(self, *sus, probes=1):
        return self.add("snapshot", **snapshot_of(status(sus=list(sus), probes=probes)))

    def stop(self, at_risk=0):
        return self.add("stop", at_risk=at_risk)

    def save(self, folder):
        """Write a journal as the station does, with nothing packed yet, and return its path."""
        path, first_id = _new_path(folder), 1
        with writable(path) as store, transaction(store.db):
            for run, rows in groupby(self.rows, lambda row: row[0]):
                records = [Record(kind, time_s, data) for _, time_s, kind, data in rows]
                for start in range(0, len(records), 50):
                    block = Block.of(records[start : start + 50], first_id, run, 0.0)
                    store.put_block("recent", block)
                    first_id += len(block)
        return path

    def save_as_release(self, folder):
        """Write a journal of schema 1, and return its path."""
        return save_as_release(folder, ((*row[:3], json.dumps(row[3])) for row in self.rows))


def _new_path(folder):
    folder.mkdir(exist_ok=True)
    for old in folder.glob(f"{FILE_NAME}*"):
        old.unlink()
    return folder / FILE_NAME


def save_as_release(folder, rows):
    """Write rows of run, time, kind and JSON text as release 0.1.0 did, and return the path."""
    path = _new_path(folder)
    with closing(sqlite3.connect(path)) as db, db:
        db.executescript(_RELEASE_SCHEMA)
        db.executemany("INSERT INTO records (run, time_s, kind, data) VALUES (?, ?, ?, ?)", rows)
    return path


@contextmanager
def writable(path):
    with closing(open_for_writing(path, None)) as db:
        db.execute("PRAGMA synchronous = OFF")
        yield Store(db)


def pack(path, max_mb=1000):
    """Do all that a station would: pack the records, and drop what does not fit."""
    with writable(path) as store:
        Upkeep(store, max_mb).finish()
    return path


def drop(path, *tiers):
    """Empty these tiers, as retention does in the end."""
    for tier in tiers:
        last = f"SELECT coalesce(max(last_id), 0) FROM {tier}"
        change(path, f"UPDATE tiers SET last_dropped_id = ({last}) WHERE name = ?", tier)
        change(path, f"DELETE FROM {tier}")
    return path


def change(path, statement, *values):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("PRAGMA synchronous = OFF")
        db.execute(statement, values)
