"""A source's pipe, kept open from one run of the station to the next.

A reload closes the source and makes a new one. If the pipe were closed meanwhile, its writer would
die of SIGPIPE, and a capture's header would not come again.
"""

from typing import Generic, Protocol, TypeVar


class _Closable(Protocol):
    def close(self) -> None: ...


Pipe = TypeVar("Pipe", bound=_Closable)


class KeptPipe(Generic[Pipe]):
    """Holds the pipe of one kind of source."""

    def __init__(self) -> None:
        self._kept: dict[object, Pipe] = {}

    def keep(self, name: object, pipe: Pipe) -> None:
        """Hold a pipe instead of closing it."""
        if other := self.take(name):
            other.close()
        self._kept[name] = pipe

    def take(self, name: object) -> Pipe | None:
        """Return the pipe of this name, if it was kept, and close any other."""
        wanted = self._kept.pop(name, None)
        while self._kept:
            self._kept.popitem()[1].close()
        return wanted
