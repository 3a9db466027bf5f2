"""Where a report or an export goes: a whole file or none, and never over a journal."""

import os
import secrets
import signal
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from cbs.errors import InputError

STANDARD_OUTPUT = Path("-")
_SQLITE_MAGIC = b"SQLite format 3\0"
_SIDE_FILES = ("-wal", "-shm", "-journal")


@contextmanager
def writing(path: Path, journal: Path) -> Iterator[TextIO]:
    """Yield a text stream. A file takes its name only if the block ends without an error."""
    if path == STANDARD_OUTPUT:
        sys.stdout.flush()
        with _text(os.dup(sys.stdout.fileno())) as stream:
            yield stream
        return
    try:
        target = Path(os.path.realpath(path))
        _refuse_databases(path, target, journal)
        # A pipe or a device cannot be replaced, only written to.
        direct = path.exists() and not path.is_file()
        draft = path if direct else target.with_name(f".cbs-{secrets.token_hex(4)}.part")
        stream = _text(
            os.open(draft, os.O_WRONLY | (0 if direct else os.O_CREAT | os.O_EXCL), 0o666)
        )
    except OSError as error:
        raise InputError(
            f"--out is {str(path)!r}: {error.strerror}; expected a file's name, in a folder that "
            "this user may write to"
        ) from None
    if direct:
        with stream:
            yield stream
        return
    # As an exception, a request to end lets us remove the draft.
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with stream:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
        signal.signal(signal.SIGTERM, handler)


def _text(descriptor: int) -> TextIO:
    return open(descriptor, "w", encoding="utf-8", errors="backslashreplace", newline="")


def _refuse_databases(path: Path, target: Path, journal: Path) -> None:
    """Refuse the journal, any other database, and the files that SQLite keeps beside one."""
    for suffix in ("", *_SIDE_FILES):
        owner = Path(str(target).removesuffix(suffix))
        if owner.is_file() and (owner.samefile(journal) or _is_database(owner)):
            raise InputError(
                f"--out is {str(path)!r}, which would destroy the database {str(owner)!r}; "
                "expected another name"
            )


def _is_database(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC
