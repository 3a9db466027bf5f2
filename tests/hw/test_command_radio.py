import os
import signal
from pathlib import Path

import pytest

from hw.command_radio import CommandSettings
from hw.errors import RadioError, SettingError
from hw.transmitter import Channel
from tests.support import wait_for

CHANNEL = Channel("a b; $(c) {power_mw}", -20e3, 12.5e3, 20.0)


def settings(command, silence_command=("true",), dead_man=True, timeout_s=5):
    return CommandSettings(
        command=command, silence_command=silence_command, dead_man=dead_man, timeout_s=timeout_s
    )


def script(text, path):
    return ["sh", "-c", text, str(path), "{power_dbm}", "{valid_for_s}"]


def test_fields_become_plain_arguments(tmp_path):
    logger = ["sh", "-c", 'printf "%s|" "$@" >> "${0}"; echo >> "${0}"', str(tmp_path / "log")]
    fields = ["{power_mw}", "--for={valid_for_s}s", "{name}", "{offset_hz}", "{bandwidth_hz}"]
    radio = settings([*logger, "{power_dbm}", *fields], [*logger, "off"]).open(CHANNEL)
    assert radio.apply(1e-7, 5.0) == 1e-7
    radio.apply(1.0, 1e-5)
    radio.close()
    assert (tmp_path / "log").read_text().splitlines() == [
        "off|",
        "-70|0.0000001|--for=2.5s|a b; $(c) {power_mw}|-20000|12500|",
        "0|1|--for=0.001s|a b; $(c) {power_mw}|-20000|12500|",
        "off|",
    ]


def test_a_failure_quotes_the_command():
    radio = settings(script("echo no device >&2; exit 3", "")).open(CHANNEL)
    with pytest.raises(RadioError, match="status 3: no device"):
        radio.apply(1.0, 1.0)


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_a_command_that_hangs_is_killed_with_its_children(tmp_path):
    hang = script('sleep 600 & echo $! > "$0"; wait', tmp_path / "pid")
    with pytest.raises(RadioError, match="was killed"):
        settings(hang, timeout_s=1).open(CHANNEL).apply(1.0, 1.0)
    wait_for(lambda: not running(int((tmp_path / "pid").read_text())), "the child's end")


def test_a_command_may_leave_its_radio_running(tmp_path):
    start = script('sleep 600 & echo $! > "$0"', tmp_path / "pid")
    assert settings(start).open(CHANNEL).apply(1.0, 1.0) == 1.0
    pid = int((tmp_path / "pid").read_text())
    assert running(pid)
    os.kill(pid, signal.SIGKILL)


@pytest.mark.parametrize(
    ("command", "silence", "message"),
    [
        (["true", "{valid_for_s}"], ["true"], "tells no power"),
        (["true", "{power_mw}"], ["true"], "tells the radio no validity"),
        (["true", "{power_db}"], ["true"], "did you mean {power_dbm}"),
        (["true", "{power_mw}{valid_for_s}"], ["true", "{power_dbm}"], "silence has no dBm"),
        (["true {power_mw} {valid_for_s}"], ["true"], "each argument as an item"),
        (["true", "\0"], ["true"], "NUL"),
    ],
)
def test_a_command_that_cannot_work_is_refused(command, silence, message):
    with pytest.raises(SettingError, match=message):
        settings(command, silence).open(CHANNEL)
