import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from hw.errors import SettingError
from hw.soapy import waveform
from tests.hw.soapy.fake import REFERENCE_POWER

RATE_HZ = 1e6
TONE = np.exp(2j * np.pi * 0.01 * np.arange(1000))


@settings(max_examples=15)
@given(st.floats(5e3, 6e5), st.floats(-2e5, 2e5), st.sampled_from(["su1", "su2", "ü"]))
def test_noise_has_the_standard_power_and_keeps_to_its_band(width_hz, centre_hz, name):
    samples = waveform.noise(RATE_HZ, width_hz, centre_hz, name)
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(REFERENCE_POWER, rel=1e-4)
    assert np.abs(samples).max() < 0.75
    # Two periods, so that a seam would show.
    hz, power = signal.welch(
        np.tile(samples, 2), RATE_HZ, "blackmanharris", 8000, return_onesided=False, detrend=False
    )
    assert power[np.abs(hz - centre_hz) > width_hz / 2 + 600].sum() < 1e-8 * power.sum()
    assert power[hz > centre_hz].sum() == pytest.approx(power.sum() / 2, rel=0.15)


def test_two_users_in_one_band_add_in_power():
    both = sum(waveform.noise(RATE_HZ, 2e5, 0, name) for name in ("su1", "su2"))
    assert np.mean(np.abs(both) ** 2) == pytest.approx(2 * REFERENCE_POWER, rel=0.03)


def load(tmp_path, samples, centre_hz=0.0):
    path = tmp_path / "own.cf32"
    np.asarray(samples, np.complex64).tofile(path)
    return waveform.placed(waveform.read_samples(path, RATE_HZ), RATE_HZ, 5e4, centre_hz, path)


@pytest.mark.parametrize("scale", [1e-3, 1, 3e4])
def test_a_users_samples_are_levelled_and_moved(tmp_path, scale):
    samples = load(tmp_path, scale * TONE, -2e5)
    expected = REFERENCE_POWER**0.5 * np.exp(2j * np.pi * -0.19 * np.arange(len(samples)))
    assert np.allclose(samples, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (TONE * 0, "zeros"),
        (np.r_[TONE, np.nan], "NaN"),
        (np.r_[TONE, np.zeros(99_000)], "peak is 20.0 dB above"),
        (TONE + TONE**10, "has 50.0% of its power within"),
    ],
)
def test_samples_that_would_misstate_the_power_are_refused(tmp_path, samples, message):
    with pytest.raises(SettingError, match=message):
        load(tmp_path, samples)


def test_a_recording_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(waveform, "MOST_SAMPLES", 999)
    with pytest.raises(SettingError, match="over the limit"):
        load(tmp_path, TONE)
