import struct
import wave

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from hw.errors import SettingError
from tests.hw.recordings.files import (
    RATE_HZ,
    chunk,
    encode,
    exchange,
    piped,
    read_samples,
    riff,
    wav_format,
)

SAMPLES = np.array([0.5 - 0.25j, -1 + 0.125j, 0.75j])
RAW = encode(SAMPLES, "ci16")


@pytest.mark.parametrize("datatype", ["cu8", "ci16", "ci32", "cf32", "cf64"])
def test_what_scipy_writes_is_read(tmp_path, datatype):
    stored = np.frombuffer(encode(SAMPLES, datatype), f"{datatype[1]}{int(datatype[2:]) // 8}")
    wavfile.write(tmp_path / "a.wav", RATE_HZ, stored.reshape(-1, 2))
    assert read_samples(tmp_path / "a.wav") == pytest.approx(
        SAMPLES, abs=0.006 * (datatype == "cu8")
    )


def test_24_bits_as_the_standard_library_writes_them(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, 3, RATE_HZ, 0, "NONE", ""))
        for part in SAMPLES.view(float):
            file.writeframes(int(part * 2**23).to_bytes(3, "little", signed=True))
    assert read_samples(tmp_path / "a.wav").tolist() == SAMPLES.tolist()


LAYOUTS = {
    "chunks around the data": (
        riff(wav_format(), chunk(b"auxi", b"odd"), chunk(b"data", RAW), chunk(b"LIST", bytes(40))),
        "",
    ),
    "extensible": (
        riff(wav_format(0xFFFE, extra=struct.pack("<HHIH14x", 22, 16, 3, 1)), chunk(b"data", RAW)),
        "",
    ),
    "rf64": (
        riff(
            chunk(b"ds64", struct.pack("<QQQI", 0, len(RAW), 3, 0)),
            wav_format(),
            chunk(b"data", RAW, 0xFFFFFFFF),
            chunk(b"LIST", bytes(40)),
            magic=b"RF64",
        ),
        "",
    ),
    "streamed": (riff(wav_format(), chunk(b"data", RAW, 0xFFFFFFFF)), ""),
    "unfinished": (riff(wav_format(), chunk(b"data", RAW, 0)), "never finished"),
    "too small a size": (riff(wav_format(), chunk(b"data", RAW, 6)), "longer than its WAV header"),
    "many chunks": (
        riff(
            wav_format(),
            *(
                chunk(b"kiwi", bytes(10)) + chunk(b"data", RAW[at : at + 2])
                for at in range(0, 12, 2)
            ),
        ),
        "",
    ),
    "joined files": (
        riff(wav_format(), chunk(b"data", RAW[:4])) + riff(wav_format(), chunk(b"data", RAW[4:])),
        "",
    ),
    "truncated": (riff(wav_format(), chunk(b"data", RAW, 4000)), "12 of 4,000 bytes"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_sdr_programs(tmp_path, caplog, layout):
    raw, warning = LAYOUTS[layout]
    (tmp_path / "a.iq").write_bytes(raw)
    assert read_samples(tmp_path / "a.iq").tolist() == SAMPLES.tolist()
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_layouts_in_a_pipe(tmp_path, layout):
    assert read_samples(piped(tmp_path / "a", LAYOUTS[layout][0])).tolist() == SAMPLES.tolist()


@given(st.binary(min_size=4, max_size=60).map(lambda raw: raw[: len(raw) // 4 * 4]), st.data())
def test_no_sample_is_lost_wherever_the_header_says_they_end(tmp_path_factory, raw, data):
    size = data.draw(st.integers(0, len(raw)))
    (path := tmp_path_factory.getbasetemp() / "short.wav").write_bytes(
        riff(wav_format(), chunk(b"data", raw, size))
    )
    assert (read_samples(path).view("f4") * 32768).tolist() == np.frombuffer(raw, "<i2").tolist()


def test_signed_bytes_are_noticed_and_can_be_told(tmp_path, caplog):
    # At a low gain, the noise between frames is less than one step.
    samples = np.where(np.abs(exchange()) > 0.2, 1.6 * exchange(), 0)
    raw = encode(samples, "ci8")
    (path := tmp_path / "a.wav").write_bytes(riff(wav_format(bits=8), chunk(b"data", raw)))
    read_samples(path)
    assert "looks like ci8 (8-bit signed integers)" in caplog.text
    assert read_samples(path, format="ci8") == pytest.approx(samples, abs=0.006)


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (riff(wav_format(channels=1), chunk(b"data", RAW)), "real-valued audio"),
        (riff(wav_format(channels=4), chunk(b"data", RAW)), "4 channels"),
        (riff(wav_format(code=7, bits=8), chunk(b"data", RAW)), "encoding 7"),
        (riff(wav_format()), "no data chunk"),
        (riff(chunk(b"data", RAW)), "does not describe"),
        (riff(wav_format(), chunk(b"data", b"")), "is empty"),
    ],
    ids=range(6),
)
def test_other_wav_files_are_refused(tmp_path, raw, message):
    (tmp_path / "a.wav").write_bytes(raw)
    with pytest.raises(SettingError, match=message):
        read_samples(tmp_path / "a.wav")


@given(st.sampled_from(list(LAYOUTS)), st.integers(0, 100), st.binary(max_size=4), st.booleans())
def test_a_damaged_header_gives_samples_or_a_message(tmp_path_factory, layout, at, patch, cut):
    raw = LAYOUTS[layout][0]
    path = tmp_path_factory.getbasetemp() / "damaged.wav"
    path.write_bytes(raw[:at] + patch + (b"" if cut else raw[at + len(patch) :]))
    try:
        outcome = read_samples(path).dtype.name
    except SettingError as error:
        outcome = str(error).partition(":")[0]
    assert outcome in ("complex64", str(path))
