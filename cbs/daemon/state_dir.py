"""The state directory: its lock, the mutes and where the other files go."""

import fcntl
import os
from pathlib import Path
from typing import Self

from cbs.errors import BusyError, InputError
from cbs.journal.reader import FILE_NAME
from cbs.station.mutes import Mutes

# A mute is an empty file: it cannot be half written, and needs no room on a full disk.
_MUTE_ALL = "muted"
_MUTE_ONE = "muted."
_SOCKET = "operator.sock"
_LONGEST_SOCKET_PATH = 100


class StateDir:
    """An open state directory."""

    def __init__(self, path: Path, create: bool = False) -> None:
        self.path = path
        self.journal_path = path / FILE_NAME
        try:
            if create:
                path.mkdir(mode=0o750, parents=True, exist_ok=True)
            self._fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise InputError(
                f"state_dir is {str(path)!r}: {error.strerror}; expected the station's folder, "
                "which this user may use"
            ) from None

    @property
    def socket_path(self) -> str:
        """Where the operator's socket is, by a name short enough for the kernel."""
        path = str(self.path.absolute() / _SOCKET)
        short = len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH
        return path if short else f"/proc/self/fd/{self._fd}/{_SOCKET}"

    def lock(self) -> None:
        """Be the only station here, until this process ends or closes the directory."""
        try:
            fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BusyError(
                f"state_dir is {str(self.path)!r}, which another station is using; stop that one, "
                "or give this one a folder of its own"
            ) from None

    def mutes(self) -> Mutes:
        """Return the saved mutes."""
        files = [entry.name for entry in self.path.iterdir()]
        names = (name.removeprefix(_MUTE_ONE) for name in files if name.startswith(_MUTE_ONE))
        return Mutes(_MUTE_ALL in files, frozenset(names))

    def save_mutes(self, mutes: Mutes) -> None:
        """Put these mutes on the disk. New ones go first, so that a crash lifts none by accident."""
        old, new = _file_names(self.mutes()), _file_names(mutes)
        for name in new - old:
            (self.path / name).touch()
        for name in old - new:
            (self.path / name).unlink()
        os.fsync(self._fd)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        os.close(self._fd)


def _file_names(mutes: Mutes) -> set[str]:
    return {_MUTE_ONE + name for name in mutes.names} | ({_MUTE_ALL} if mutes.everyone else set())
