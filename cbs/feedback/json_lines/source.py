"""The `json` driver: lines on a pipe, or from a ZeroMQ publisher."""

import os
import select
import time
from pathlib import Path
from typing import Literal, Self

import zmq
from pydantic import Field, model_validator

from cbs.control.address import PeerAddress, is_loopback, new_socket
from cbs.control.keys import read_key, read_secret
from cbs.errors import InputError
from cbs.feedback.events import FeedbackBatch
from cbs.feedback.json_lines.decoder import LineDecoder
from cbs.feedback.json_lines.line import TOPIC
from cbs.feedback.kept_pipe import KeptPipe
from cbs.feedback.source import FeedbackSource, RadioStatus, SourceSettings
from cbs.links.base import LinkSettings
from hw.errors import SettingError

MAX_MESSAGE_BYTES = 1 << 16
_MOST_MESSAGES_AT_ONCE = 256
_GATHER_S = 0.001
"""The input is read no more often, as a read costs more than a line does."""
_RECONNECT_S = 2.0


class JsonSettings(SourceSettings):
    """Feedback from another program, as JSON lines. Give either `path` or `connect`."""

    path: Literal["-"] | Path | None = Field(
        None,
        union_mode="left_to_right",
        description='A FIFO, made with `mkfifo`, whose writer may come and go; or `"-"` for '
        "standard input.",
    )
    connect: PeerAddress | None = Field(
        None, description="The sender's ZeroMQ PUB socket, such as `tcp://127.0.0.1:5572`."
    )
    sender_key_file: Path | None = Field(
        None,
        description="The sender's public key. Required beyond loopback: whoever sends the "
        "feedback sets the SUs' powers.",
    )
    key_file: Path | None = Field(
        None, description="Our secret key, for a sender that admits only those that it knows."
    )

    @model_validator(mode="after")
    def _one_input(self) -> Self:
        if (self.path is None) == (self.connect is None):
            raise ValueError("expected either path or connect, and not both")
        if (self.sender_key_file and not self.connect) or (
            self.key_file and not self.sender_key_file
        ):
            raise ValueError("sender_key_file goes with connect, and key_file with both")
        if self.connect and not (self.sender_key_file or is_loopback(self.connect)):
            raise ValueError(
                f"connect is {self.connect!r}, on another machine, with no keys; set sender_key_file, "
                "since whoever sends the feedback sets the SUs' powers"
            )
        return self

    def check(self) -> None:
        if isinstance(self.path, Path) and not self.path.is_fifo():
            raise SettingError(f"path is {self.path}, which is no FIFO; make one with mkfifo")
        self.keys()

    def keys(self) -> tuple[bytes, bytes] | None:
        """Return our secret and the sender's public key, if they are in use."""
        if not self.sender_key_file:
            return None
        secret = read_secret(self.key_file) if self.key_file else zmq.curve_keypair()[1]
        return secret, read_key(self.sender_key_file)

    def source(self, link: LinkSettings, latency_s: float, max_lag_s: float) -> FeedbackSource:
        return JsonSource(self, LineDecoder(link.traffic().feedback_delay_s, latency_s, max_lag_s))


class _Pipe:
    """A FIFO, whose writers may come and go; or with no path, standard input."""

    def __init__(self, path: Path | None) -> None:
        self.unfinished_line = b""
        """What the source before a reload had read of a line that had not ended."""
        # Opened for writing too, a FIFO neither blocks until a writer comes nor ends when one goes.
        self._file = os.open(path, os.O_RDWR | os.O_NONBLOCK) if path else os.dup(0)
        self._poll = select.poll()
        self._poll.register(self._file, select.POLLIN)

    def read(self, timeout_s: float) -> bytes:
        if not self._poll.poll(1000 * timeout_s):
            return b""
        try:
            data = os.read(self._file, MAX_MESSAGE_BYTES)
        except BlockingIOError:
            return b""
        if not data:
            # Standard input has ended, which is a sender that stays quiet.
            self._poll.unregister(self._file)
        return data

    def close(self) -> None:
        os.close(self._file)


_kept = KeptPipe[_Pipe]()


class _Subscriber:
    """Each message is the topic, and a frame of whole lines."""

    def __init__(self, address: str, keys: tuple[bytes, bytes] | None) -> None:
        self._address, self._keys = address, keys
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._connect()

    def _connect(self) -> "zmq.Socket[bytes]":
        socket = new_socket(self._context, zmq.SUB, self._address)
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        socket.subscribe(TOPIC)
        if self._keys:
            socket.curve_secretkey, socket.curve_serverkey = self._keys
            socket.curve_publickey = zmq.curve_public(self._keys[0])
        socket.connect(self._address)
        self._heard_s = time.monotonic()
        return socket

    def read(self, timeout_s: float) -> bytes:
        frames: list[bytes] = []
        ready = self._socket.poll(round(1000 * timeout_s))
        while ready and len(frames) < _MOST_MESSAGES_AT_ONCE:
            frames.append(self._socket.recv_multipart()[-1] + b"\n")
            self._heard_s, ready = time.monotonic(), self._socket.poll(0)
        if time.monotonic() - self._heard_s > _RECONNECT_S:
            # After a refused handshake or an oversized frame, ZeroMQ itself gives up.
            self._socket.close()
            self._socket = self._connect()
        return b"".join(frames)

    def close(self) -> None:
        self._context.destroy(linger=0)


class JsonSource:
    """A sender that is quiet, late or malformed is not an error: nothing is heard meanwhile."""

    def __init__(self, settings: JsonSettings, decoder: LineDecoder) -> None:
        self._settings, self._decoder = settings, decoder
        self._name = settings.connect or (
            "standard input" if settings.path == "-" else settings.path
        )
        self._input: _Pipe | _Subscriber

    def open(self) -> None:
        settings = self._settings
        try:
            path = settings.path if isinstance(settings.path, Path) else None
            # A FIFO that was made anew under the same name is another pipe.
            self._identity = (settings.path, path and path.stat().st_ino)
            if pipe := _kept.take(self._identity):
                self._input, self._decoder.unfinished_line = pipe, pipe.unfinished_line
            elif settings.connect:
                self._input = _Subscriber(settings.connect, settings.keys())
            else:
                self._input = _Pipe(path)
        except (OSError, zmq.ZMQError) as error:
            raise InputError(f"{self._name}: cannot be opened: {error.strerror}") from None

    def read(self, timeout_s: float) -> FeedbackBatch | None:
        time.sleep(min(_GATHER_S, timeout_s))
        data = self._input.read(timeout_s)
        return self._decoder.decode(data, time.monotonic(), time.time())

    def status(self) -> RadioStatus:
        decoder, fault = self._decoder, self._decoder.fault(time.monotonic())
        return RadioStatus(
            fault=fault and f"{self._name}: {fault}",
            gaps=decoder.gaps,
            not_understood={"lines that were refused": decoder.refused} if decoder.refused else {},
        )

    def close(self) -> None:
        if isinstance(self._input, _Pipe):
            self._input.unfinished_line = self._decoder.unfinished_line
            _kept.keep(self._identity, self._input)
        else:
            self._input.close()
