"""ZeroMQ addresses: checking them, and binding with errors that an operator can act on."""

import errno
import ipaddress
import re
from typing import Annotated

import zmq
from pydantic import AfterValidator

from cbs.errors import BusyError, InputError

_TCP = re.compile(r"tcp://(\[[0-9a-f:.]+\]|[\w.-]+|\*):(\d{1,5})", re.IGNORECASE | re.ASCII)


def _checked(address: str) -> str:
    found = _TCP.fullmatch(address.strip())
    if not found or not 0 < int(found[2]) < 65536:
        raise ValueError("expected tcp://HOST:PORT, such as tcp://127.0.0.1:5570")
    host = "127.0.0.1" if found[1].lower() == "localhost" else found[1]
    return f"tcp://{host}:{int(found[2])}"


def _one_host(address: str) -> str:
    if address.startswith("tcp://*:"):
        raise ValueError("expected the other machine's name or address; * is only for binding")
    return address


Address = Annotated[str, AfterValidator(_checked)]
PeerAddress = Annotated[Address, AfterValidator(_one_host)]
"""One to connect to."""


def is_loopback(address: str) -> bool:
    """Can only this machine reach the address?

    >>> is_loopback("tcp://127.0.0.1:5570"), is_loopback("tcp://*:5570")
    (True, False)
    """
    host = address.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def new_socket(
    context: "zmq.Context[zmq.Socket[bytes]]", kind: int, address: str
) -> "zmq.Socket[bytes]":
    """Return a socket fit for `address`, that never delays shutdown."""
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = "[" in address
    return socket


def bind(socket: "zmq.Socket[bytes]", address: str, key: str) -> None:
    """Bind to the address that the configuration gives under `key`."""
    try:
        socket.bind(address)
    except zmq.ZMQError as error:
        if error.errno == errno.EADDRINUSE:
            raise BusyError(
                f"{key} is {address!r}, and that port is in use; stop the program that holds it, "
                "or choose another port"
            ) from None
        # An interface that is not up yet looks the same as a mistyped address.
        raise (InputError if error.errno == errno.EINVAL else BusyError)(
            f"{key} is {address!r}, which cannot be bound: {zmq.strerror(error.errno or 0)}; "
            "expected an address of this machine"
        ) from None
