"""Where SigMF's captures lie in their dataset, and which of them follow a gap.

A capture follows a gap if its `core:global_index` jumps, its `core:frequency` changes, its
`cbs:gap` is true, or its `core:datetime` disagrees with the number of samples before it.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

from hw.datatypes import Datatype
from hw.recordings.bytestream import ByteStream
from hw.recordings.dataset import Span

log = logging.getLogger(__name__)

_COARSEST_S = 1e-3
"""Times with fewer digits could hide a lost reply, so their rounding is not excused."""
_CLOCK_ERROR = 1e-4
_HOST_JITTER_S = 0.25
"""Allowed where the radio's own count, `core:global_index`, shows that nothing was lost."""

Table = dict[str, Any]


@dataclass(frozen=True, slots=True)
class _Stamp:
    """The time of a capture's first sample."""

    sample: int
    whole: datetime
    fraction_s: float
    resolution_s: float


def spans(
    stream: ByteStream, metadata: Table, datatype: Datatype, rate_hz: float
) -> Iterator[Span]:
    """Yield a span for each capture. The first also takes any samples before its start."""
    info, captures = metadata["global"], metadata["captures"] or [{"sample_start": 0}]
    offset, starts = info.get("offset", 0), [capture["sample_start"] for capture in captures]
    end_bytes = 2**62 if stream.left_bytes is None else stream.left_bytes
    end_bytes -= info.get("trailing_bytes", 0)
    headers_bytes = sum(capture.get("header_bytes", 0) for capture in captures)
    held = max(0, end_bytes - headers_bytes) // datatype.sample_bytes
    if (described := metadata["described_samples"] - offset) > held:
        log.warning(
            "%s: is truncated: it holds %s samples, and describes %s",
            *(stream.name, f"{held:,}", f"{described:,}"),
        )
    # The specification counts captures both from core:offset and from the start of the file.
    origin = offset if starts[0] >= offset or starts[-1] > held else 0
    edges = [0, *(max(0, start - origin) for start in starts[1:]), 2**62]
    for number, (lost, gap) in enumerate(_breaks(captures, rate_hz)):
        stream.skip(captures[number].get("header_bytes", 0))
        size_bytes = (edges[number + 1] - edges[number]) * datatype.sample_bytes
        yield Span(max(0, min(size_bytes, end_bytes - stream.position)), lost, gap)


def _breaks(captures: list[Table], rate_hz: float) -> Iterator[tuple[int, bool]]:
    """Yield for each capture how many samples are known lost before it, and whether any may be."""
    yield 0, False
    stamp, tuned_hz = _stamp(captures[0]), captures[0].get("frequency")
    for before, after in pairwise(captures):
        kept = after["sample_start"] - before["sample_start"]
        indices: list[Any] = [c.get("global_index", c["sample_start"]) for c in (before, after)]
        passed = indices[1] - indices[0]
        frequency_hz = after.get("frequency", tuned_hz)
        gap = passed != kept or after["gap"] or tuned_hz not in (None, frequency_hz)
        if (later := _stamp(after)) and stamp:
            counted = "global_index" in before and "global_index" in after
            gap = gap or _disagree(stamp, later, rate_hz, _HOST_JITTER_S if counted else 0.0)
        yield max(0, passed - kept), gap
        stamp, tuned_hz = later or (None if gap else stamp), frequency_hz


def _stamp(capture: Table) -> _Stamp | None:
    """Return a capture's time, keeping the digits beyond the microseconds that `datetime` holds."""
    text = capture.get("datetime")
    found = (
        re.fullmatch(r"([^.,]*)(?:[.,](\d{1,30}))?(.*)", text.strip())
        if isinstance(text, str)
        else None
    )
    if not found:
        return None
    try:
        whole = datetime.fromisoformat((found[1] + found[3]).upper())
    except ValueError:
        return None
    digits = found[2] or ""
    whole = whole if whole.tzinfo else whole.replace(tzinfo=UTC)
    return _Stamp(capture["sample_start"], whole, float(f"0.{digits}"), 10.0 ** -len(digits))


def _disagree(first: _Stamp, last: _Stamp, rate_hz: float, jitter_s: float) -> bool:
    """Tell whether the time between two captures is not that of the samples between them."""
    passed_s = (last.whole - first.whole).total_seconds() + last.fraction_s - first.fraction_s
    held_s = (last.sample - first.sample) / rate_hz
    rounding_s = min(max(first.resolution_s, last.resolution_s), _COARSEST_S)
    # Times are often floats of seconds since 1970, or microseconds padded with zeros.
    allowed_s = max(rounding_s, 2e-6) + 1 / rate_hz + _CLOCK_ERROR * held_s + jitter_s
    return abs(passed_s - held_s) > allowed_s
