"""The transmitter, through the real SoapySDR library, judged by what the fake radio was given."""

import math
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest

from hw.errors import RadioError, SettingError
from hw.soapy import sender, sender_thread
from hw.soapy.transmitter import SoapyTransmitterSettings
from hw.transmitter import Channel
from tests.hw.soapy.air import on_the_air
from tests.hw.soapy.fake import FREQUENCY_HZ, Fake, true_power_dbm
from tests.support import wait_for

RATE_HZ = 200e3
CHANNEL = Channel("su1", offset_hz=30e3, bandwidth_hz=50e3, max_power_dbm=14)


def settings(fake, **keys):
    table = keys.pop("calibration", None) or fake.write_table()
    keys = {"frequency_hz": FREQUENCY_HZ, "sample_rate_hz": RATE_HZ, **keys}
    return SoapyTransmitterSettings(device=fake.device, calibration=table, **keys)


@pytest.fixture
def start():
    opened = []

    def start(fake, **keys):
        opened.append(settings(fake, **keys).open(CHANNEL))
        return opened[-1]

    yield start
    for transmitter in opened:
        with suppress(RadioError):
            transmitter.close()


@pytest.fixture
def steady(tmp_path):
    """A waveform of constant amplitude, in which every sample shows the scale."""
    np.exp(2j * np.pi * np.arange(100) / 100).astype(np.complex64).tofile(tmp_path / "tone.cf32")
    return tmp_path / "tone.cf32"


def mw(power_dbm):
    return 10 ** (power_dbm / 10)


def test_silencing_needs_neither_the_power_table_nor_the_samples(tmp_path):
    fake = Fake(tmp_path)
    settings(fake, calibration=tmp_path / "gone.toml", samples=tmp_path / "gone.cf32").silence(
        CHANNEL
    )
    assert set(fake.values("gain")) == {"0.000000"}


def test_opening_lowers_the_gain_first_and_sends_nothing(tmp_path, start):
    fake = Fake(tmp_path)
    transmitter = start(fake, tune_offset_hz=-40e3)
    assert [event[1:] for event in fake.events()[:2]] == [("make", "0"), ("gain", "0.000000")]
    assert fake.values("frequency") == ["867990000.000000"]
    assert transmitter.apply(0, 1) == 0
    transmitter.close()
    assert fake.is_silent()
    assert (set(fake.gains()), fake.writes(), fake.events()[-1][1]) == ({0}, [], "unmake")


def test_a_gain_is_lowered_before_any_louder_sample_is_queued(tmp_path, start, steady):
    fake = Fake(tmp_path)
    transmitter = start(fake, samples=steady)
    transmitter.apply(mw(-2.9), 30)
    transmitter.apply(mw(-3.1), 30)
    lowered_s = next(time_s for time_s, *event in fake.events() if event == ["gain", "20.000000"])
    assert lowered_s < next(
        time_s for time_s, samples, _ in fake.writes() if abs(samples[0]) > 0.15
    )


def test_powers_out_of_reach_are_reported_as_they_are(tmp_path, start):
    fake = Fake(tmp_path)
    transmitter = start(fake, buffer_s=0.002)
    capabilities = transmitter.capabilities
    assert (capabilities.min_power_dbm, capabilities.max_power_dbm) == (-40, 16)
    assert transmitter.apply(mw(30), 30) == pytest.approx(mw(CHANNEL.max_power_dbm))
    for power_mw, valid_for_s in [
        (mw(-41), 30),
        (math.nan, 30),
        (-1, 30),
        (1, 0),
        (1, math.nan),
        (1, math.inf),
    ]:
        assert transmitter.apply(1, 30) == pytest.approx(1)
        assert transmitter.apply(power_mw, valid_for_s) == 0
        assert fake.is_silent()


def test_a_power_ends_by_itself_and_no_sample_outlasts_it(tmp_path, start):
    fake = Fake(tmp_path)
    transmitter = start(fake, buffer_s=0.1)
    assert transmitter.apply(1, 0.5) == pytest.approx(1)
    wait_for(lambda: fake.values("active") == ["1", "0"] * 2, "the stream to stop")
    assert fake.is_silent()
    assert 0 < np.count_nonzero(fake.sent()) <= (0.5 - transmitter.hidden_s) * RATE_HZ
    assert fake.sent()[-1] == 0


def test_a_power_too_brief_to_reach_the_air_is_reported_as_silence(tmp_path, start):
    fake = Fake(tmp_path)
    assert start(fake, buffer_s=0.2).apply(1, 0.02) == 0
    assert set(fake.gains()) == {0}


def test_renewing_leaves_the_signal_unbroken_across_short_writes(tmp_path, start, steady):
    fake = Fake(tmp_path, most=777)
    transmitter = start(fake, samples=steady, buffer_s=0.3)
    wait_for(lambda: transmitter.apply(1, 30) and len(fake.sent()) > 100_000, "a whole period")
    sent = fake.sent()
    assert np.allclose(sent[1:] / sent[:-1], np.exp(2j * np.pi / 100), atol=1e-4)
    assert (fake.values("active"), fake.gains()) == (["1", "0", "1"], [0, 0, 30])


def test_the_signal_lies_in_its_sub_band(tmp_path, start):
    fake = Fake(tmp_path)
    start(fake, tune_offset_hz=60e3, buffer_s=0.1).apply(1, 30)
    sent = fake.sent()
    power = np.abs(np.fft.fft(sent * np.hanning(len(sent)))) ** 2
    air_hz = float(fake.values("frequency")[-1]) + np.fft.fftfreq(len(sent), 1 / RATE_HZ)
    assert power[np.abs(air_hz - 868.03e6) > 25.5e3].sum() < 1e-6 * power.sum()


@pytest.mark.parametrize("call", ["status", "write"])
def test_an_underflow_is_counted(tmp_path, start, call):
    fake = Fake(tmp_path)
    transmitter = start(fake, buffer_s=0.3)
    transmitter.apply(1, 30)
    before = transmitter.interruptions
    fake.inject(call, "once -7")
    wait_for(lambda: transmitter.interruptions > before, "the count")
    assert transmitter.apply(1, 30) == pytest.approx(1)


def test_running_late_is_counted_though_the_driver_says_nothing(tmp_path, start):
    fake = Fake(tmp_path)
    transmitter = start(fake, buffer_s=0.02)
    transmitter.apply(1, 30)
    fake.inject("write", "hang")
    wait_for(lambda: fake.values("hung"), "the write to hang")
    before, hung_s = transmitter.interruptions, time.monotonic()
    wait_for(lambda: time.monotonic() > hung_s + 0.03, "the queue to run dry")
    fake.heal("write")
    wait_for(lambda: transmitter.interruptions > before, "the count")


def test_a_long_signal_is_broken_to_undo_clock_drift_and_says_so(tmp_path, start, monkeypatch):
    monkeypatch.setattr(sender, "_DRAIN_AFTER_S", 0.1)
    fake = Fake(tmp_path)
    transmitter = start(fake, buffer_s=0.2)
    transmitter.apply(1, 30)
    wait_for(
        lambda: np.diff([write[0] for write in fake.writes()]).max(initial=0) > 0.15, "a pause"
    )
    assert transmitter.interruptions


@pytest.mark.parametrize("fault", ["throw", -2, -1])
def test_a_failing_write_silences_the_radio_unasked(tmp_path, start, fault):
    fake = Fake(tmp_path)
    transmitter = start(fake)
    transmitter.apply(1, 100)
    fake.inject("write", fault)
    wait_for(lambda: fake.values("unmake"), "the device to be released")
    assert fake.is_silent()
    with pytest.raises(RadioError, match="driver=fake"):
        transmitter.apply(1, 30)


def test_a_hung_write_is_an_error_and_closing_still_lowers_the_gain(tmp_path, start, monkeypatch):
    fake = Fake(tmp_path)
    transmitter = start(fake)
    transmitter.apply(1, 100)
    monkeypatch.setattr(sender_thread, "ANSWER_S", 0.05)
    fake.inject("write", "hang")
    wait_for(lambda: fake.values("hung"), "the write to hang")
    with pytest.raises(RadioError, match="hangs"):
        transmitter.apply(10, 100)
    transmitter.close()
    assert fake.gains() == [0, 0, 30, 0]
    fake.heal("write")
    wait_for(lambda: fake.values("unmake"), "the device to be released")
    assert fake.is_silent()
    assert 40 not in fake.gains()


def test_closing_says_so_when_the_gain_cannot_be_lowered(tmp_path, start):
    fake = Fake(tmp_path)
    transmitter = start(fake)
    transmitter.apply(1, 100)
    fake.inject("gain", "throw")
    with pytest.raises(RadioError, match="switch it off"):
        transmitter.close()
    assert fake.values("active")[-1] == "0"


def test_a_gain_that_did_not_take_is_an_error(tmp_path, start):
    fake = Fake(tmp_path)
    transmitter = start(fake)
    fake.inject("gain", "once ignore")
    with pytest.raises(RadioError, match="set to 20 dB and reads back as 0"):
        transmitter.apply(0.1, 100)
    assert fake.is_silent()


def test_a_reversed_gain_is_silent_at_its_top(tmp_path, start):
    fake = Fake(tmp_path)
    transmitter = start(fake, calibration=fake.write_table(power_dbm=lambda gain_db: 10 - gain_db))
    transmitter.apply(1, 30)
    transmitter.apply(0, 0)
    assert fake.gains() == [40, 40, 10, 40]


def test_a_radio_with_no_gain_uses_the_samples_alone(tmp_path, start, steady):
    fake = Fake(tmp_path, max_gain=0)
    keys = {"calibration": fake.write_table([0]), "digital_range_db": 60, "samples": steady}
    assert start(fake, **keys).apply(mw(-70), 30) == pytest.approx(mw(-70))
    assert on_the_air(fake)[1] == pytest.approx(mw(-70), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "keys", "message"),
    [
        ({"transmitters": 0}, {}, "cannot transmit"),
        ({"max_gain": 35}, {}, "power.toml: gain_db is 40, but .* offers 0 to 35 dB"),
        ({}, {"tune_offset_hz": 80e3}, "sample_rate_hz is 200000; expected at least 210000"),
        ({}, {"frequency_hz": 915e6}, "was made at 868000000 Hz.*run cbs calibrate"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, options, keys, message):
    fake = Fake(tmp_path, **options)
    with pytest.raises(SettingError, match=message):
        settings(fake, **keys).open(CHANNEL)
    assert len(fake.values("make")) == len(fake.values("unmake"))


def test_a_table_serves_only_its_own_radio(tmp_path):
    mine = settings(Fake(tmp_path))
    text = mine.calibration.read_text()
    mine.calibration.write_text(f'radio = "{mine.radio}"\n{text}')
    mine.check()
    with pytest.raises(SettingError, match="was made for"):
        mine.model_copy(update={"antenna": "TX/RX"}).check()


def test_the_calibration_id_follows_the_table_and_the_frequency(tmp_path):
    fake = Fake(tmp_path)
    mine = settings(fake)
    first = mine.calibration_id()
    mine.calibration.write_text("# A remark.\n" + mine.calibration.read_text())
    assert mine.calibration_id() == first
    assert mine.model_copy(update={"frequency_hz": 868.1e6}).calibration_id() != first
    fake.write_table(power_dbm=lambda gain_db: true_power_dbm(gain_db) + 0.1)
    assert mine.calibration_id() != first


def test_after_a_kill_the_samples_stop_and_opening_lowers_the_gain(tmp_path):
    fake = Fake(tmp_path)
    mine = settings(fake)
    script = f"""
import signal
from hw.soapy.transmitter import *
settings = SoapyTransmitterSettings.model_validate_json({mine.model_dump_json()!r})
settings.open({CHANNEL!r}).apply(1, 100)
signal.pause()
"""
    with subprocess.Popen([sys.executable, "-c", script]) as agent:
        try:
            wait_for(lambda: fake.gains()[-1:] == [30], "the power")
        finally:
            os.kill(agent.pid, signal.SIGKILL)
    assert on_the_air(fake)[0][-1] < time.monotonic() + mine.buffer_s + 0.02
    assert not fake.is_silent()
    mine.open(CHANNEL).close()
    assert fake.is_silent()
