"""Where a recording's samples lie, whichever container holds them."""

from dataclasses import dataclass, field
from typing import IO

from hw.recordings.formats import Datatype


@dataclass(frozen=True, slots=True)
class Span:
    """An unbroken run of samples."""

    offset_bytes: int
    size_bytes: int | None
    """None in a pipe, whose length is not known."""
    lost_samples: int = 0
    """How many samples are known to be missing just before it."""
    gap: bool = False


@dataclass(frozen=True, slots=True)
class Dataset:
    """An open file of samples, and what its container says of them."""

    file: IO[bytes]
    datatype: Datatype
    spans: list[Span]
    sample_rate_hz: float | None = None
    warnings: list[str] = field(default_factory=list)
