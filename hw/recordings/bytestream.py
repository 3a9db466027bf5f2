"""Bytes that are read from start to end, alike from a file, a pipe and a member of an archive."""

import io
import os
import select
import stat
import tempfile
from pathlib import Path
from typing import IO

from hw.errors import SettingError

STANDARD_INPUT = Path("-")
_PIECE_BYTES = 1 << 20


class ByteStream:
    """An open input, in which one can look ahead without losing anything."""

    def __init__(self, name: str, file: IO[bytes], size_bytes: int | None = None) -> None:
        self.name = name
        self.position = 0
        self._file = file
        self._size_bytes = size_bytes
        self._ahead = b""
        self._is_plain = isinstance(file, io.FileIO) and size_bytes is not None

    @property
    def is_pipe(self) -> bool:
        return self._size_bytes is None

    @property
    def left_bytes(self) -> int | None:
        """None in a pipe, whose length is not known."""
        return None if self._size_bytes is None else max(0, self._size_bytes - self.position)

    def fileno(self) -> int:
        return self._file.fileno()

    def peek(self, count: int) -> bytes:
        """Return the next bytes and stay before them. There are fewer only at the end."""
        while len(self._ahead) < count and (more := self._file.read(count - len(self._ahead))):
            self._ahead += more
        return self._ahead[:count]

    def read(self, count: int) -> bytes:
        """Return the next bytes. There are fewer only at the end."""
        taken = self.peek(count)
        self._ahead = self._ahead[len(taken) :]
        self.position += len(taken)
        return taken

    def readinto(self, buffer: memoryview) -> int:
        """Fill some of a buffer, without waiting for a pipe to fill it all. Return 0 at the end."""
        if self._ahead:
            taken = self.read(min(len(buffer), len(self._ahead)))
            buffer[: len(taken)] = taken
            return len(taken)
        count: int = self._file.readinto(buffer)  # type: ignore[attr-defined]
        self.position += count
        return count

    def skip(self, count: int) -> None:
        while count > 0 and (taken := self.read(min(count, _PIECE_BYTES))):
            count -= len(taken)

    def excerpt(self, size_bytes: int | None, places: int, piece_bytes: int) -> bytes:
        """Return pieces from all over the next `size_bytes`, or the first if seeking is not cheap.

        Each piece starts at a multiple of `piece_bytes` from here.
        """
        if not self._is_plain or size_bytes is None:
            return self.peek(min(piece_bytes, size_bytes or piece_bytes))
        here = self._file.tell() - len(self._ahead)
        size_bytes = min(size_bytes, self.left_bytes or 0)
        step = piece_bytes * max(1, size_bytes // places // piece_bytes)
        return b"".join(
            os.pread(self.fileno(), min(piece_bytes, size_bytes - offset), here + offset)
            for offset in range(0, size_bytes, step)
        )

    def end_pipe(self) -> None:
        """Make a pipe end after what it holds now. This is safe in a signal handler.

        The descriptor is replaced, so a read that the signal broke off is retried on the new one.
        """
        if self._file.closed:
            return
        with tempfile.TemporaryFile() as rest:
            if select.select([self], [], [], 0)[0]:
                rest.write(os.read(self.fileno(), _PIECE_BYTES))
            rest.seek(0)
            os.dup2(rest.fileno(), self.fileno())

    def close(self) -> None:
        self._file.close()


def open_input(path: Path) -> ByteStream:
    """Open a file, a named pipe, or standard input for `-`. Raises OSError."""
    if path == STANDARD_INPUT and os.isatty(0):
        raise SettingError("- means standard input, which is a terminal; pipe a recording into it")
    file = io.FileIO(os.dup(0) if path == STANDARD_INPUT else path)
    status = os.fstat(file.fileno())
    size_bytes = status.st_size - file.tell() if stat.S_ISREG(status.st_mode) else None
    return ByteStream("standard input" if path == STANDARD_INPUT else str(path), file, size_bytes)
