"""TCP addresses as the files give them, compared without touching the network."""

from typing import NamedTuple, Self

_EVERY_INTERFACE = ("*", "0.0.0.0", "::")


class Endpoint(NamedTuple):
    """A host and a port. Port 0 stands for a free one, or for an address that is not TCP."""

    host: str
    port: int

    @classmethod
    def of(cls, address: str) -> Self:
        """Split HOST:PORT or tcp://HOST:PORT."""
        host, _, port = address.lower().removeprefix("tcp://").rpartition(":")
        host = "127.0.0.1" if host == "localhost" else host.strip("[]")
        return cls(host, int(port) if port.isdecimal() else 0)

    def overlaps(self, other: Self) -> bool:
        """Are these surely the same port of this machine?

        >>> Endpoint.of("tcp://*:80").overlaps(Endpoint.of("localhost:80"))
        True
        >>> Endpoint.of("tcp://*:80").overlaps(Endpoint.of("tcp://sensor:80"))
        False
        """
        hosts = {self.host, other.host}
        local = hosts <= {"127.0.0.1", *_EVERY_INTERFACE}
        return self.port == other.port != 0 and (len(hosts) == 1 or local)

    @property
    def on_every_interface(self) -> bool:
        return self.host in _EVERY_INTERFACE
