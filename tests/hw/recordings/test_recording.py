import gzip
import io
from types import SimpleNamespace

import numpy as np
import pytest

from hw.errors import SettingError
from hw.recordings import recording
from hw.recordings.recording import RecordingSettings
from tests.hw.recordings.files import (
    RATE_HZ,
    encode,
    exchange,
    piped,
    read_blocks,
    read_samples,
    saved,
)
from tests.support import shared

SIGNAL = exchange()


@pytest.mark.parametrize(
    ("name", "datatype", "step"),
    [
        ("a.cf32", "cf32", 0),
        ("a.cfile", "cf32", 0),
        ("A.CS16", "ci16", 2**-15),
        ("a.complex16s", "ci8", 2**-7),
        ("a.cu8", "cu8", 2**-7),
        ("a.complex32u", "cu16", 2**-15),
        ("BBD_0001.C8", "ci8", 2**-7),
        ("a.cf64_be", "cf64_be", 0),
        ("door_sc16.bin", "ci16", 2**-15),
    ],
)
def test_the_extension_gives_the_format(tmp_path, caplog, name, datatype, step):
    path = saved(tmp_path, name, encode(SIGNAL, datatype))
    blocks = read_blocks(path, sample_rate_hz=RATE_HZ)
    assert [(b.start_sample, b.gap) for b in blocks] == [(0, False), (65536, False)]
    assert np.abs(np.concatenate([b.samples for b in blocks]) - SIGNAL).max() <= 0.71 * step
    assert not caplog.text


def test_a_partial_last_sample_is_dropped_with_a_warning(tmp_path, caplog):
    path = saved(tmp_path, "a.cf32", SIGNAL.tobytes()[:-3])
    assert np.array_equal(read_samples(path, sample_rate_hz=1), SIGNAL[:-1])
    assert "is truncated" in caplog.text


def npy():
    np.save(file := io.BytesIO(), SIGNAL)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("a.cf32", bytes, "is empty"),
        ("a.cf32", lambda: bytes(7), "not one whole sample"),
        ("a.bin", SIGNAL.tobytes, "give --format"),
        ("a.wav", SIGNAL.tobytes, "no WAV header"),
        ("a.cf32", lambda: gzip.compress(bytes(99)), "gzip archive"),
        ("a.cf32", npy, "NumPy array"),
        ("a.ci8", lambda: b"i,q\n0.5,-0.25\n" * 999, "is text"),
        ("a.ci16", lambda: "i;q\r\n0,5;1\r\n".encode("utf-16"), "is text"),
        ("a.cf32", lambda: encode(SIGNAL, "ci8"), "try the format ci8"),
        ("a.cf32", lambda: encode(SIGNAL, "cf64"), "try the format cf64"),
        ("a.cf32", lambda: encode(SIGNAL, "cf32_be"), "try the format cf32_be"),
        ("a.cf64", SIGNAL.tobytes, "try the format cf32"),
        ("a.cf64", lambda: encode(SIGNAL, "ci16"), "try the format ci16"),
        ("a.ci32", lambda: encode(SIGNAL.round(2), "cf64"), "try the format cf64"),
        ("a.cf32", lambda: encode(SIGNAL, "cu8"), "not in the format cf32"),
        ("a.cf32", lambda: encode(SIGNAL / 100, "ci16"), "not in the format cf32"),
        ("a.cf32", lambda: bytes(8192) + encode(SIGNAL, "ci16"), "not in the format cf32"),
        ("a.ci16", SIGNAL.tobytes, "try the format cf32"),
        ("a.cu8", SIGNAL.tobytes, "try the format cf32"),
    ],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, name, make, message):
    settings = RecordingSettings(path=saved(tmp_path, name, make()), sample_rate_hz=1e6)
    for attempt in (settings.check, settings.open):
        with pytest.raises(SettingError, match=f"{name}: .*{message}"):
            attempt()


def test_a_missing_file_a_folder_and_a_missing_rate_are_named(tmp_path):
    for path, message in [
        (tmp_path / "none.cf32", "none.cf32: cannot be read: No such file"),
        (tmp_path, "Is a directory"),
        (saved(tmp_path, "a.cf32", bytes(8)), "give --sample-rate"),
    ]:
        with pytest.raises(SettingError, match=message):
            RecordingSettings(path=path).open()


@pytest.mark.parametrize(
    ("real", "taken"),
    [("cu8", "ci8"), ("ci8", "cu8"), ("ci16", "ci8"), ("ci8", "ci16"), ("cu16", "ci16")],
)
def test_a_doubtful_integer_format_is_read_with_a_warning(tmp_path, caplog, real, taken):
    assert read_blocks(saved(tmp_path, "a", encode(SIGNAL, real)), format=taken, sample_rate_hz=1)
    assert f"is read as {taken}, but looks like {real}" in caplog.text


@pytest.mark.parametrize("datatype", ["cf32", "cf64", "ci32", "ci16", "cu16", "ci8", "cu8"])
def test_no_honest_signal_is_refused_or_doubted(tmp_path, caplog, datatype):
    noise = np.random.default_rng(0).normal(size=20_000)
    signals = [np.zeros(9999), np.full(9999, 0.3 + 0.3j), 0.5 * np.exp(0.1j * np.arange(9999))]
    signals += [(noise * level).clip(-0.99, 0.99).view(complex) for level in np.logspace(-5, 0, 16)]
    signals.append(signals[-3].round(2))
    # In 8 bits, a signal on one axis has the very bytes of a weak one in 16.
    if not datatype.endswith("8"):
        signals += [signals[-3].real + 0j, 1j * signals[-3].real]
    for number, signal in enumerate(signals):
        assert read_blocks(
            saved(tmp_path, f"{number}.{datatype}", encode(signal, datatype)), sample_rate_hz=1
        )
    assert not caplog.text


def test_no_real_capture_is_refused_or_doubted(caplog):
    paths = list(shared("captures").glob("*/*.c[fi]*"))
    assert len(paths) >= 18
    for path in paths:
        rate_hz = None if "5msps" in path.name else 1e6
        RecordingSettings(path=path, sample_rate_hz=rate_hz).open().close()
    assert not caplog.text


@pytest.mark.parametrize("damage", [np.nan, np.inf, 1e30])
def test_damaged_floats_are_not_taken_for_another_format(tmp_path, damage):
    samples = SIGNAL.copy()
    samples[:50_000] = damage
    path = saved(tmp_path, "a.cf32", samples.tobytes())
    assert len(read_samples(path, sample_rate_hz=1)) == len(SIGNAL)


def test_a_pipe_is_read_whole_and_not_used_up_by_a_check(tmp_path):
    path = piped(tmp_path / "pipe.cf32", SIGNAL.tobytes())
    RecordingSettings(path=path, sample_rate_hz=1).check()
    assert np.array_equal(read_samples(path, sample_rate_hz=1), SIGNAL)


def test_paced_blocks_come_when_their_last_sample_is_due(tmp_path, monkeypatch):
    clock = SimpleNamespace(now_s=50.0, monotonic=lambda: clock.now_s)
    clock.sleep = lambda seconds: setattr(clock, "now_s", clock.now_s + seconds)
    monkeypatch.setattr(recording, "time", clock)
    path = saved(tmp_path, "a.cf32", SIGNAL.tobytes())
    source = RecordingSettings(path=path, sample_rate_hz=RATE_HZ, paced=True).open()
    assert source.read(0.002) is None
    assert clock.now_s == pytest.approx(50.002)
    for start in range(0, 20_000, 1000):
        block = source.read(1.0)
        assert block.start_sample == start
        assert block.arrival_s == pytest.approx(50 + (start + 1000) / RATE_HZ, abs=1e-9)
        clock.sleep(0.003)
    source.close()
