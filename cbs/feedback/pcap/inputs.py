"""Where packets come from. Each input is used from one thread."""

import fcntl
import os
import select
import stat
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from cbs.errors import InputError
from cbs.feedback.pcap.formats import CaptureParser
from cbs.links.wifi.packets import Packet

_READ_BYTES = 1 << 16
_PIPE_BYTES = 1 << 20


class Input(Protocol):
    dropped: int
    """How many packets are known to have been lost on their way here."""

    def read(self, timeout_s: float | None) -> list[Packet]:
        """Return the packets that have come, having waited for some no longer than the timeout.

        Raises EOFError at the end, and InputError for a fault, whose message goes on from our name.
        """

    def close(self) -> None: ...


def is_plain_file(path: Path) -> bool:
    try:
        return stat.S_ISREG(path.stat().st_mode)
    except OSError:
        return False


class FileInput:
    """A capture in a file or a FIFO; or with no path, on standard input."""

    dropped = 0

    def __init__(self, path: Path | None) -> None:
        self._parser = CaptureParser()
        try:
            # Opened so, a FIFO does not wait for its writer.
            self._file = os.open(path, os.O_RDONLY | os.O_NONBLOCK) if path else os.dup(0)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        with suppress(OSError):
            # A larger pipe rides out a pause of ours, without holding up the writer.
            fcntl.fcntl(self._file, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._poll = select.poll()
        self._poll.register(self._file, select.POLLIN)

    def read(self, timeout_s: float | None) -> list[Packet]:
        if not self._poll.poll(timeout_s and 1000 * timeout_s):
            return []
        try:
            data = os.read(self._file, _READ_BYTES)
        except BlockingIOError:
            return []
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        if not data:
            self._parser.finish()
            raise EOFError
        return self._parser.feed(data)

    def close(self) -> None:
        os.close(self._file)
