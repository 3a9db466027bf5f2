import json
import subprocess
import time
from contextlib import contextmanager

import pytest

from hw.errors import RadioError, SettingError
from hw.stdout_radio import Lines, StdoutSettings
from hw.transmitter import Channel

CHANNEL = Channel("su1", -20e3, 10e3, 20.0)
SEQUENCE = "n=${line#*: }; n=${n%%,*}"


@contextmanager
def program(script, **keys):
    pipe = subprocess.PIPE
    with subprocess.Popen(["sh", "-c", script], stdin=pipe, stdout=pipe) as process:
        settings = StdoutSettings(dead_man=True, **keys)
        try:
            yield Lines(settings, CHANNEL, process.stdin.fileno(), process.stdout.fileno())
        finally:
            process.kill()


def test_each_command_is_a_json_line_on_standard_output(capfd):
    began_s = time.time()
    radio = StdoutSettings(dead_man=True).open(CHANNEL)
    radio.apply(10.0, 1.0)
    radio.close()
    first, on, last = map(json.loads, capfd.readouterr().out.splitlines())
    assert began_s + 0.75 <= on.pop("valid_until_unix_s") <= time.time() + 0.75
    assert on == {
        "sequence": first["sequence"] + 1,
        "name": "su1",
        "power_mw": 10,
        "power_dbm": 10,
        "valid_for_s": 0.75,
        "offset_hz": -20e3,
        "bandwidth_hz": 10e3,
    }
    for off in (first, last):
        assert (off["power_mw"], off["power_dbm"], off["valid_for_s"]) == (0, None, 0)


def test_a_command_returns_once_the_program_confirms_it(tmp_path):
    obey = f"echo $n >> '{tmp_path}/obeyed'; printf 'chatter\\n%s\\r\\n' $n"
    with program(
        f"while read line; do {SEQUENCE}; {obey}; done", confirm=True, timeout_s=5
    ) as lines:
        for count in (1, 2):
            lines.send(1.0, 1.0)
            assert len((tmp_path / "obeyed").read_text().split()) == count


@pytest.mark.parametrize(
    ("script", "keys", "message"),
    [
        ("exec sleep 600", {"timeout_s": 0.05}, "did not read"),
        (
            f"while read line; do {SEQUENCE}; echo $((n - 1)); done",
            {"confirm": True, "timeout_s": 0.2},
            "did not confirm",
        ),
        ("read line", {"confirm": True, "timeout_s": 5}, "standard input is closed"),
    ],
)
def test_a_program_that_does_not_follow_is_a_fault(script, keys, message):
    with program(script, **keys) as lines, pytest.raises(RadioError, match=message):
        lines.send(1.0, 1.0)


def test_a_program_that_has_ended_is_a_fault():
    def send_for_ever(lines):
        while True:
            lines.send(0.0, 0.0)

    with (
        program("head -n 3 > /dev/null", timeout_s=5) as lines,
        pytest.raises(RadioError, match="gone"),
    ):
        send_for_ever(lines)


def test_silence_must_be_certain_one_way_or_the_other():
    with pytest.raises(SettingError, match="both false"):
        StdoutSettings(dead_man=False).check()
