"""The header that GNU Radio's ZeroMQ sinks put before the samples when `pass_tags` is on.

It has no length field, so the samples can only be found by walking over every tag's values, which
are in GNU Radio's serialised PMT format.
"""

import struct
from dataclasses import dataclass

import numpy as np

_MAGIC = b"\xf0\x5f\x01"
_HEADER = struct.Struct("<3sQQ")
_MOST_VALUES = 100_000

_SYMBOL, _UNIFORM_VECTOR = 0x02, 0x0A
# By type code: true, false, int32, double, complex, nil, uint64, int64.
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_PAIRS = (0x07, 0x09)
_SEQUENCES = (0x08, 0x0C)
# By element code: u8, s8, u16, s16, u32, s32, u64, s64, f32, f64, c32, c64. A c32 is sent as two
# floats in one 64-bit word.
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_C32 = 10
_RESTART_KEYS = [b"\x02\x00\x07" + name for name in (b"rx_time", b"rx_rate", b"rx_freq")]


@dataclass(frozen=True, slots=True)
class Header:
    size_bytes: int
    first_sample: int
    restart_sample: int | None
    """Where a radio's source last said that its stream began anew, as after an overflow.

    It tags the time, rate and frequency there, but the time only if the radio has a clock.
    """


def has_header(message: memoryview) -> bool:
    return message[: len(_MAGIC)] == _MAGIC and len(message) >= _HEADER.size


def read_header(message: memoryview) -> Header:
    """Parse the start of a message. Raises ValueError if it is not a whole header."""
    if not has_header(message):
        raise ValueError("it has no tag header")
    _, first_sample, tags = _HEADER.unpack_from(message)
    at, restart_sample, allowed = _HEADER.size, None, _MOST_VALUES
    try:
        for _ in range(tags):
            (sample,) = struct.unpack_from("<Q", message, at)
            at += 8
            if message[at : at + len(_RESTART_KEYS[0])] in _RESTART_KEYS:
                restart_sample = max(sample, restart_sample or 0)
            # Key, value and source. Counting what is still to come needs no recursion.
            pending = 3
            while pending:
                at, inner = step_over(message, at)
                pending, allowed = pending - 1 + inner, allowed - 1
                if pending > allowed:
                    raise ValueError(f"its tags hold over {_MOST_VALUES:,} values")
    except (struct.error, IndexError, OverflowError):
        raise ValueError("its tags are cut short or malformed") from None
    if at > len(message):
        raise ValueError("its tags are cut short")
    return Header(at, first_sample, restart_sample)


def step_over(message: memoryview, at: int) -> tuple[int, int]:
    """Pass one value's own bytes. Return the new position, and how many values it contains."""
    code = message[at]
    at += 1
    if code in _FIXED_BYTES:
        return at + _FIXED_BYTES[code], 0
    if code == _SYMBOL:
        return at + 2 + struct.unpack_from(">H", message, at)[0], 0
    if code in _PAIRS:
        return at, 2
    if code in _SEQUENCES:
        return at + 4, struct.unpack_from(">I", message, at)[0]
    if code == _UNIFORM_VECTOR:
        element, count, padding = struct.unpack_from(">BIB", message, at)
        at, size = at + 6 + padding, count * _ELEMENT_BYTES[element]
        return at + (2 * size if element == _C32 and _is_widened(message, at, count) else size), 0
    raise ValueError(f"a tag has the unknown type 0x{code:02X}")


def _is_widened(message: memoryview, at: int, count: int) -> bool:
    """Tell whether a c32 vector is written as doubles, as up to GNU Radio 3.8.

    Nothing in the message gives the version. But each such double equals a float exactly, and what
    follows a vector of floats does not: no type code is the first byte of a float's double.
    """
    if at + 16 * count > len(message):
        return False
    doubles = np.frombuffer(message, ">f8", 2 * count, at)
    with np.errstate(all="ignore"):
        return np.array_equal(doubles, doubles.astype(np.float32), equal_nan=True)
