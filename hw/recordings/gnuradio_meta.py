"""Files of GNU Radio's File Meta Sink: segments of samples, each described by a header.

A header is two serialised PMT dictionaries, the second of extra tags. It lies before its segment,
or, if detached, with the others in NAME.hdr.
"""

import logging
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from hw.datatypes import Datatype
from hw.errors import SettingError
from hw.gnuradio_tags import step_over
from hw.recordings.bytestream import ByteStream
from hw.recordings.dataset import GIVE_FORMAT, Dataset, Span

log = logging.getLogger(__name__)

DETACHED = ".hdr"
MAX_HEADER_BYTES = 1 << 20
_FIXED_BYTES = 149
# A dictionary, which older versions mark as a pair; its first entry, a pair; and that one's key.
_STARTS = (b"\x09\x07\x02\x00", b"\x07\x07\x02\x00")
_ENTRY = b"\x07\x02"
_TRUE = b"\x00"
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
# A tuple of two: whole seconds, and a fraction.
_TIME = struct.Struct(">5xxQxd")
# By the code of the sink's `type`. Its long is 32 bits wide.
_DATATYPES = {0: "i8", 1: "i16", 2: "i32", 3: "i32", 5: "f32", 6: "f64"}


@dataclass(frozen=True, slots=True)
class _Header:
    size_bytes: int
    """Of the segment. It stays 0 until the sink begins the next one, or stops."""
    datatype: str
    rate_hz: float
    time: tuple[int, float]
    tuning: bytes | None


def is_meta(head: bytes) -> bool:
    return head.startswith(_STARTS) and b"\x07\x02\x00\x04strt" in head[:_FIXED_BYTES]


def open_dataset(stream: ByteStream, headers: ByteStream) -> Dataset:
    """Describe the samples of `stream`. `headers` is that same stream, unless they are detached."""
    first = _read_header(headers)
    if first is None:
        raise SettingError(f"{headers.name}: is truncated or damaged: it has no whole header")
    datatype: Datatype | str
    if first.datatype.startswith("c"):
        datatype = Datatype.named(first.datatype)
    else:
        datatype = (
            f"its header says that it holds real-valued samples; if they are pairs of I and Q, "
            f"{GIVE_FORMAT} as c{first.datatype[1:]}"
        )
    return Dataset(stream, datatype, first.rate_hz, partial(_spans, stream, headers, first))


def _entries(raw: bytes) -> dict[bytes, bytes]:
    """Return each key of the dictionaries in `raw`, with the bytes that begin its value."""
    entries: dict[bytes, bytes] = {}
    view, at = memoryview(raw), 0
    while at < len(raw):
        if raw.startswith(_ENTRY, at):
            key_at, (at, _) = at + len(_ENTRY) + 2, step_over(view, at + 1)
            entries.setdefault(raw[key_at:at], raw[at : at + _TIME.size])
        at, _ = step_over(view, at)
    return entries


def _number(value: bytes) -> float:
    number: float = struct.unpack_from(_NUMBERS[value[0]], value, 1)[0]
    return number


def _read_header(headers: ByteStream) -> _Header | None:
    """Take the next header; or return None, and take nothing, if what follows is not a whole one."""
    if not is_meta(head := headers.peek(_FIXED_BYTES)):
        return None
    try:
        length = int(_number(_entries(head)[b"strt"]))
        if not _FIXED_BYTES <= length <= MAX_HEADER_BYTES or len(headers.peek(length)) < length:
            return None
        entries = _entries(headers.peek(length))
        header = _Header(
            size_bytes=max(0, int(_number(entries[b"bytes"]))),
            datatype="rc"[entries[b"cplx"][:1] == _TRUE]
            + _DATATYPES[int(_number(entries[b"type"]))],
            rate_hz=_number(entries[b"rx_rate"]),
            time=_TIME.unpack(entries[b"rx_time"]),
            tuning=entries[b"rx_freq"][:9] if b"rx_freq" in entries else None,
        )
    except (struct.error, LookupError, ValueError, OverflowError):
        return None
    headers.skip(length)
    return header


def _spans(
    stream: ByteStream, headers: ByteStream, header: _Header, datatype: Datatype, rate_hz: float
) -> Iterator[Span]:
    yield Span(header.size_bytes)
    untimed = 0
    while following := _read_header(headers):
        if following.rate_hz != header.rate_hz:
            log.warning(
                "%s: its sample rate changes from %.10g to %.10g Hz; the rest is not read",
                *(stream.name, header.rate_hz, following.rate_hz),
            )
            return
        count, lost = header.size_bytes // datatype.sample_bytes, None
        passed_s = following.time[0] - header.time[0] + following.time[1] - header.time[1]
        if not passed_s:
            # Another tag began this segment, and the sink has left the last one out of its time.
            untimed += count
        elif not _lasts(passed_s, count, header.rate_hz, rate_hz):
            # The time is the radio's own, which it sends again after an overflow.
            if not _lasts(passed_s, count + untimed, header.rate_hz, rate_hz):
                passed = passed_s * header.rate_hz
                lost = max(0, round(passed) - count - untimed) if abs(passed) < 2**48 else 0
            untimed = 0
        retuned = header.tuning not in (None, following.tuning)
        header = following
        yield Span(header.size_bytes, lost or 0, lost is not None or retuned)
    if not stream.peek(1):
        return
    if header.size_bytes and stream is headers:
        log.warning("%s: is truncated or damaged at byte %d", stream.name, stream.position)
    else:
        log.warning("%s: its last header was never finished; reading to the end", stream.name)
        yield Span(None)


def _lasts(passed_s: float, count: int, *rates_hz: float) -> bool:
    """Tell whether so many samples take this long, at the header's rate or at the user's."""
    return any(
        math.isclose(passed_s * rate_hz, count, rel_tol=1e-6, abs_tol=0.6) for rate_hz in rates_hz
    )
