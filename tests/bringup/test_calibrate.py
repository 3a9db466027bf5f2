"""`cbs calibrate`, with a pretended operator who reads what the fake radio really sends."""

import math
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.bringup import calibration
from cbs.bringup.sweep import gain_steps, sweep
from cbs.cli.main import main
from cbs.config.loading import load_agent
from hw.soapy.power_table import read_table
from tests.hw.soapy.fake import REFERENCE_POWER, Fake, true_power_dbm
from tests.hw.soapy.files import agent_file
from tests.support import CBS, wait_for

READINGS = "gain_db,power_dbm\n0,-50.5\n10,-41\n20,-31.25\n"


def calibrate(*words):
    return main(["calibrate", *map(str, words)])


def powers(fake):
    return {
        point.gain_db: point.power_dbm for point in read_table(fake.folder / "power.toml").points
    }


def answer_with(monkeypatch, *answers):
    left = list(answers)

    def typed(question):
        print(question)
        if not left:
            raise EOFError
        answer = left.pop(0)
        return answer() if callable(answer) else answer

    monkeypatch.setattr("builtins.input", typed)


@given(
    st.floats(-60, 10),
    st.sampled_from([-1, 0.5, 1, 1.15]),
    st.floats(-5, 30),
    st.floats(0.5, 20),
    st.floats(0, 3),
)
def test_a_sweep_never_passes_the_maximum_and_yet_covers_it(
    base_dbm, slope, most_dbm, step_db, jump
):
    def truth_dbm(gain_db):
        return base_dbm + slope * gain_db + jump * (gain_db > 23 and slope <= 1)

    sent_dbm = []

    def meter(level):
        sent_dbm.append(truth_dbm(level.point.gain_db) - level.attenuation_db)
        return sent_dbm[-1], level.point.gain_db

    points = list(sweep(gain_steps(0, 47, step_db), most_dbm, meter))
    assert max(sent_dbm) <= most_dbm + 0.01
    assert all(p.power_dbm == pytest.approx(truth_dbm(p.gain_db), abs=0.001) for p in points)
    assert points[-1].gain_db == 47 or points[-1].power_dbm >= most_dbm


def test_a_table_from_the_meter_makes_dbm_true(tmp_path, monkeypatch, capsys):
    fake = Fake(tmp_path, gain_error=2)
    np.ones(10, np.complex64).tofile(tmp_path / "carrier.cf32")
    file = agent_file(fake, transmitter='samples = "carrier.cf32"\nbuffer_s = 0.02')
    sent_dbm = []

    def on_the_air_dbm():
        scale = abs(fake.sent()[-1]) ** 2 / REFERENCE_POWER
        return true_power_dbm(fake.gains()[-1]) + 10 * math.log10(scale)

    def meter():
        sent_dbm.append(on_the_air_dbm())
        return f"{sent_dbm[-1] - 30:.2f} dBm".replace(".", ",")

    answer_with(monkeypatch, "YES", "what?", *[meter] * 20)
    assert calibrate(file, "--attenuator-db", 30, "--step-db", 7) == 0
    assert powers(fake) == pytest.approx({g: true_power_dbm(g) for g in range(0, 36, 7)}, abs=0.01)
    assert max(sent_dbm) <= 10
    assert fake.is_silent()
    assert "7 dB reads back as 9" in capsys.readouterr().out
    agent = load_agent(file)
    transmitter = agent.transmitter.open(agent.channel)
    assert transmitter.apply(2, 30) == pytest.approx(2)
    assert on_the_air_dbm() == pytest.approx(3.01, abs=0.02)
    transmitter.close()


def test_weak_gains_are_skipped_and_done_keeps_the_readings(tmp_path, monkeypatch):
    fake = Fake(tmp_path)
    answer_with(monkeypatch, "yes", "low", "low", "-17", "done")
    assert calibrate(agent_file(fake)) == 0
    assert powers(fake) == {3: -17}


def test_a_signal_ends_by_itself_and_a_late_reading_is_not_taken(tmp_path, monkeypatch, capsys):
    fake = Fake(tmp_path)

    def late():
        monkeypatch.setattr(calibration, "SIGNAL_S", 30)
        wait_for(fake.is_silent, "the signal to end")
        return "-90"

    monkeypatch.setattr(calibration, "SIGNAL_S", 0.4)
    answer_with(monkeypatch, "yes", late, "-40", "-20")
    assert calibrate(agent_file(fake)) == 0
    assert powers(fake) == {0: -20}
    assert "had ended" in capsys.readouterr().out


@pytest.mark.parametrize("answers", [[], ["no"], [""]])
def test_nothing_is_sent_without_a_yes(tmp_path, monkeypatch, answers):
    fake = Fake(tmp_path)
    answer_with(monkeypatch, *answers)
    assert (calibrate(agent_file(fake)), fake.events()) == (2, [])


def test_being_terminated_silences_the_radio(tmp_path):
    fake = Fake(tmp_path)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
    with subprocess.Popen([*CBS, "calibrate", agent_file(fake)], **pipes) as process:
        process.stdin.write(b"yes\n-40\n-20\n")
        process.stdin.flush()
        wait_for(lambda: fake.gains()[-1:] == [3], "the second gain")
        process.terminate()
        assert process.wait(30) == 130
    assert fake.is_silent()
    assert not (tmp_path / "power.toml").exists()


@pytest.mark.parametrize(
    "raw",
    [
        READINGS.encode(),
        "Power (dBm);Gain (dB)\r\n-31,25;20\r\n-50,5;0\r\n-40,9;10\r\n-41,1;10\r\n".encode(
            "utf-16"
        ),
    ],
)
def test_a_file_of_readings_touches_no_radio_and_keeps_the_old_table(tmp_path, raw):
    fake = Fake(tmp_path)
    (tmp_path / "power.toml").write_text("an old table, out of date")
    (tmp_path / "in.csv").write_bytes(raw)
    file = agent_file(fake)
    assert calibrate(file, "--readings", tmp_path / "in.csv", "--attenuator-db", 30) == 0
    assert (powers(fake), fake.events()) == ({0: -20.5, 10: -11, 20: -1.25}, [])
    assert (tmp_path / "power.toml.1").read_text() == "an old table, out of date"
    assert load_agent(file).transmitter.calibration_id()


@pytest.mark.parametrize(
    ("rows", "code", "message"),
    [
        ("10,-11", 2, "line 5: power_dbm is '-11', but an earlier row has -41"),
        ("30,250", 2, "line 5: power_dbm is 250"),
        ("30,", 2, "line 5"),
        ("30,-35", 0, "From gain 20 to 30 dB the power changes by -3.8 dB; check both"),
        ("45,-6", 0, "measure a gain between them"),
        ("", 0, "The most power is -31.2 dBm, below max_power_dbm"),
    ],
)
def test_doubtful_readings_are_pointed_out(tmp_path, capsys, rows, code, message):
    (tmp_path / "in.csv").write_text(READINGS + rows)
    assert calibrate(agent_file(Fake(tmp_path)), "--readings", tmp_path / "in.csv") == code
    assert message in "".join(capsys.readouterr())
    assert (tmp_path / "power.toml").exists() == (code == 0)


@pytest.mark.parametrize(
    ("old", "new", "words", "message"),
    [
        ('"soapy"', '"xmlrpc"', [], "expected 'soapy'"),
        ("power.toml", "absent/power.toml", [], "in a folder that exists"),
        ("", "", ["--attenuator-db", -30], "expected a loss of 0 to 120"),
        ("", "", ["--step-db", 0], "--step-db is 0"),
    ],
)
def test_bad_requests_are_refused_before_any_question(tmp_path, capsys, old, new, words, message):
    file = agent_file(Fake(tmp_path))
    file.write_text(file.read_text().replace(old, new))
    assert calibrate(file, *words) == 2
    assert message in capsys.readouterr().err
