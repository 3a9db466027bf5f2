"""Reading a journal, which changes nothing in it, even while a station writes to it."""

import os
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from cbs.errors import BusyError, InputError
from cbs.journal.blocks import ALWAYS, MalformedError, Period, Row, Selection
from cbs.journal.schema import APPLICATION_ID, SCHEMA_VERSION
from cbs.journal.store import Store
from cbs.station.records import Kind

FILE_NAME = "journal.sqlite"
_CHECKED_WHOLE_BYTES = 100 << 20
"""A larger journal is checked only where it is read: a whole pass would delay every restart."""
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class Journal:
    """An open journal, as it was at the moment of opening. `path` may be its state directory."""

    def __init__(self, path: Path) -> None:
        self.path = path / FILE_NAME if path.is_dir() else path
        if not self.path.is_file():
            raise InputError(
                f"{self.path}: no such file; expected a station's state_dir, or the {FILE_NAME} in it"
            )
        with self.reading():
            self._db = self._connect()
            try:
                self._check_version()
                self.store = Store(self._db)
                """Use it within `reading`."""
            except BaseException:
                self._db.close()
                raise

    def _connect(self) -> sqlite3.Connection:
        # SQLite needs side files even to read. In a folder where it cannot make them, and none
        # are there, nobody is writing, and the file can be read as it stands.
        in_use = Path(f"{self.path}-wal").exists()
        options = "mode=ro" if in_use or os.access(self.path.parent, os.W_OK) else "immutable=1"
        db = sqlite3.connect(f"{self.path.absolute().as_uri()}?{options}", uri=True)
        db.execute("BEGIN")
        return db

    def _check_version(self) -> None:
        (owner,) = self._db.execute("PRAGMA application_id").fetchone()
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            return  # Its creation never finished.
        if owner != APPLICATION_ID:
            raise self.damaged("it is another program's database")
        if not 1 <= version <= SCHEMA_VERSION:
            raise InputError(
                f"{self.path}: has schema version {version}, and this cbs reads 1 to "
                f"{SCHEMA_VERSION}. It was left untouched. Upgrade cbs, or move the file away to "
                "start afresh"
            )

    def damaged(self, problem: object) -> InputError:
        """Return the error for a journal that makes no sense."""
        if self.path.name != FILE_NAME:
            return InputError(
                f"{self.path}: is not a readable journal ({problem}); expected a station's "
                f"state_dir, or the {FILE_NAME} in it"
            )
        return InputError(
            f"{self.path}: is not a readable journal ({problem}). It was left untouched. Restore a "
            f"copy, or move {self.path.name}* away: the station then listens, and learns anew"
        )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turn the errors of damaged content, within a block that uses it, into one clear error."""
        try:
            yield
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in _DAMAGE:
                raise self.damaged(error) from None
            raise BusyError(
                f"{self.path}: cannot be read: {error}; check its permissions and the free space"
            ) from None
        except MalformedError as error:
            raise self.damaged(error) from None
        except (UnicodeError, LookupError, TypeError, AttributeError) as error:
            raise self.damaged(f"a record is malformed: {error!r}") from None

    def check(self) -> None:
        """Raise InputError if the file is damaged."""
        with self.reading():
            self.store.check_ends()
        if self.path.stat().st_size <= _CHECKED_WHOLE_BYTES:
            with self.reading():
                (verdict,) = self._db.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise self.damaged(verdict.splitlines()[-1])

    def rows(
        self,
        kinds: Collection[Kind] = (),
        run: int | None = None,
        after_id: int = 0,
        period: Period = ALWAYS,
    ) -> Iterator[Row]:
        """Yield records in the order written: of these kinds and this run, or else of all."""
        with self.reading():
            for block in self.store.blocks(Selection(kinds, run, period, after_id + 1)):
                yield from block.rows()

    def last_checkpoint(self) -> Row | None:
        """Return the newest checkpoint."""
        with self.reading():
            return self.store.last_checkpoint()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._db.close()
