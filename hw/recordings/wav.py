"""Two-channel WAV and RF64 as SDR programs save them: I on the left, Q on the right.

The standard library's reader knows neither floats nor RF64, stops at the first data chunk, and
trusts sizes that an interrupted recorder never filled in.
"""

import logging
import re
import struct
from collections.abc import Iterator
from functools import partial

from hw.datatypes import Datatype
from hw.errors import SettingError
from hw.recordings.bytestream import ByteStream
from hw.recordings.dataset import GIVE_FORMAT, Dataset, Span

log = logging.getLogger(__name__)

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KINDS = {
    (_PCM, 8): "u",
    (_PCM, 16): "i",
    (_PCM, 24): "i",
    (_PCM, 32): "i",
    (_FLOAT, 32): "f",
    (_FLOAT, 64): "f",
}
_CHUNK = struct.Struct("<4sI")
_FORMAT_BYTES = 26
_LARGEST_SIZE = 0xFFFFFFFF
_MOST_CHUNKS = 1000
"""Before the first samples. Any number may follow."""
_LARGEST_NOTE_BYTES = 1 << 24
"""What follows samples, and seems to be a longer chunk of something else, is more samples."""


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def open_dataset(stream: ByteStream) -> Dataset:
    """Read a WAV file up to its first samples."""
    form, size_bytes = _read_header(stream)
    if len(form) < 16:
        raise SettingError(
            f"{stream.name}: is damaged: this WAV file does not describe its samples"
        )
    code, channels, rate_hz, _, _, bits = struct.unpack_from("<HHIIHH", form)
    if code == _EXTENSIBLE:
        code = int.from_bytes(form[24:26], "little")
    if channels not in (1, 2):
        raise SettingError(f"{stream.name}: holds {channels} channels; expected two, I and Q")
    datatype: Datatype | str
    if channels == 1:
        datatype = "holds real-valued audio (one channel); expected two channels, I and Q"
    elif (code, bits) in _KINDS:
        datatype = Datatype(_KINDS[code, bits], bits)
    else:
        datatype = (
            f"has WAV encoding {code} with {bits} bits; expected PCM of 8, 16, 24 or 32 bits, or "
            f"floats of 32 or 64. If the header is wrong, {GIVE_FORMAT}"
        )
    return Dataset(stream, datatype, rate_hz or None, partial(_spans, stream, form, size_bytes))


def _read_header(stream: ByteStream) -> tuple[bytes, int | None]:
    """Return the format chunk, and the size of the first data chunk if that is known."""
    stream.skip(12)
    chunks: dict[bytes, bytes] = {}
    for _ in range(_MOST_CHUNKS):
        if len(header := stream.read(_CHUNK.size)) < _CHUNK.size:
            break
        name, size = _CHUNK.unpack(header)
        if name == b"data":
            form = chunks.get(b"fmt ", b"")
            if size != _LARGEST_SIZE:
                return form, size
            # RF64 has the true size elsewhere. A file that was written as a stream has none.
            return form, int.from_bytes(chunks.get(b"ds64", b"")[8:16], "little") or None
        chunks[name] = stream.peek(min(size, _FORMAT_BYTES))
        stream.skip(size + size % 2)
    raise SettingError(f"{stream.name}: is truncated or damaged: this WAV file has no data chunk")


def _spans(stream: ByteStream, form: bytes, size_bytes: int | None, *_: object) -> Iterator[Span]:
    yield Span(size_bytes)
    after_samples = True
    while head := stream.peek(12):
        if is_wav(head):
            # Files that were joined end to end.
            other_form, size_bytes = _read_header(stream)
            if other_form != form:
                log.warning("%s: goes on as another kind of WAV, which is not read", stream.name)
                return
            after_samples = True
            yield Span(size_bytes, gap=True)
        elif chunk := _chunk(head, stream.left_bytes):
            name, size = chunk
            stream.skip(_CHUNK.size)
            if after_samples := name == b"data":
                yield Span(size)
            else:
                stream.skip(size + size % 2)
        else:
            if after_samples:
                log.warning(
                    "%s: is longer than its WAV header says, as if that was never finished; "
                    "reading to the end of the file",
                    stream.name,
                )
                yield Span(None)
            elif head.strip(b"\0"):
                log.warning("%s: is truncated or damaged at byte %d", stream.name, stream.position)
            return


def _chunk(head: bytes, left_bytes: int | None) -> tuple[bytes, int] | None:
    """Return the name and size of the chunk that begins here, or None if these look like samples."""
    if len(head) < _CHUNK.size:
        return None
    name, size = _CHUNK.unpack_from(head)
    fits = size <= min(_LARGEST_NOTE_BYTES, _LARGEST_SIZE if left_bytes is None else left_bytes)
    return (
        (name, size) if name == b"data" or (fits and re.fullmatch(rb"\w[\w ]{3}", name)) else None
    )
