import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hw.datatypes import Datatype

# The struct code, one sample's stored I and Q, and what they stand for.
CASES = {
    "cf32": ("f", (0.25, -3.0), 0.25 - 3j),
    "cf64": ("d", (0.25, -3.0), 0.25 - 3j),
    "ci8": ("b", (-128, 64), -1 + 0.5j),
    "ci16": ("h", (-32768, 16384), -1 + 0.5j),
    "ci32": ("i", (-(2**31), 2**30), -1 + 0.5j),
    "cu8": ("B", (127, 128), (-1 + 1j) / 256),
    "cu16": ("H", (32767, 32768), (-1 + 1j) / 65536),
    "cu32": ("I", (2**31 - 1, 2**31), (-1 + 1j) / 2**32),
}


def convert(datatype, raw):
    return datatype.convert(np.frombuffer(raw, np.uint8))


@pytest.mark.parametrize(("suffix", "order"), [("", "<"), ("_le", "<"), ("_be", ">")])
@pytest.mark.parametrize("name", CASES)
def test_each_datatype_has_its_scale_centre_and_byte_order(name, suffix, order):
    code, stored, expected = CASES[name]
    raw = struct.pack(f"{order}2{code}", *stored)
    samples = convert(Datatype.named(name + suffix), raw * 2 + raw[:-1])
    assert samples.dtype == np.complex64
    assert samples.tolist() == [expected] * 2


def test_24_bit_samples_keep_their_sign():
    assert convert(Datatype("i", 24), bytes.fromhex("000080 000040")).tolist() == [-1 + 0.5j]


def test_a_double_too_large_for_a_float_becomes_infinite_and_so_a_gap():
    assert np.isinf(convert(Datatype.named("cf64"), struct.pack("<2d", 1e300, 0))).all()


@pytest.mark.parametrize("name", ["f32", "cf16_le", "ci64", "cf32_xe", ""])
def test_other_names_are_refused(name):
    with pytest.raises(ValueError, match="expected a SigMF datatype"):
        Datatype.named(name)


@given(
    st.sampled_from(["cf32", "ci8", "cu8", "ci16", "cu16_be"]), st.binary(min_size=32, max_size=32)
)
def test_the_stored_bytes_can_be_had_back(name, raw):
    datatype = Datatype.named(name)
    assert datatype.stored(datatype.convert(np.frombuffer(raw, np.uint8))).tobytes() == raw


def test_real_values_become_i():
    raw = np.array([16384, -32768, 0], ">i2").view(np.uint8)
    assert Datatype.named("ri16_be").convert(raw).tolist() == [0.5, -1, 0]
