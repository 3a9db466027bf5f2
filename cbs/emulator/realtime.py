"""The emulator as a process, in real time, behind the `loopback` drivers."""

import errno
import math
import socket
import struct
import time
from contextlib import suppress
from typing import Any, Self

import structlog
import zmq

from cbs.control.address import bind, new_socket
from cbs.emulator.channel import Channel
from cbs.emulator.emitters import Emitters
from cbs.emulator.scenario import Scenario
from cbs.errors import BusyError
from hw.loopback import BLOCK_HEADER, HOST, IDLE_MESSAGE, POWER_MESSAGE

_BLOCK_S = 0.0025
_MOST_MESSAGES = 10_000
_MOST_WARNINGS = 20

log = structlog.get_logger()


class RealTimeEmulator:
    """Makes each block once its time has passed, as a radio does."""

    def __init__(self, scenario: Scenario) -> None:
        self._powers = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            self._bind(scenario.port)
            self.channel = Channel(scenario)
        except BaseException:
            self.__exit__()
            raise
        self._emitters = Emitters(self.channel)
        self._indices = {su.name.encode(): index for index, su in enumerate(scenario.su)}
        self._block_samples = round(_BLOCK_S * self.channel.sample_rate_hz)
        self._radios: dict[int, tuple[str, int]] = {}
        """Where each SU's powers come from."""
        self._told: dict[int, tuple[tuple[str, int], float]] = {}
        """Which radio was last told of a pause, and of which."""
        self._warned: set[str] = set()
        self._origin_s = time.monotonic()

    def _bind(self, port: int) -> None:
        address = f"tcp://{HOST}:{port}"
        self._samples = new_socket(self._context, zmq.PUB, address)
        bind(self._samples, address, "the emulator's address")
        # Room for all that the agents send while this process is held up.
        self._powers.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self._powers.setblocking(False)
        try:
            self._powers.bind((HOST, port))
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            raise BusyError(f"port is {port}, which is in use for UDP; choose another") from None

    @property
    def seconds(self) -> float:
        """How much has been emulated."""
        return self.channel.now_s

    def step(self) -> None:
        """Wait for the next block's time to pass, and send it."""
        channel = self.channel
        end_s = self._origin_s + (channel.sample + self._block_samples) / channel.sample_rate_hz
        behind_s = time.monotonic() - end_s
        if behind_s < 0:
            time.sleep(-behind_s)
        elif behind_s > 1:
            self._warn(
                "the emulator is behind real time, and the station will stay silent meanwhile"
            )
        self._take_powers()
        header = BLOCK_HEADER.pack(channel.sample_rate_hz, channel.sample)
        self._samples.send(header + self._emitters.advance(self._block_samples).tobytes())
        self._announce_pauses()

    def _announce_pauses(self) -> None:
        for index, radio in self._radios.items():
            until_s = self._origin_s + self.channel.su_traffic[index].until_s
            if not self.channel.has_data[index] and self._told.get(index) != (radio, until_s):
                with suppress(BlockingIOError):
                    self._powers.sendto(IDLE_MESSAGE.pack(until_s), radio)
                    self._told[index] = (radio, until_s)

    def _take_powers(self) -> None:
        for _ in range(_MOST_MESSAGES):
            try:
                message, radio = self._powers.recvfrom(256)
                name, *numbers = POWER_MESSAGE.unpack(message)
            except BlockingIOError:
                return
            except struct.error:
                self._warn("a message that is not from a loopback transmitter was ignored")
                continue
            if all(map(math.isfinite, numbers)):
                self._take_power(radio, name.rstrip(b"\0"), *numbers)

    def _take_power(
        self,
        radio: tuple[str, int],
        name: bytes,
        offset_hz: float,
        width_hz: float,
        power_mw: float,
        from_s: float,
        until_s: float,
    ) -> None:
        index, channel = self._indices.get(name), self.channel
        if index is None:
            self._warn(f"{name.decode(errors='replace')!r} is not an [[su]] of the emulator")
            return
        if abs(offset_hz) + width_hz / 2 > channel.sample_rate_hz / 2:
            self._warn(
                f"the sub-band of {name.decode()} lies outside ±{channel.sample_rate_hz / 2:g} Hz"
            )
            return
        if math.dist((offset_hz, width_hz), channel.bands_hz[index]) > 1:
            channel.tune(index, offset_hz, width_hz)
        self._radios[index] = radio
        self._emitters.set(index, power_mw, from_s - self._origin_s, until_s - self._origin_s)

    def _warn(self, message: str) -> None:
        if message not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(message)
            log.warning(message)

    def truth(self) -> dict[str, Any]:
        """Return the channel's counts, with the powers on the air. Clock times are monotonic."""
        return self.channel.truth() | {
            "clock_s": self._origin_s + self.seconds,
            "power_mw": self._emitters.power_mw(),
            "last_on_clock_s": [t and self._origin_s + t for t in self._emitters.last_on_s],
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._powers.close()
        self._context.destroy(linger=0)
