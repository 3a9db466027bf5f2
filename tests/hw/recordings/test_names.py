"""Headerless files, with the names and the sidecars that their programs give them."""

import io
import tarfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hw.errors import SettingError
from hw.recordings.names import datatype_in_name, rate_in_name
from hw.recordings.recording import RecordingSettings
from tests.hw.recordings.files import encode, exchange, read_samples, saved

SIGNAL = exchange()[:4000]


def rate_hz(path, **keys):
    recording = RecordingSettings(path=path, **keys).open()
    recording.close()
    return recording.sample_rate_hz


@pytest.mark.parametrize(
    ("name", "datatype", "rate"),
    [
        ("gqrx_20230806_151838_428000000_200000_fc.raw", "cf32", 200e3),
        ("door_20190319_201219_437505000_48000_fc (1).RAW", "cf32", 48e3),
        ("g001_433.92M_250k.cu8", "cu8", 250e3),
        ("g012_868M_1024k.cs16", "ci16", 1024e3),
        ("2024_868.3MHz_2.048Msps.cf32", "cf32", 2048e3),
        ("HackRF-20240101_120000-868_3MHz-2_048MSps-2MHz.complex16s", "ci8", 2048e3),
        ("RTL-SDR-20240101_120000-433_92MHz-250KSps.complex16u", "cu8", 250e3),
        ("10k_deviation_2000000SPS_868300000Hz.cs8", "ci8", 2e6),
        ("wifi_20M_try_2.iq", "None", None),
        ("x310k_rf32_16kb.dat", "None", None),
    ],
)
def test_names_tell_the_datatype_and_the_rate(name, datatype, rate):
    assert (str(datatype_in_name(name)), rate_in_name(name)) == (datatype, rate)


@given(st.text("0123456789._-kKMsphzcuf ", max_size=30) | st.text())
def test_any_name_gives_a_rate_or_none(name):
    datatype_in_name(name)
    assert 0 <= (rate_in_name(name) or 0) < 1e30


def test_a_rate_that_is_given_beats_the_name_with_a_warning(tmp_path, caplog):
    path = saved(tmp_path, "g001_868.3M_250k.cu8", encode(SIGNAL, "cu8"))
    assert (rate_hz(path), caplog.text) == (250e3, "")
    assert rate_hz(path, sample_rate_hz=1e6) == 1e6
    assert "by its name, its sample rate is 250000 Hz; reading it at 1000000 Hz" in caplog.text


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line", ["sample_rate=500000", " Sample_Rate = 500k  # checked"])
def test_a_portapacks_sidecar_gives_the_rate(tmp_path, encoding, line):
    text = f"{line}\r\ncenter_frequency=433920000\r\nnote=Zoë\r\n"
    saved(tmp_path, "BBD_0001.TXT", text.encode(encoding, "replace"))
    assert rate_hz(saved(tmp_path, "BBD_0001.C16", encode(SIGNAL, "ci16"))) == 500e3


def test_a_sidecar_with_an_ambiguous_rate_is_named(tmp_path):
    saved(tmp_path, "a.txt", b"sample_rate=500,000")
    with pytest.raises(SettingError, match=r"a\.txt: sample_rate is '500,000'"):
        rate_hz(saved(tmp_path, "a.c16", encode(SIGNAL, "ci16")))


def test_universal_radio_hackers_compressed_file(tmp_path):
    with tarfile.open(path := tmp_path / "a.coco", "w:bz2") as tar:
        member = tarfile.TarInfo("tmp/tmpfile")
        member.size = SIGNAL.nbytes
        tar.addfile(member, io.BytesIO(SIGNAL.tobytes()))
    assert np.array_equal(read_samples(path, sample_rate_hz=1), SIGNAL)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(SettingError, match=r"a\.coco: is truncated"):
        read_samples(path, sample_rate_hz=1)
