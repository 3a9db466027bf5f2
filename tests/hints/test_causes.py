"""Each kind of mistake is named, and the remedy that is printed does mend it."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from cbs.cli.main import main
from cbs.hints import keeping, trials
from cbs.hints.bursts import Clip, Spectrogram
from cbs.links.fsk.settings import FskSettings
from cbs.links.nr.settings import Pucch0Settings
from cbs.links.wifi.settings import WifiSettings
from hw.datatypes import CF32, Datatype
from hw.recordings.names import rate_in_name
from tests.hints.air import FSK_RATE_HZ, fsk, noise, shifted, watch, wifi_exchanges
from tests.hw.recordings.files import encode, saved
from tests.links.nr import signals as nr
from tests.support import shared

FSK, WIFI = fsk(), wifi_exchanges()
AS_FSK, AS_WIFI = "--link fsk --sample-rate 400k", "--link wifi --sample-rate 20M"

# The samples, their true datatype, the flags that the user gave, and what the remedy must hold.
MISTAKES = {
    "above the centre": (shifted(FSK, 130e3), "cf32", AS_FSK, "offset_hz=1[23]"),
    "across the band's edge": (shifted(FSK, -195e3), "cf32", AS_FSK, "offset_hz=-19"),
    "an offset too many": (FSK, "cf32", f"{AS_FSK} --set offset_hz=150k", "offset_hz="),
    "swapped": (FSK.imag + 1j * FSK.real, "cf32", AS_FSK, "swap_iq=true$"),
    "swapped and off centre": (shifted(FSK, 130e3).conj(), "cf32", AS_FSK, "true .*offset_hz=1"),
    "not whitened": (fsk(whitening=False), "cf32", AS_FSK, "whitening=false$"),
    "another profile": (FSK, "cf32", f"{AS_FSK} --set profile=max", "profile=generic$"),
    "a usual rate": (fsk(rate_hz=250e3), "cf32", AS_FSK, "--sample-rate 250000$"),
    "an odd rate": (fsk(rate_hz=310e3), "cf32", AS_FSK, "--sample-rate 3[01]"),
    "the byte order": (FSK / 8, "ci16_be", f"{AS_FSK} --format ci16", "--format ci16_be$"),
    "wifi off centre": (shifted(WIFI, -1.3e6, 20e6), "cf32", AS_WIFI, "offset_hz=-1[234]00000$"),
    "wifi swapped": (WIFI.conj(), "cf32", AS_WIFI, "swap_iq=true$"),
    "wifi's rate": (resample_poly(WIFI, 5, 4), "cf32", AS_WIFI, "--sample-rate 25000000$"),
    "wifi in bytes": (WIFI, "ci8", f"{AS_WIFI} --format cu8", "--format ci8$"),
    "wifi as fsk": (WIFI, "cf32", "--link fsk --sample-rate 20M", "--link wifi$"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_remedy_that_decode_prints_gives_every_frame(tmp_path, capsys, mistake):
    samples, datatype, flags, expected = MISTAKES[mistake]
    words = ["decode", str(saved(tmp_path, "a.cf32", encode(samples, datatype))), *flags.split()]
    assert main(words) == 0
    remedy = capsys.readouterr().err.partition("remedy: give ")[2].partition("\n")[0]
    assert re.search(expected, remedy)
    assert main([*words, *remedy.split()]) == 0
    report = capsys.readouterr().err
    assert f"frames: {12 if 'wifi' in mistake else 8};" in report
    assert "remedy" not in report


@pytest.mark.parametrize("command", ["doctor", "record"])
def test_doctor_and_record_give_the_remedy_as_keys(tmp_path, capsys, command):
    saved(tmp_path, "a.cf32", FSK.conj().tobytes())
    text = 'driver = "recording"\npath = "a.cf32"\nsample_rate_hz = 400k\n[link]\nname = "fsk"'
    config = saved(tmp_path, "station.toml", f"[receiver]\n{text}".encode())
    words = [config] if command == "doctor" else [tmp_path / "b", "--config", config]
    main([command, *map(str, words), "--seconds=1"])
    assert "set link.swap_iq = true" in "".join(capsys.readouterr())


def test_frames_too_weak_to_decode_are_not_blamed_on_a_slight_mistake():
    for seed in range(2):
        # This buries the replies, and leaves the data at an Eb/N0 of 6.5 dB.
        samples = fsk(exchanges=12, reply_db=0, seed=seed) + 0.75 * noise(520_000, seed + 9)
        assert not any(hint.keys for hint in watch(samples, FskSettings(), FSK_RATE_HZ)[1])


def test_an_nr_carrier_off_centre_is_found_from_where_its_pucch_lies():
    link, rng = Pucch0Settings(n_prb=6, start_prb=4, n_symbols=2), np.random.default_rng(0)
    samples = nr.ofdm(nr.uplink(link, rng, slots=60)[0], scs_khz=15)
    samples = shifted(samples + nr.noise(rng, len(samples), snr_db=20), -400e3, 1.92e6)
    (hint,) = watch(samples, link, 1.92e6)[1]
    assert hint.keys == {"offset_hz": pytest.approx(-400e3, abs=15e3)}
    other_cell = link.model_copy(update={"hopping_id": 7, "offset_hz": -400e3})
    assert not any(hint.keys for hint in watch(samples, other_cell, 1.92e6)[1])


def test_one_exchange_is_found_after_minutes_of_noise():
    quiet = np.tile(0.05 * noise(1 << 16).astype(np.complex64), 2 * keeping.MOST_SAMPLES >> 16)
    samples = np.concatenate([quiet, shifted(fsk(exchanges=1), 120e3), quiet[: 1 << 18]])
    (hint,) = watch(samples, FskSettings(), FSK_RATE_HZ)[1]
    assert hint.keys["offset_hz"] == pytest.approx(120e3, abs=5e3)


def test_replies_on_another_frequency_get_an_offset_that_keeps_the_data():
    samples = fsk(reply_hz=90e3)
    records, (hint,) = watch(samples, FskSettings(), FSK_RATE_HZ)
    assert len(records) == 4
    assert len(watch(samples, FskSettings(**hint.keys), FSK_RATE_HZ)[0]) == 4 * 3


def test_a_neighbour_on_another_channel_is_no_reason_to_retune():
    samples = FSK + np.roll(shifted(fsk(seed=1), 190e3), 20_000)
    assert watch(samples, FskSettings(), FSK_RATE_HZ)[1] == []


@pytest.mark.parametrize("real", ["ci16", "ci8", "cu8"])
def test_integers_from_a_live_source_are_told_from_floats(real):
    samples = np.frombuffer(encode(FSK, real), np.complex64)
    (hint,) = watch(samples, FskSettings(), FSK_RATE_HZ, CF32, block_samples=4096)[1]
    assert hint.keys == {"format": real}


def test_bursts_of_an_unknown_kind_are_described_after_bounded_work(monkeypatch):
    monkeypatch.setattr(trials, "MOST_WORK", 1 << 21)
    samples = shifted(fsk(sync_word="1f351f35"), 100e3)
    (hint,) = watch(samples, FskSettings(), FSK_RATE_HZ)[1]
    assert not hint.keys
    assert re.search(r"about 2\d ms and [45]\d kHz wide, at (9\d|100) kHz", hint.reading)


@pytest.mark.parametrize(
    "samples", [noise(300_000), noise(9), np.zeros(9000), np.full(9000, np.nan), noise(99_000) + 3]
)
def test_an_empty_band_draws_no_hint(samples):
    assert watch(samples, FskSettings(), FSK_RATE_HZ, CF32)[1] == []


def test_no_real_capture_draws_a_hint():
    paths = [*shared("captures").glob("fsk/*.c[fi]*"), *shared("captures").glob("wifi*/*.ci16")]
    assert len(paths) >= 17
    for path in paths:
        datatype = Datatype.named(path.suffix[1:])
        samples = datatype.convert(np.fromfile(path, np.uint8))
        link, rate_hz = WifiSettings(), 20e6
        if path.parent.name == "fsk":
            link = FskSettings(profile=path.name.partition("_")[0], ack_timeout_s=0.2)
            rate_hz = rate_in_name(path.name) or 1e6
        assert watch(samples, link, rate_hz, datatype)[1] == [], path.name


@settings(max_examples=30)
@given(st.floats(-0.5, 0.5), st.floats(0.02, 0.7), st.integers(10, 40), st.integers(0, 99))
def test_a_band_of_noise_is_measured_where_it_was_put(centre, width, level_db, seed):
    distance = np.abs((np.fft.fftfreq(20_480) - centre + 0.5) % 1 - 0.5)
    samples = noise(1 << 17, seed)
    band = np.fft.ifft(np.fft.fft(noise(20_480, seed + 100)) * (distance < width / 2))
    samples[40_960:61_440] += band * 10 ** (level_db / 20)
    burst = Spectrogram(Clip(500, samples.astype(np.complex64)), 2048).bursts()[0]
    assert (burst.start_sample, burst.end_sample) == (41_460, 61_940)
    assert abs((burst.centre - centre + 0.5) % 1 - 0.5) < max(width / 20, 0.01)
    assert burst.width == pytest.approx(width, rel=0.1, abs=0.03)
