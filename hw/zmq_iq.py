"""IQ samples from one of GNU Radio's ZeroMQ sinks: PUB, PUSH or REP, with or without tags.

Either end may start first or restart, and a restart is a gap. Without tags, lost samples show only
in their timing; see `cbs.feedback.clock`. A REP sink costs a round trip for each message, so PUB
and PUSH suit high rates better.
"""

import math
import re
import struct
import time
from typing import Literal

import numpy as np
import zmq
from pydantic import Field, field_validator
from zmq.utils.monitor import recv_monitor_message

from hw import gnuradio_tags
from hw.datatypes import Datatype, DatatypeName
from hw.errors import RadioError, SettingError
from hw.receiver import Block, ReceiverSettings

MAX_MESSAGE_BYTES = 32 << 20
CONNECT_S = 2.0
BACKLOG_S = 0.25
"""PUSH and REP begin with what they held while nobody listened: drop all for this long."""

_NOT_WHOLE = (
    "is not whole samples; the sink's type must be complex, or else short or byte with a vector "
    'length of 2 and format = "ci16" or "ci8"'
)
_QUEUED_MESSAGES = 64
_REQUEST = struct.pack("<I", 1 << 16)
_SOCKETS = {"pub": zmq.SUB, "push": zmq.PULL, "rep": zmq.REQ}
_ENDINGS = zmq.EVENT_CLOSED | zmq.EVENT_DISCONNECTED


class ZmqReceiverSettings(ReceiverSettings):
    """Samples from one of GNU Radio's ZeroMQ sinks."""

    address: str = Field(
        description="Where the sink listens, such as `tcp://127.0.0.1:5555` or `ipc://PATH`."
    )
    sample_rate_hz: float = Field(
        ge=1, le=1e10, description="The flowgraph's sample rate, which the messages do not carry."
    )
    sink: Literal["pub", "push", "rep"] = Field("pub", description="The kind of ZMQ Sink block.")
    format: DatatypeName = Field(
        "cf32",
        description="`cf32` for a complex sink; `ci16` for shorts, or `ci8` for bytes, with a "
        "vector length of 2.",
    )
    pass_tags: bool = Field(
        False, description="As set in the sink; a mismatch is reported. Tags reveal lost samples."
    )
    key: str = Field(
        "",
        max_length=255,
        description="Take only a PUB Sink's messages with exactly this key. Default: any.",
    )

    @field_validator("address")
    @classmethod
    def _connectable(cls, address: str) -> str:
        address = address.strip()
        tcp = re.fullmatch(r"tcp://(?:\w[\w.-]*|\[[0-9a-f:.]+\]):(\d{1,5})", address, re.I | re.A)
        if tcp and 0 < int(tcp[1]) < 65536:
            return address.lower()
        if re.fullmatch(r"ipc://[^\0*]{1,100}", address):
            return address
        raise ValueError("expected tcp://HOST:PORT, with a host and not *, or ipc://PATH")

    def check(self) -> None:
        if self.key and self.sink != "pub":
            raise SettingError(
                f"key is {self.key!r}, but a {self.sink} sink has none; leave it out"
            )

    def open(self) -> "ZmqReceiver":
        self.check()
        return ZmqReceiver(self)


class ZmqReceiver:
    """One connection to a sink. Its end is a RadioError, so a restart never passes unnoticed."""

    def __init__(self, settings: ZmqReceiverSettings) -> None:
        self.sample_rate_hz = settings.sample_rate_hz
        self._settings = settings
        self._datatype = Datatype.named(settings.format)
        self._requested = False
        self._fresh_from_s = -math.inf if settings.sink == "pub" else None
        self._next_sample = 0
        self._next_offset: int | None = None
        self._gap = False
        self._context = zmq.Context()
        try:
            self._socket = self._context.socket(_SOCKETS[settings.sink])
            self._monitor = self._socket.get_monitor_socket(
                _ENDINGS | zmq.EVENT_HANDSHAKE_SUCCEEDED
            )
            self._connect()
        except BaseException:
            self.close()
            raise
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)

    def _connect(self) -> None:
        settings, socket = self._settings, self._socket
        socket.linger = 0
        socket.reconnect_ivl = -1
        socket.rcvhwm = _QUEUED_MESSAGES
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        socket.ipv6 = "[" in settings.address
        if settings.sink == "pub":
            socket.subscribe(settings.key)
        try:
            socket.connect(settings.address)
        except zmq.ZMQError as error:
            raise SettingError(f"address is {settings.address!r}: {error.strerror}") from None
        answered = self._monitor.poll(round(CONNECT_S * 1000))
        event = recv_monitor_message(self._monitor)["event"] if answered else zmq.EVENT_CLOSED
        if event == zmq.EVENT_DISCONNECTED:
            raise RadioError(
                f"{settings.address} is not a ZMQ {settings.sink.upper()} Sink; set `sink` to the "
                "kind in the flowgraph: pub, push or rep"
            )
        if event != zmq.EVENT_HANDSHAKE_SUCCEEDED:
            raise RadioError(f"no ZMQ sink answers at {settings.address}; start the flowgraph")

    def read(self, timeout_s: float) -> Block | None:
        deadline_s = time.monotonic() + timeout_s
        while True:
            try:
                message = self._receive(deadline_s - time.monotonic())
            except zmq.ZMQError as error:
                raise RadioError(f"{self._settings.address}: {error.strerror}") from None
            now_s = time.monotonic()
            if message:
                if self._fresh_from_s is None:
                    self._fresh_from_s = now_s + BACKLOG_S
                if now_s >= self._fresh_from_s and (block := self._block(message, now_s)):
                    return block
            if now_s >= deadline_s:
                return None

    def _request(self) -> None:
        # A request that timed out stays open: its reply is still the next samples.
        if self._settings.sink == "rep" and not self._requested:
            self._socket.send(_REQUEST, zmq.DONTWAIT)
            self._requested = True

    def _receive(self, timeout_s: float) -> memoryview | None:
        self._request()
        ready = dict(self._poller.poll(max(0, math.ceil(timeout_s * 1000))))
        if self._socket in ready:
            frames = self._socket.recv_multipart(zmq.DONTWAIT, copy=False)
            self._requested = False
            # Ask for the next message now, so that it travels while these samples are handled.
            self._request()
            # A subscription matches by prefix, so "rx1" lets "rx10" through.
            if self._settings.key and frames[0].bytes != self._settings.key.encode():
                return None
            return frames[-1].buffer
        if self._monitor in ready:
            raise RadioError(
                f"the sink at {self._settings.address} went away, or sent a message of over "
                f"{MAX_MESSAGE_BYTES >> 20} MiB"
            )
        return None

    def _block(self, message: memoryview, now_s: float) -> Block | None:
        if self._settings.pass_tags:
            message = self._after_tags(message)
        elif len(message) % self._datatype.sample_bytes or (
            # Samples can begin with the header's three bytes by chance, but not go on like one.
            gnuradio_tags.has_header(message) and self._parses(message)
        ):
            raise self._misfit(
                "has a tag header; set pass_tags = true"
                if gnuradio_tags.has_header(message)
                else _NOT_WHOLE
            )
        if not message:
            return None
        # A copy is aligned and writable, which the message need not be.
        samples = self._datatype.convert(np.frombuffer(message, np.uint8).copy())
        block = Block(samples, self._next_sample, now_s, self._gap)
        self._next_sample, self._gap = self._next_sample + len(samples), False
        return block

    def _parses(self, message: memoryview) -> bool:
        try:
            header = gnuradio_tags.read_header(message)
        except ValueError:
            return False
        return (len(message) - header.size_bytes) % self._datatype.sample_bytes == 0

    def _after_tags(self, message: memoryview) -> memoryview:
        """Return a message's samples, having noted any loss that its header shows."""
        try:
            header = gnuradio_tags.read_header(message)
        except ValueError as error:
            raise self._misfit(f"cannot be read: {error}; pass_tags must match the sink") from None
        count, spare = divmod(len(message) - header.size_bytes, self._datatype.sample_bytes)
        if spare:
            raise self._misfit(_NOT_WHOLE)
        skipped = 0
        if self._next_offset is not None:
            lost = header.first_sample - self._next_offset
            if header.restart_sample is not None:
                # The radio overflowed inside this message: keep only what came after.
                skipped = min(max(0, header.restart_sample - header.first_sample), count)
            self._gap |= lost != 0 or header.restart_sample is not None
            self._next_sample += max(0, lost) + skipped
        self._next_offset = header.first_sample + count
        return message[header.size_bytes + skipped * self._datatype.sample_bytes :]

    def _misfit(self, what: str) -> SettingError:
        return SettingError(f"a message from {self._settings.address} {what}")

    def close(self) -> None:
        self._context.destroy(linger=0)
