"""Where a recording's samples lie, whichever container holds them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hw.datatypes import Datatype
from hw.recordings.bytestream import ByteStream

GIVE_FORMAT = "give --format (in a configuration, `format`)"
GIVE_RATE = "give --sample-rate (in a configuration, `sample_rate_hz`)"


@dataclass(frozen=True, slots=True)
class Span:
    """The samples that the stream has now reached. Unless there is a gap, they join the last."""

    size_bytes: int | None
    """None for all that is left."""
    lost_samples: int = 0
    """How many samples are known to be missing just before it."""
    gap: bool = False


Spans = Callable[[Datatype, float], Iterator[Span]]
"""Given the datatype and the rate in use, passes over each header and yields the span after it."""


@dataclass(frozen=True, slots=True)
class Dataset:
    """An open stream of samples, and what its container says of them."""

    stream: ByteStream
    datatype: Datatype | str
    """Or why there is none, which the user can mend by giving one."""
    sample_rate_hz: float | None = None
    spans: Spans | None = None
    """None if there is nothing but samples from here to the end."""
    source: str = "its header"
    """What gave the datatype and the rate, for messages."""
    has_header: bool = True
    """False if they come from the file's name, which is weaker evidence."""
    gain: float = 1.0
    """What brings full scale to 1, for samples that do not fill their datatype."""
