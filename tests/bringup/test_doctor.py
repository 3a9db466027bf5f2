"""`cbs doctor`: each problem is named with its remedy, and a sound radio has none."""

import re
import signal
import subprocess
import tomllib
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.bringup import advice, discovery, latency, listening, pulses
from cbs.bringup.diagnosis import diagnose
from cbs.bringup.levels import Levels
from cbs.bringup.listening import Heard
from cbs.cli.main import main
from cbs.config.loading import load_station, station_config
from cbs.emulator.scenario import EmulatedSu, Scenario
from cbs.emulator.tables import merged
from hw.buffered import Health
from tests.hw.soapy.air import Air
from tests.hw.soapy.fake import Fake, install
from tests.hw.soapy.files import agent_file, station_file
from tests.support import CBS, shared, wait_for

RATE_HZ = 200e3


def noise(power_dbfs, count=200_000):
    parts = np.random.default_rng(1).normal(0, (10 ** (power_dbfs / 10) / 2) ** 0.5, 2 * count)
    return parts.astype(np.float32).view(np.complex64)


def levels_of(samples):
    levels = Levels(RATE_HZ)
    for block in np.array_split(samples.astype(np.complex64), 1001):
        levels.add(block)
    return levels


@pytest.fixture
def doctor(capsys):
    def doctor(*words):
        code = main(["doctor", *map(str, words)])
        captured = capsys.readouterr()
        return code, captured.out + captured.err

    return doctor


def problems(report):
    return re.findall(r"^PROBLEM (.{13})", report, re.MULTILINE)


def pasted(report):
    return tomllib.loads(re.search(r"(?s)\n# The station's.*(?=Problems:)", report)[0])


def test_levels_are_those_put_in():
    samples = noise(-50) + 0.01j
    samples[:60_000] += 0.5 * np.exp(0.2j * np.pi * np.arange(60_000))
    samples[100_000:100_200] = np.tile([1, -1], 100)
    samples[5] = np.nan
    levels = levels_of(samples)
    assert levels.noise_dbfs == pytest.approx(-50, abs=0.2)
    assert levels.dc_dbfs == pytest.approx(-40, abs=0.1)
    assert levels.clipped_share == 1e-3


def test_floats_beyond_full_scale_have_no_rails():
    assert levels_of(noise(10)).clipped_share == 0


@pytest.mark.parametrize(
    ("change", "subject", "remedy"),
    [
        ({}, None, ""),
        ({"health": Health(measured_rate_hz=190e3)}, "Sample rate", "receiver.sample_rate_hz"),
        ({"health": Health(overflows=2)}, "Overflows", "USB controller"),
        ({"unreported_losses": 1}, "Overflows", "USB controller"),
        ({"health": Health(dropped_blocks=9)}, "Backlog", "too slowly"),
        ({"health": Health(reopens=1)}, "Dropouts", "cable"),
        ({"health": Health(fault="the receiver's samples stopped")}, "Dropouts", "cable"),
        ({"bad_samples": 3}, "Bad samples", "format"),
        ({"samples": np.r_[np.tile([1, -1], 50), noise(-50)]}, "Clipping", "lower the"),
        ({"samples": noise(-50) + 0.1}, "DC", "beside the signal"),
        ({"samples": noise(-15)}, "Noise floor", "without a pause"),
        ({"samples": noise(-50) * 0}, "Noise floor", "raise the receiver's gain"),
        ({"outcomes": Counter(unheard=5), "frames": 0}, "Feedback", "frequency_hz"),
        ({"outcomes": Counter()}, "Feedback", "pu_receiver"),
        ({"outcomes": Counter(ack=100)}, "Feedback", "max_feedback_rate_hz to 120"),
        ({"outcomes": Counter(ack=20, nack=10)}, "PU's loss", "budget.protection"),
    ],
)
def test_each_fault_is_the_one_problem_named(tmp_path, change, subject, remedy):
    config = load_station(station_file(tmp_path / "station.toml", Fake(tmp_path)))
    levels = levels_of(change.pop("samples", noise(-50)))
    sound = Heard(RATE_HZ, levels, Health(measured_rate_hz=200_010), 50, Counter(ack=24, nack=1))
    found = [finding for finding in diagnose(replace(sound, **change), config) if finding.remedy]
    assert [finding.subject for finding in found] == ([subject] if subject else [])
    assert all(remedy in finding.remedy for finding in found)


def test_with_no_file_it_lists_drivers_and_devices(doctor):
    install()
    code, report = doctor()
    assert code == 0
    assert re.search(r"SoapySDR +0\.\d.*\nok +Drivers +fake\n", report)
    assert 'Fake radio: device = "driver=fake,serial=0042"' in report
    assert 'Fake Pluto: device = "driver=fake,uri=usb:1.5.5"' in report


def test_no_driver_is_a_problem(doctor, monkeypatch):
    install()
    monkeypatch.setattr(discovery, "installed_drivers", lambda soapy: [])
    code, report = doctor()
    assert (code, "soapysdr-module-" in report) == (1, True)


def test_a_bad_radio_shows_all_its_faults(tmp_path, doctor):
    fake = Fake(tmp_path, pace=0.8, level=0.7, dc=0.3, rx_buffer=32000, gain_error=-6)
    code, report = doctor(station_file(tmp_path / "station.toml", fake), "--seconds", 2.2)
    assert code == 1
    expected = ["Gain", "Buffer", "Sample rate", "Clipping", "Noise floor", "Feedback"]
    assert [subject.strip() for subject in problems(report)] == expected
    assert float(re.search(r"measured \((.*)%\)", report)[1]) == pytest.approx(-20, abs=3)
    assert float(re.search(r"up to (\S+) ms", report)[1]) == pytest.approx(200, abs=30)
    assert "-10.5 dBFS, which is removed" in report


def test_an_absent_radio_is_named(tmp_path, doctor, monkeypatch):
    monkeypatch.setattr(listening, "FIRST_SAMPLES_S", 0.05)
    fake = Fake(tmp_path)
    fake.inject("unplugged")
    code, report = doctor(station_file(tmp_path / "station.toml", fake))
    assert (code, "plugged in" in report) == (1, True)


def test_a_real_capture_is_heard_and_found_to_clip(tmp_path, doctor):
    (tmp_path / "station.toml").write_text(
        f'receiver = {{driver = "recording", path = "{shared("captures/fsk/rwe_exchange.ci8")}", '
        'sample_rate_hz = 1e6}\nlink = {name = "fsk", profile = "rwe"}'
    )
    _, report = doctor(tmp_path / "station.toml")
    assert "8 ACKs and 0 NACKs, in 18 frames" in report
    assert "PROBLEM Clipping" in report


def test_an_agents_radio_is_tried_without_transmitting(tmp_path, doctor):
    fake = Fake(tmp_path)
    fake.write_table()
    code, report = doctor(agent_file(fake))
    assert (code, "-40.0 to 16.0 dBm" in report, "takes 47 ms" in report) == (0, True, True)
    assert (fake.writes(), fake.is_silent()) == ([], True)
    assert pasted(report) == {"timing": {"command_latency_s": 0.078}}


def test_a_radio_is_not_made_to_calibrate_itself_by_the_doctor(tmp_path, doctor):
    fake = Fake(tmp_path)
    fake.write_table()
    doctor(agent_file(fake, transmitter="self_calibration_gain_db = 30"))
    assert set(fake.gains()) == {0}


def test_a_slow_radio_of_another_driver_gets_its_lines_too(tmp_path, doctor):
    (path := tmp_path / "su1.toml").write_text("""
        name = "su1"
        max_power_dbm = 0
        bandwidth_hz = 1e4
        [transmitter]
        driver = "command"
        command = ["true", "{power_dbm}"]
        silence_command = ["sleep", "0.2"]
        timeout_s = 5
        dead_man = false
    """)
    code, report = doctor(path)
    lines = pasted(report)
    assert (code, "needs dead_man = false" in report) == (0, True)
    assert 0.3 < lines["timing"]["command_latency_s"] < lines["control"]["lease_s"] / 4


@given(
    st.dictionaries(
        st.sampled_from(["max_lag_s", "settle_s", "command_latency_s", "receiver_latency_s"]),
        st.floats(0.05, advice.LONGEST_DELAY_S),
        min_size=1,
    )
)
def test_the_lines_to_paste_make_a_station_that_is_accepted(timing):
    tables = {
        "receiver": {"driver": "loopback", "sample_rate_hz": RATE_HZ},
        "link": {"name": "fsk"},
        "su": [{"name": "su1", "max_power_dbm": 0}],
    }
    lines = advice.lines_to_paste(timing, station_config(tables, Path("a.toml"), observe_only=True))
    bounds = station_config(merged(tables, tomllib.loads(lines)), Path("a.toml")).bounds
    assert {key: getattr(bounds, key) for key in timing} == timing
    assert bounds.allowed >= 2 * bounds.reserve
    assert bounds.deaf_after_s > bounds.max_lag_s


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("{station} --seconds nan", "--seconds is nan"),
        ("{station} --pulse-dbm 0", "needs --pulse"),
        ("--pulse {agent}", "needs the station's file"),
        ("{agent} --pulse {agent}", "expected that of a station"),
        ("{station} --pulse {agent} --pulse-dbm 10.1", "max_power_dbm, 10"),
        ("{station} --pulse {agent} --pulse-dbm nan", "max_power_dbm, 10"),
    ],
)
def test_bad_requests_touch_no_radio(tmp_path, doctor, words, message):
    fake = Fake(tmp_path)
    fake.write_table()
    files = {"station": station_file(tmp_path / "station.toml", fake), "agent": agent_file(fake)}
    code, report = doctor(*words.format(**files).split())
    assert (code, message in report, fake.events()) == (2, True, [])


@pytest.mark.parametrize("rising", [True, False])
@pytest.mark.parametrize("delay_s", [-0.02, 0.003, 0.18])
def test_an_edge_is_found_under_a_far_stronger_primary(rising, delay_s):
    rng = np.random.default_rng(2)
    times_s, marks_s = np.arange(0, 4, 5e-4), [0.2, 0.9, 1.61, 2.325, 3.03]
    since_s = (times_s[:, None] - marks_s) - delay_s
    on = ((since_s > 0) & (since_s < 0.35)).any(axis=1) == rising
    primary = 1000 * (times_s % 0.04 < 0.016)
    powers = (1 + 10 * on + primary) * rng.gamma(8, 1 / 8, len(times_s))
    found_s = latency.edge_delay_s(times_s, powers, marks_s, rising)
    assert found_s == pytest.approx(delay_s, abs=0.002)
    assert latency.edge_delay_s(times_s, 1 + primary + 0 * on, marks_s, rising) is None


def test_pulses_measure_the_delay_of_the_air(tmp_path, doctor):
    receiver, su = Fake(tmp_path / "rx"), Fake(tmp_path / "tx", delay=0.05)
    su.write_table()
    station = station_file(tmp_path / "station.toml", receiver)
    agent = agent_file(su, offset_hz=60e3, transmitter="buffer_s = 0.1\nhidden_buffer_s = 0.01")
    scenario = Scenario(su=[EmulatedSu(name="su1", limit_dbm=60, deafens_at_dbm=0)])
    with Air(scenario, receiver, [su], delay_s=0.06) as air:
        _, report = doctor(station, "--seconds", 0.5, "--pulse", agent)
    assert re.search(r"ok +Feedback +\d+ ACKs", report)
    assert float(re.search(r"ends (\S+) ms", report)[1]) == pytest.approx(60, abs=12)
    assert re.search(r"set timing.receiver_latency_s = 0.\d+; it is 0.002", report)
    assert float(re.search(r"reaches the air (\S+) ms", report)[1]) == pytest.approx(40, abs=12)
    assert "transmitter.hidden_buffer_s" in report
    assert pasted(report)["timing"].keys() >= {
        "receiver_latency_s",
        "settle_s",
        "command_latency_s",
    }
    assert su.values("active").count("1") == 1 + pulses.PULSES
    assert np.median([mw for _, (mw,) in air.powers if mw]) == pytest.approx(0.1, rel=0.1)
    assert su.is_silent()


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_pulses_come_from_the_sus_own_radio_and_end_with_the_doctor(tmp_path, how):
    receiver, su = (Fake(tmp_path / name, one_per_process=1) for name in ("rx", "tx"))
    su.write_table()
    station = station_file(tmp_path / "station.toml", receiver)
    words = ["doctor", station, "--seconds", "0.1", "--pulse", agent_file(su)]
    with subprocess.Popen([*CBS, *words], stdout=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: su.writes() or receiver.writes(), "a pulse")
        finally:
            process.send_signal(how)
    assert receiver.writes() == []
    wait_for(lambda: su.values("unmake"), "the radio to be closed")
    assert su.is_silent()
    assert su.values("active").count("1") < 1 + pulses.PULSES
