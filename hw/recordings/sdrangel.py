"""SDRangel's .sdriq files: one header of 32 bytes, and then the samples."""

import struct
import zlib

from hw.datatypes import Datatype
from hw.recordings.bytestream import ByteStream
from hw.recordings.dataset import GIVE_FORMAT, Dataset

EXTENSION = ".sdriq"
# The rate, the frequency, the time, the bits of I or of Q, a filler, and a CRC-32 of those.
_HEADER = struct.Struct("<IQQIII")
# 24 bits are stored in the low end of 32.
_LAYOUTS = {16: (Datatype("i", 16), 1.0), 24: (Datatype("i", 32), 256.0)}


def is_sdriq(head: bytes) -> bool:
    if len(head) < _HEADER.size:
        return False
    *_, bits, _, crc = _HEADER.unpack_from(head)
    return bits in _LAYOUTS and crc == zlib.crc32(head[: _HEADER.size - 4])


def open_dataset(stream: ByteStream) -> Dataset:
    """Read the header. A wrong one, such as older versions wrote, is passed over all the same."""
    if not is_sdriq(head := stream.read(_HEADER.size)):
        unknown = (
            f"its SDRangel header is damaged, or is older than the checksum; {GIVE_FORMAT} as "
            "ci16, or ci32 for a 24-bit build, and its sample rate"
        )
        return Dataset(stream, unknown)
    rate_hz, _, _, bits, _, _ = _HEADER.unpack(head)
    datatype, gain = _LAYOUTS[bits]
    return Dataset(stream, datatype, rate_hz or None, gain=gain)
