import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hw.errors import SettingError
from tests.hw.recordings.files import RATE_HZ, exchange, piped, read_samples, saved

SIGNAL = exchange()[:4000]


def sdriq(bits):
    """As FileRecord::writeHeader in SDRangel's sdrbase/dsp/filerecord.cpp writes it."""
    head = struct.pack("<IQQII", RATE_HZ, 868_300_000, 1_700_000_000_000, bits, 0)
    parts = np.rint(SIGNAL.view("f4") * 2 ** (bits - 1)).astype("<i2" if bits == 16 else "<i4")
    return head + struct.pack("<I", zlib.crc32(head)) + parts.tobytes()


@pytest.mark.parametrize("bits", [16, 24])
def test_both_builds_are_read_at_full_scale_under_any_name(tmp_path, caplog, bits):
    for path in (saved(tmp_path, "a.bin", sdriq(bits)), piped(tmp_path / "b", sdriq(bits))):
        assert read_samples(path) == pytest.approx(SIGNAL, abs=2.0 ** (1 - bits))
    assert not caplog.text


@given(st.integers(0, 31), st.integers(1, 255))
def test_a_damaged_header_is_refused_and_can_be_overridden(tmp_path_factory, at, flip):
    raw = bytearray(sdriq(16))
    raw[at] ^= flip
    path = saved(tmp_path_factory.getbasetemp(), "damaged.sdriq", raw)
    with pytest.raises(SettingError, match="header is damaged"):
        read_samples(path)
    assert np.allclose(read_samples(path, format="ci16", sample_rate_hz=1), SIGNAL, atol=1e-4)
