"""Writing the journal, on a thread of its own so that a slow disk never holds up the station."""

import sqlite3
import threading
import time
from collections import deque
from pathlib import Path

from cbs.errors import BusyError
from cbs.journal.blocks import Block, MalformedError
from cbs.journal.schema import open_for_writing, transaction
from cbs.journal.store import Store
from cbs.journal.upkeep import Upkeep
from cbs.station.records import Record

MAX_LAG_S = 1.0
"""The SUs stop if a record waits longer for the disk. So this bounds what a crash can lose."""
_BATCH_S = 0.2
_MOST_WAITING = 200_000
_RECORDS_PER_BLOCK = 1000


class JournalWriter:
    """Appends one run to a journal that was found sound, or to a new one.

    With no `max_mb` it does nothing else. With one, it also packs records and drops the oldest.
    """

    def __init__(self, path: Path, max_mb: float | None) -> None:
        self.error = ""
        """Why the last write failed, until one succeeds. Writing is tried again and again."""
        self._waiting: deque[tuple[float, list[Record]]] = deque()
        self._appended = self._written = self._lost = 0
        self._wake = threading.Event()
        self._closing = False
        try:
            self._db = open_for_writing(path, max_mb)
            self._store = Store(self._db)
            _, last_run, self._last_id = self._store.ends()
        except sqlite3.Error as error:
            raise BusyError(
                f"{path}: cannot be written: {error}; check its permissions and the free space"
            ) from None
        self.run = last_run + 1
        self._upkeep = Upkeep(self._store, max_mb) if max_mb else None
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
        closing, due_s = False, time.monotonic()
        while not closing:
            self._wake.wait(due_s + _BATCH_S - time.monotonic())
            self._wake.clear()
            closing, due_s = self._closing, time.monotonic()
            try:
                written_bytes = self._write_waiting()
                if self._upkeep and not closing:
                    self._upkeep.keep_up(written_bytes)
                self.error = ""
            except (sqlite3.Error, MalformedError) as error:
                self.error = str(error)
        self._db.close()

    def _write_waiting(self) -> int:
        """Write all that waits, and return the size of its JSON."""
        batches, size = self._waiting.copy(), 0
        if not batches:
            return 0
        records = [record for _, batch in batches for record in batch]
        unix_offset_s = time.time() - time.monotonic()
        with transaction(self._db):
            for start in range(0, len(records), _RECORDS_PER_BLOCK):
                part = records[start : start + _RECORDS_PER_BLOCK]
                block = Block.of(part, self._last_id + 1 + start, self.run, unix_offset_s)
                self._store.put_block("recent", block)
                size += len(block.text)
        for _ in batches:
            self._waiting.popleft()
        self._last_id += len(records)
        self._written += len(records)
        return size
