"""Writing the journal, on a thread of its own so that a slow disk never holds up the station."""

import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pydantic_core import to_json

from cbs.errors import BusyError
from cbs.journal.reader import APPLICATION_ID, SCHEMA_VERSION
from cbs.station.records import Record

MAX_LAG_S = 1.0
"""The SUs stop if a record waits longer for the disk. So this bounds what a crash can lose."""
_BATCH_S = 0.2
_MOST_WAITING = 200_000
_ROWS_PER_INSERT = 100
_TRIM_AT = 0.9
_TRIM_SHARE = 0.02

_SCHEMA = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS records (
    id INTEGER PRIMARY KEY,
    run INTEGER NOT NULL,
    time_s REAL NOT NULL,
    kind TEXT NOT NULL,
    data TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS landmarks ON records (kind) WHERE kind = 'checkpoint' OR kind = 'start';
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""


class JournalWriter:
    """Appends one run to a journal that was found sound, or to a new one."""

    def __init__(self, path: Path, max_mb: float) -> None:
        self.error = ""
        """Why the last write failed, until one succeeds. Writing is tried again and again."""
        self._max_bytes = max_mb * 1e6
        self._waiting: deque[tuple[float, list[Record]]] = deque()
        self._appended = self._written = self._lost = 0
        self._wake = threading.Event()
        self._closing = False
        try:
            self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
            self._db.execute("PRAGMA journal_mode = WAL")
            # Each batch reaches the disk, so that a power cut loses no more than a crash does.
            self._db.execute("PRAGMA synchronous = FULL")
            self._db.execute(f"PRAGMA wal_autocheckpoint = {min(1000, int(10 * max_mb))}")
            self._db.execute(f"PRAGMA journal_size_limit = {int(min(8e6, self._max_bytes / 20))}")
            self._db.executescript(_SCHEMA)
            last = self._db.execute("SELECT run FROM records ORDER BY id DESC LIMIT 1").fetchone()
        except sqlite3.Error as error:
            raise BusyError(
                f"{path}: cannot be written: {error}; check its permissions and the free space"
            ) from None
        self.run: int = last[0] + 1 if last else 1
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    def append(self, records: list[Record], now_s: float) -> bool:
        """Queue records, and keep the list. Returns True, once, if some before them were dropped."""
        if self._appended - self._written > _MOST_WAITING:
            self._lost += len(records)
            return False
        lost, self._lost = self._lost, 0
        if lost:
            records = [Record("lost", now_s, {"records": lost}), *records]
        self._appended += len(records)
        self._waiting.append((now_s, records))
        return lost > 0

    def failing(self, now_s: float) -> bool:
        """Are records not reaching the disk in time?"""
        if not self._thread.is_alive():
            raise RuntimeError("the journal's thread has died")
        try:
            return bool(self.error) or now_s - self._waiting[0][0] > MAX_LAG_S
        except IndexError:
            return False

    def flush(self, timeout_s: float) -> bool:
        """Wait until all that was appended is on the disk, and say if it is."""
        deadline_s, target = time.monotonic() + timeout_s, self._appended
        self._wake.set()
        while self._written < target and time.monotonic() < deadline_s:
            time.sleep(0.002)
        return self._written >= target

    def close(self, timeout_s: float = 0.7) -> None:
        """Write what is left, in bounded time."""
        self._closing = True
        self._wake.set()
        self._thread.join(timeout_s)

    def _work(self) -> None:
        closing = False
        while not closing:
            self._wake.wait(_BATCH_S)
            self._wake.clear()
            closing = self._closing
            try:
                self._write_waiting()
                self._trim()
                self.error = ""
            except sqlite3.Error as error:
                self.error = str(error)
                with suppress(sqlite3.Error):
                    self._db.rollback()
        self._db.close()

    def _write_waiting(self) -> None:
        batches = self._waiting.copy()
        if not batches:
            return
        self._db.execute("BEGIN IMMEDIATE")
        self._insert(record for _, records in batches for record in records)
        self._db.execute("COMMIT")
        for _ in batches:
            self._written += len(self._waiting.popleft()[1])

    def _insert(self, records: Iterable[Record]) -> None:
        unix_offset_s = time.time() - time.monotonic()
        values: list[object] = []
        for kind, time_s, data in records:
            values += (self.run, time_s + unix_offset_s, kind, to_json(data).decode())
            if len(values) == 4 * _ROWS_PER_INSERT:
                self._insert_values(values)
                values = []
        if values:
            self._insert_values(values)

    def _insert_values(self, values: list[object]) -> None:
        # Many rows to a statement: each one hands the GIL back and forth, and delays the station.
        rows = ", ".join(["(?, ?, ?, ?)"] * (len(values) // 4))
        self._db.execute(f"INSERT INTO records (run, time_s, kind, data) VALUES {rows}", values)

    def _used_bytes(self) -> int:
        pages, free, size = (
            self._db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def _trim(self) -> None:
        """Drop the oldest records. The last start and checkpoint stay, whatever their age."""
        spare = (
            "id NOT IN (SELECT coalesce(max(id), 0) FROM records WHERE kind = 'checkpoint' UNION "
            "SELECT coalesce(max(id), 0) FROM records WHERE kind = 'start')"
        )
        deadline_s = time.monotonic() + _BATCH_S
        while self._used_bytes() > _TRIM_AT * self._max_bytes and time.monotonic() < deadline_s:
            (last,) = self._db.execute("SELECT max(id) FROM records").fetchone()
            first = self._db.execute(f"SELECT id FROM records WHERE {spare} ORDER BY id LIMIT 1")
            (oldest,) = first.fetchone() or (last,)
            if oldest == last:
                return
            cut = oldest + min(20_000, 1 + int((last - oldest) * _TRIM_SHARE))
            self._db.execute(f"DELETE FROM records WHERE id < ? AND {spare}", [cut])
            # Freed pages are used again; only a limit that was lowered needs the file to shrink.
            self._db.execute("PRAGMA incremental_vacuum(200)").fetchall()
