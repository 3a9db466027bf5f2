"""A radio that is set by running a command of the user's: an argument list, with no shell."""

import math
import os
import re
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from difflib import get_close_matches
from functools import partial

import numpy as np
from pydantic import Field

from hw.driven_radio import DrivenRadio, DrivenRadioSettings
from hw.errors import RadioError, SettingError
from hw.transmitter import Channel

_POWERS = ("power_dbm", "power_mw")
_FIELDS = (*_POWERS, "valid_for_s", "name", "offset_hz", "bandwidth_hz")
_FIELD = re.compile(r"\{(\w+)\}")


class CommandSettings(DrivenRadioSettings):
    """A program that is run for each power, with no shell."""

    command: list[str] = Field(
        min_length=1,
        max_length=100,
        description='The program and arguments that set a power, such as `["radio", '
        '"{power_dbm}", "{valid_for_s}"]`.',
    )
    # Silence has no dBm, and many programs would read "-inf" as 0 dBm.
    silence_command: list[str] = Field(
        min_length=1,
        max_length=100,
        description='The program and arguments that stop the radio, such as `["radio", "off"]`.',
    )

    def check(self) -> None:
        used = _fields_in("command", self.command)
        if not used & set(_POWERS):
            raise SettingError("command tells no power; put {power_dbm} or {power_mw} in it")
        if self.dead_man and "valid_for_s" not in used:
            raise SettingError(
                "dead_man is true, but command tells the radio no validity; put {valid_for_s} in "
                "it, or declare dead_man = false"
            )
        if "power_dbm" in _fields_in("silence_command", self.silence_command):
            raise SettingError("silence_command holds {power_dbm}, but silence has no dBm")

    def open(self, channel: Channel) -> DrivenRadio:
        self.check()
        # The programs are looked for here and not in `check`, since an agent's file is often
        # checked on another machine.
        for key, words in (("command", self.command), ("silence_command", self.silence_command)):
            if not shutil.which(words[0]):
                raise SettingError(
                    f"{key} begins with {words[0]!r}, which is not a program that can be run; "
                    "give its full path, and each argument as an item of its own"
                )
        return DrivenRadio(self, channel, partial(_send, self, channel))


def _fields_in(key: str, words: list[str]) -> set[str]:
    """Return the fields in a command. Other braces are the program's own, unless they are typos."""
    if any("\0" in word for word in words):
        raise SettingError(f"{key} holds a NUL character, which no argument can")
    names = {name for word in words for name in _FIELD.findall(word)}
    for name in sorted(names - set(_FIELDS)):
        if close := get_close_matches(name.lower(), _FIELDS, n=1):
            raise SettingError(f"{key} holds {{{name}}}; did you mean {{{close[0]}}}?")
    return names


def _decimal(value: float) -> str:
    """Write a number with no exponent, and a whole one with no point, as any program can read."""
    return np.format_float_positional(value + 0.0, precision=9, fractional=False, trim="-")


def _send(settings: CommandSettings, channel: Channel, power_mw: float, valid_for_s: float) -> None:
    values = {
        "power_mw": _decimal(power_mw),
        "power_dbm": _decimal(round(10 * math.log10(power_mw), 6)) if power_mw else "",
        # Never 0, which to `timeout` and to many timers means for ever.
        "valid_for_s": _decimal(max(1, math.floor(valid_for_s * 1000)) / 1000),
        "name": channel.name,
        "offset_hz": _decimal(channel.offset_hz),
        "bandwidth_hz": _decimal(channel.bandwidth_hz),
    }
    words = settings.command if power_mw else settings.silence_command
    _run([_FIELD.sub(lambda m: values.get(m[1], m[0]), word) for word in words], settings.timeout_s)


def _run(words: list[str], timeout_s: float) -> None:
    try:
        # A file, since a pipe would stay open in any child that the command leaves running.
        with tempfile.TemporaryFile() as output:
            process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            try:
                code = process.wait(timeout_s)
            except BaseException:
                # Kill its children too, or one might set this power later, over a newer one.
                with suppress(OSError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, signal.SIGKILL)
                    process.wait(timeout_s)
                raise
            if code:
                output.seek(max(0, output.seek(0, os.SEEK_END) - 200))
                said = " ".join(output.read(200).decode(errors="replace").split())
                raise RadioError(f"{words[0]} ended with status {code}: {said or 'no message'}")
    except subprocess.TimeoutExpired:
        raise RadioError(
            f"{words[0]} took over timeout_s, {timeout_s:g} s, and was killed"
        ) from None
    except OSError as error:
        raise RadioError(f"{words[0]} cannot be run: {error.strerror}") from None
