"""Our drivers against the habits of six real ones, with the keys that the manual gives."""

import time
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest

from cbs.bringup.advice import with_margin_s
from hw.errors import SettingError
from hw.soapy.receiver import SoapyReceiverSettings
from hw.soapy.transmitter import SoapyTransmitterSettings
from hw.transmitter import Channel
from tests.hw.soapy.air import RATE_HZ, on_the_air
from tests.hw.soapy.fake import FREQUENCY_HZ, Fake
from tests.hw.soapy.radios import HABITS, TRANSMITTERS, documented, stand_in
from tests.support import wait_for

CHANNEL = Channel("su1", offset_hz=0, bandwidth_hz=18e3, max_power_dbm=5)
GAINS_DB = range(0, 40, 3)


def open_receiver(fake, **keys):
    keys |= {"device": fake.device, "frequency_hz": FREQUENCY_HZ}
    return closing(SoapyReceiverSettings(**keys).open())


def open_transmitter(fake, **keys):
    # With a constant for a waveform, every sample shows the power.
    np.ones(1, np.complex64).tofile(samples := fake.folder / "constant.cf32")
    keys |= {"device": fake.device, "frequency_hz": FREQUENCY_HZ, "samples": samples}
    settings = SoapyTransmitterSettings(calibration=fake.write_table(GAINS_DB), **keys)
    return closing(settings.open(CHANNEL))


def command_each(transmitter, fake, powers_dbm, hold_s=0.02):
    """Return, for each command, its power and the powers on the air before and after its answer."""
    times = []
    for power_dbm in powers_dbm:
        asked_s, power_mw = time.monotonic(), 10 ** (power_dbm / 10)
        assert transmitter.apply(power_mw, 30) == pytest.approx(power_mw)
        times.append((power_mw, asked_s, done_s := time.monotonic()))
        wait_for(lambda: time.monotonic() > done_s + hold_s, "some packets")
    times.append((None, time.monotonic(), None))
    air_s, air_mw = on_the_air(fake)
    return [
        (
            mw,
            air_mw[(asked_s < air_s) & (air_s < done_s)],
            air_mw[(done_s < air_s) & (air_s < end_s)],
        )
        for (mw, asked_s, done_s), (_, end_s, _) in pairwise(times)
    ]


# Gain and scale against each other, a HackRF's amplifier switched both ways, and a very low power
# after silence, when old samples would show.
POWERS_DBM = [3.7, 5, 0, -2.5, 0.5, -12, -np.inf, -38, 4, -np.inf]


@pytest.mark.parametrize("name", TRANSMITTERS)
def test_no_change_overshoots_and_a_confirmed_power_is_on_the_air(tmp_path, name):
    _, keys, station = documented(name)
    fake = stand_in(name, tmp_path, keys["sample_rate_hz"], air_rate=RATE_HZ)
    with open_transmitter(fake, **keys) as transmitter:
        steps = command_each(transmitter, fake, POWERS_DBM)
    assert with_margin_s(transmitter.change_s) <= station["timing"]["command_latency_s"]
    assert transmitter.capabilities.dead_man
    for (old_mw, *_), (new_mw, during_mw, after_mw) in pairwise([(0,), *steps]):
        assert during_mw.max(initial=0) <= 1.001 * max(old_mw, new_mw)
        assert after_mw == pytest.approx(new_mw, rel=1e-3)
        assert len(after_mw) or not new_mw or transmitter.interruptions


def test_the_maximum_holds_though_the_radio_hides_far_more_than_is_allowed_for(tmp_path):
    fake = Fake(tmp_path, delay=0.15)
    with open_transmitter(fake, sample_rate_hz=RATE_HZ) as transmitter:
        command_each(transmitter, fake, [3.7, 5] * 2 + [1.5, 5, -20, 5], hold_s=0.06)
    assert 10 * np.log10(on_the_air(fake)[1].max()) == pytest.approx(5, abs=0.01)


def test_a_deeper_queue_is_covered_once_it_is_declared(tmp_path):
    fake = Fake(tmp_path, delay=0.1)
    with open_transmitter(fake, sample_rate_hz=RATE_HZ, hidden_buffer_s=0.11) as transmitter:
        steps = command_each(transmitter, fake, [-4, -1, -2.5, 0.5])
    for (old_mw, *_), (new_mw, during_mw, after_mw) in pairwise(steps):
        assert during_mw.max() <= 1.001 * max(old_mw, new_mw)
        assert after_mw == pytest.approx(new_mw, rel=1e-3)


def test_a_limesdr_calibrates_while_it_is_opened_and_is_switched_off_in_silence(tmp_path):
    _, keys, _ = documented("LimeSDR")
    fake = stand_in("LimeSDR", tmp_path, keys["sample_rate_hz"], keep=0, calibration_s=0.01)
    with open_transmitter(fake, **keys) as transmitter:
        assert (fake.values("calibrated"), fake.values("EN_G_TRF")[-2:]) == (["1"], ["1", "0"])
        assert fake.is_silent(-12)
        transmitter.apply(1, 30)
        assert fake.values("EN_G_TRF")[-1] == "1"
        transmitter.apply(0, 0)
        assert fake.values("EN_G_TRF")[-1] == "0"


@pytest.mark.parametrize(
    ("version", "keys", "dead_man"),
    [
        ("2021.03.1", {}, False),
        ("2021.03.1", {"dead_man": True}, False),
        ("git-a4c57ef", {}, False),
        ("git-a4c57ef", {"dead_man": True}, True),
        ("2024.02.1", {}, True),
        ("2024.02.1", {"dead_man": False}, False),
    ],
)
def test_a_hackrf_claims_a_dead_man_timer_only_if_its_firmware_has_one(
    tmp_path, version, keys, dead_man
):
    fake = stand_in("HackRF", tmp_path, 2e6, version=version)
    with open_transmitter(fake, sample_rate_hz=2e6, **keys) as transmitter:
        assert transmitter.capabilities.dead_man is dead_man


def test_a_transmitter_may_use_an_unlisted_rate_only_if_it_takes_samples_at_it(tmp_path):
    fake = stand_in("HackRF", tmp_path / "true", 7.68e6, keep=0)
    with open_transmitter(fake, sample_rate_hz=7.68e6) as transmitter:
        assert transmitter.apply(1, 30) == pytest.approx(1)
    liar = stand_in("HackRF", tmp_path / "liar", 7.68e6, keep=0, pace=0.5)
    with pytest.raises(SettingError, match=r"is 7680000, but .* takes about [34]\.?\d?e\+06"):
        open_transmitter(liar, sample_rate_hz=7.68e6)
    assert set(liar.gains()[1:]) == {0}


@pytest.mark.parametrize(
    ("name", "rate_hz"),
    [
        *((name, None) for name in HABITS),
        ("RTL-SDR", 250e3),
        ("HackRF", 1.024e6),
        ("HackRF", 7.68e6),
        ("B200", 20e6),
        ("B200", 23.04e6),
    ],
)
def test_every_sample_is_received_with_no_false_gap(tmp_path, name, rate_hz):
    keys = {"sample_rate_hz": rate_hz} if rate_hz else documented(name)[0]
    rate_hz = keys["sample_rate_hz"]
    with open_receiver(stand_in(name, tmp_path, rate_hz, calibration_s=0), **keys) as receiver:
        count = 0
        while count < 0.3 * rate_hz:
            block = receiver.read(30)
            assert (block.start_sample, block.gap) == (count, False)
            count += len(block.samples)


@pytest.mark.parametrize("keys", [{}, {"stream_args": "bufflen=4096"}])
def test_a_pluto_is_not_waited_on_with_samples_in_hand(tmp_path, keys):
    with open_receiver(stand_in("Pluto", tmp_path, 1e6), sample_rate_hz=1e6, **keys) as receiver:
        lengths = [len(receiver.read(30).samples) for _ in range(6)]
    assert min(lengths) == (4096 if keys else 32768)


def test_a_rate_that_the_driver_throws_out_is_a_wrong_setting_if_it_is_not_listed(tmp_path):
    fake = Fake(tmp_path)
    fake.inject("rate", "throw")
    with pytest.raises(
        SettingError, match=r"is 70000, but .* refuses it, and offers 50000, 100000"
    ):
        open_receiver(fake, sample_rate_hz=7e4)
