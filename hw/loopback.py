"""The radios of `cbs emulate`: samples come from it, and powers go to it, on this machine only."""

import socket
import struct
import time
from contextlib import suppress

import numpy as np
import zmq
from pydantic import Field

from hw.errors import RadioError
from hw.receiver import Block, ReceiverSettings
from hw.transmitter import Capabilities, Channel, TransmitterSettings

HOST = "127.0.0.1"
DEFAULT_PORT = 5571
"""Samples use this TCP port, and powers the UDP port of the same number."""

BLOCK_HEADER = struct.Struct("<dQ")
"""Sample rate and first sample's index; complex64 samples follow."""
POWER_MESSAGE = struct.Struct("<32sddddd")
"""Name, sub-band centre and width, power in mW, and its start and end on the monotonic clock."""
IDLE_MESSAGE = struct.Struct("<d")
"""Back from the emulator: the SU has nothing to send until this time on the monotonic clock."""

_PORT = Field(DEFAULT_PORT, ge=1, le=65535, description="The emulator's port.")


class LoopbackReceiverSettings(ReceiverSettings):
    """The station's antenna in the emulator."""

    port: int = _PORT
    sample_rate_hz: float = Field(
        gt=0, le=1e9, description="The emulator's sample rate: 200k on `fsk`."
    )

    def open(self) -> "LoopbackReceiver":
        """Connect; the emulator may start later."""
        return LoopbackReceiver(self)


class LoopbackReceiver:
    """Subscribes to the emulator's samples."""

    def __init__(self, settings: LoopbackReceiverSettings) -> None:
        self.sample_rate_hz = settings.sample_rate_hz
        self._next_sample = 0
        self._shift: int | None = None
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.MAXMSGSIZE, 1 << 24)
        self._socket.subscribe(b"")
        self._socket.connect(f"tcp://{HOST}:{settings.port}")

    def read(self, timeout_s: float) -> Block | None:
        """Return the next block, or None if none came in time."""
        if not self._socket.poll(round(timeout_s * 1000)):
            return None
        raw = self._socket.recv()
        arrival_s = time.monotonic()
        if len(raw) <= BLOCK_HEADER.size or (len(raw) - BLOCK_HEADER.size) % 8:
            raise RadioError("what sends on receiver.port is not `cbs emulate`")
        rate_hz, index = BLOCK_HEADER.unpack_from(raw)
        if rate_hz != self.sample_rate_hz:
            raise RadioError(
                f"receiver.sample_rate_hz is {self.sample_rate_hz:g}; the emulator uses {rate_hz:g}"
            )
        restarted = self._shift is not None and index + self._shift < self._next_sample
        if self._shift is None or restarted:
            self._shift = self._next_sample - index
        start = index + self._shift
        samples = np.frombuffer(raw, np.complex64, offset=BLOCK_HEADER.size).copy()
        gap = restarted or start != self._next_sample
        self._next_sample = start + len(samples)
        return Block(samples, start, arrival_s, gap)

    def close(self) -> None:
        """Disconnect."""
        self._socket.close()


class LoopbackTransmitterSettings(TransmitterSettings):
    """An SU's antenna in the emulator."""

    port: int = _PORT

    def open(self, channel: Channel) -> "LoopbackTransmitter":
        """Start silent; the emulator may start later."""
        return LoopbackTransmitter(self.port, channel)


class LoopbackTransmitter:
    """Tells the emulator, which makes the samples, what power to use and until when.

    The emulator renders only time that has passed, and loopback delivers a datagram as it is sent,
    so a power takes effect at its time stamp however busy the emulator is.
    """

    capabilities = Capabilities()
    interruptions = 0

    def __init__(self, port: int, channel: Channel) -> None:
        self._port = port
        self._channel = channel
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.bind((HOST, 0))
        self._idle_until_s: float | None = None

    @property
    def nothing_to_send(self) -> bool | None:
        """Whether the emulated SU is in a pause; None if it has never paused."""
        with suppress(OSError, struct.error):
            while True:
                (self._idle_until_s,) = IDLE_MESSAGE.unpack(self._socket.recv(64))
        return None if self._idle_until_s is None else time.monotonic() < self._idle_until_s

    def apply(self, power_mw: float, valid_for_s: float) -> float:
        """Set the power."""
        now_s, channel = time.monotonic(), self._channel
        band = (channel.name.encode(), channel.offset_hz, channel.bandwidth_hz)
        message = POWER_MESSAGE.pack(*band, power_mw, now_s, now_s + valid_for_s)
        try:
            self._socket.sendto(message, (HOST, self._port))
        except OSError as error:
            raise RadioError(f"the emulator cannot be reached: {error.strerror}") from None
        return power_mw

    def close(self) -> None:
        """Fall silent."""
        with suppress(RadioError):
            self.apply(0.0, 0.0)
        self._socket.close()
