"""A radio whose program reads JSON lines from the agent's standard output."""

import fcntl
import itertools
import json
import math
import os
import select
import stat
import struct
import termios
import time

from pydantic import Field

from hw.driven_radio import DrivenRadio, DrivenRadioSettings
from hw.errors import RadioError, SettingError
from hw.transmitter import Channel

_STDIN, _STDOUT = 0, 1
_POLL_MS = 1
# The count goes on when the radio is opened again, so that a late confirmation cannot pass for that
# of a newer command.
_sequence = itertools.count(1)


class StdoutSettings(DrivenRadioSettings):
    """A program that reads the powers from the agent's standard output."""

    confirm: bool = Field(
        False,
        description="The program writes each line's `sequence`, alone on a line, to the agent's "
        "standard input once it has obeyed. Required unless `dead_man` is true.",
    )

    def check(self) -> None:
        if not (self.dead_man or self.confirm):
            raise SettingError(
                "dead_man and confirm are both false, so nothing could ever show that the radio "
                "is silent; give the program a timer, or have it confirm"
            )

    def open(self, channel: Channel) -> DrivenRadio:
        self.check()
        return DrivenRadio(self, channel, Lines(self, channel, _STDOUT, _STDIN).send)


class Lines:
    """Writes commands, and waits until each is confirmed or, failing that, taken from the pipe."""

    def __init__(self, settings: StdoutSettings, channel: Channel, out_fd: int, in_fd: int) -> None:
        self._settings = settings
        self._channel = channel
        self._out_fd = out_fd
        self._in_fd = in_fd
        self._heard = b""

    def send(self, power_mw: float, valid_for_s: float) -> None:
        deadline_s = time.monotonic() + self._settings.timeout_s
        command = {
            "sequence": (sequence := next(_sequence)),
            "name": self._channel.name,
            "power_mw": power_mw,
            "power_dbm": round(10 * math.log10(power_mw), 6) if power_mw else None,
            "valid_for_s": valid_for_s,
            # A line can wait in the pipe for any time, so it also carries an absolute deadline.
            "valid_until_unix_s": time.time() + valid_for_s,
            "offset_hz": self._channel.offset_hz,
            "bandwidth_hz": self._channel.bandwidth_hz,
        }
        try:
            # A pipe that is ready takes a line this short whole, and without blocking.
            if not select.select([], [self._out_fd], [], self._settings.timeout_s)[1]:
                raise self._late("read")
            os.write(self._out_fd, json.dumps(command).encode() + b"\n")
            if self._settings.confirm:
                self._await_confirmation(sequence, deadline_s)
            elif stat.S_ISFIFO(os.fstat(self._out_fd).st_mode):
                self._await_reading(deadline_s)
        except OSError as error:
            raise RadioError(f"the radio's program has gone: {error.strerror}") from None

    def _await_reading(self, deadline_s: float) -> None:
        # With no events asked for, this wakes only if the reader closes its end.
        closing, closed = select.poll(), False
        closing.register(self._out_fd, 0)
        while struct.unpack("i", fcntl.ioctl(self._out_fd, termios.FIONREAD, bytes(4)))[0]:
            if closed:
                raise RadioError("the radio's program has gone, and left a command unread")
            if time.monotonic() > deadline_s:
                raise self._late("read")
            closed = bool(closing.poll(_POLL_MS))

    def _await_confirmation(self, sequence: int, deadline_s: float) -> None:
        while (left_s := deadline_s - time.monotonic()) > 0:
            if select.select([self._in_fd], [], [], left_s)[0]:
                if not (more := os.read(self._in_fd, 4096)):
                    raise RadioError("standard input is closed, so the radio cannot confirm")
                *lines, rest = (self._heard + more).split(b"\n")
                self._heard = rest[:100]
                if any(line.strip() == b"%d" % sequence for line in lines):
                    return
        raise self._late("confirm")

    def _late(self, verb: str) -> RadioError:
        timeout_s = self._settings.timeout_s
        return RadioError(f"the radio's program did not {verb} a command in {timeout_s:g} s")
