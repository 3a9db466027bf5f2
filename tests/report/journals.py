"""Journals with exactly the records that a test wants."""

import json
import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from cbs.journal.reader import FILE_NAME
from cbs.journal.writer import JournalWriter
from cbs.station.records import snapshot_of
from tests.web.statuses import status

EPOCH_S = 1_700_000_000.0  # 2023-11-14 22:13:20 UTC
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
        rows = ((*row[:3], json.dumps(row[3])) for row in self.rows)
        return save_rows(folder, rows)


@cache
def _empty_journal():
    with TemporaryDirectory() as folder:
        path = Path(folder) / FILE_NAME
        JournalWriter(path, max_mb=1000).close(timeout_s=60)
        return path.read_bytes()


def save_rows(folder, rows):
    """Write rows of run, time, kind and JSON text into a new journal, and return its path."""
    path = folder / FILE_NAME
    for old in folder.glob(f"{FILE_NAME}*"):
        old.unlink()
    path.write_bytes(_empty_journal())
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("PRAGMA synchronous = OFF")
        db.executemany("INSERT INTO records (run, time_s, kind, data) VALUES (?, ?, ?, ?)", rows)
    return path


def change(path, statement, *values):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement, values)
