"""Two-channel WAV and RF64 as SDR programs save them: I on the left, Q on the right.

The standard library's reader knows neither floats nor RF64, and trusts sizes that an interrupted
recorder never filled in.
"""

import struct
from pathlib import Path
from typing import IO

from hw.errors import SettingError
from hw.recordings.dataset import Dataset, Span
from hw.recordings.formats import Datatype

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KINDS = {
    (_PCM, 8): "u",
    (_PCM, 16): "i",
    (_PCM, 24): "i",
    (_PCM, 32): "i",
    (_FLOAT, 32): "f",
    (_FLOAT, 64): "f",
}
_LARGEST_SIZE = 0xFFFFFFFF
_MOST_CHUNKS = 1000


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def open_dataset(path: Path, file: IO[bytes]) -> Dataset:
    """Find the samples in an open WAV file."""
    if not file.seekable():
        raise SettingError(f"{path}: is WAV in a pipe; save it as a file first")
    file_bytes = file.seek(0, 2)
    chunks: dict[bytes, bytes] = {}
    offset = 12
    for _ in range(_MOST_CHUNKS):
        file.seek(offset)
        if len(header := file.read(8)) < 8:
            break
        name, size = struct.unpack("<4sI", header)
        offset += 8
        if name == b"data":
            datatype, rate_hz = _format(path, chunks.get(b"fmt ", b""))
            size, warnings = _data_size(size, chunks.get(b"ds64"), file_bytes - offset)
            return Dataset(file, datatype, [Span(offset, size)], rate_hz or None, warnings)
        chunks[name] = file.read(min(size, 40))
        offset += size + size % 2
    raise SettingError(f"{path}: is truncated or damaged: this WAV file has no data chunk")


def _format(path: Path, chunk: bytes) -> tuple[Datatype, float]:
    if len(chunk) < 16:
        raise SettingError(f"{path}: is damaged: this WAV file does not describe its samples")
    code, channels, rate_hz, _, _, bits = struct.unpack_from("<HHIIHH", chunk)
    if code == _EXTENSIBLE:
        code = int.from_bytes(chunk[24:26], "little")
    if channels != 2:
        held = "real-valued audio (one channel)" if channels == 1 else f"{channels} channels"
        raise SettingError(f"{path}: holds {held}; expected two channels, I and Q")
    if (code, bits) not in _KINDS:
        raise SettingError(
            f"{path}: has WAV encoding {code} with {bits} bits; expected PCM of 8, 16, 24 or 32 "
            "bits, or floats of 32 or 64"
        )
    return Datatype(_KINDS[code, bits], bits), float(rate_hz)


def _data_size(declared: int, ds64: bytes | None, present: int) -> tuple[int, list[str]]:
    """Return how many bytes to read, and any warning."""
    if declared == _LARGEST_SIZE and ds64:
        declared = int.from_bytes(ds64[8:16], "little")
    elif declared == _LARGEST_SIZE or present > _LARGEST_SIZE:
        # Written as a stream, or so long that the size wrapped round.
        return present, []
    if declared == 0:
        return present, ["its WAV header was never finished; reading to the end of the file"]
    if declared > present:
        return present, [f"is truncated: it holds {present:,} of {declared:,} bytes of samples"]
    return declared, []
