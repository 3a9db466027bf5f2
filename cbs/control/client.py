"""An agent's end of the control channel: a DEALER that reconnects by itself."""

from contextlib import suppress
from pathlib import Path
from socket import socketpair

import zmq

from cbs.control.address import new_socket
from cbs.control.keys import read_key, read_secret
from cbs.control.messages import MAX_MESSAGE_BYTES, Report, encode
from cbs.errors import InputError

_MOST_AT_ONCE = 64


class ControlClient:
    """Sends reports and takes replies. Use it from one thread at a time, but for `wake`."""

    def __init__(self, address: str, key_file: Path | None, station_key_file: Path | None) -> None:
        self._address = address
        self._keys = None
        if key_file and station_key_file:
            self._keys = (read_secret(key_file), read_key(station_key_file))
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._connect()
        self._wake_in, self._wake_out = socketpair()
        self._wake_out.setblocking(False)

    def _connect(self) -> "zmq.Socket[bytes]":
        socket = new_socket(self._context, zmq.DEALER, self._address)
        # Queue nothing while disconnected: old reports hold only spent tokens.
        socket.immediate = True
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        socket.rcvhwm = socket.sndhwm = _MOST_AT_ONCE
        socket.heartbeat_ivl, socket.heartbeat_timeout = 1000, 3000
        socket.connect_timeout = 2000
        if self._keys:
            socket.curve_secretkey, socket.curve_serverkey = self._keys
            socket.curve_publickey = zmq.curve_public(self._keys[0])
        try:
            socket.connect(self._address)
        except zmq.ZMQError as error:
            socket.close()
            raise InputError(
                f"control.connect is {self._address!r}: {error.strerror}; expected the station's "
                "address, such as tcp://127.0.0.1:5570"
            ) from None
        return socket

    def reconnect(self) -> None:
        """Start afresh. After a refused handshake or an oversized frame, ZeroMQ itself gives up."""
        self._socket.close()
        self._socket = self._connect()

    def send(self, report: Report) -> bool:
        """Send a report, and return False if there is no connection to take it."""
        try:
            self._socket.send(encode(report), zmq.DONTWAIT)
        except zmq.Again:
            return False
        return True

    def wake(self) -> None:
        """End the wait of `receive`, or the next one's."""
        with suppress(OSError):
            self._wake_out.send(b"\0")

    def receive(self, timeout_s: float) -> list[bytes]:
        """Wait for messages, and return those that have come."""
        messages: list[bytes] = []
        waking = self._wake_in.fileno()
        ready = zmq.select([self._socket, waking], [], [], max(0.001, timeout_s))[0]
        if waking in ready:
            self._wake_in.recv(4096)
        if self._socket in ready:
            with suppress(zmq.Again):
                while len(messages) < _MOST_AT_ONCE:
                    messages.append(self._socket.recv(zmq.DONTWAIT))
        return messages

    def close(self) -> None:
        """Close, after a moment for the last report to leave."""
        self._socket.close(linger=100)
        self._context.term()
        self._wake_out.close()
        self._wake_in.close()
