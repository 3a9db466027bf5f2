"""What every link offers the station."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from cbs.arrays import Samples
from cbs.settings import Settings

Kind = Literal["data", "ack", "nack", "block_ack", "other"]
Outcome = Literal["ack", "nack", "unheard"]
Details = Mapping[str, str | int | float | bool | None]


@dataclass(frozen=True, slots=True)
class Frame:
    """A frame that passed its checksum. Sample indices count from the start of the stream."""

    start_sample: int
    end_sample: int
    kind: Kind
    details: Details = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Feedback:
    """The fate of one of the protected link's data packets."""

    start_sample: int
    """Where the evidence starts: the reply, the retransmission, or the unanswered data frame."""
    outcome: Outcome
    data_start_sample: int
    """With `data_end_sample`, the packet; or all that it can have covered, if it went unheard."""
    data_end_sample: int
    details: Details = field(default_factory=dict)
    blind: bool = False
    """An ACK of a packet whose loss we would have missed, as losses show only in the data."""


Record = Frame | Feedback


class Decoder(Protocol):
    """A streaming receiver for an unbroken run of samples, with bounded memory.

    Its results do not depend on how the samples are cut into blocks. Callers pass finite samples
    only; after a gap they flush the decoder and make a new one.
    """

    def feed(self, samples: Samples) -> list[Record]:
        """Take the next samples, and return each record as early as it can be known."""

    def flush(self) -> list[Record]:
        """End the run. A reply that would have come after the end is not taken for a NACK."""


@dataclass(frozen=True, slots=True)
class Traffic:
    """How a link's feedback arrives. The station's defaults and its reserve follow from this."""

    max_feedback_rate_hz: float
    """The most ACKs and NACKs a second."""
    feedback_delay_s: float
    """The longest time from a data packet's end until a live decoder returns its feedback."""
    window: int
    """A default window that leaves room for the reserve."""
    deaf_after_s: float
    """A default for how long no feedback may be heard."""
    burst: int = 1
    """The most events that one reply can carry."""


class LinkSettings(Settings):
    """The `[link]` table, and the keys of `cbs decode --set`."""

    @abstractmethod
    def decoder(self, sample_rate_hz: float, first_sample: int = 0, live: bool = False) -> Decoder:
        """Return a decoder whose first sample has the index `first_sample`.

        `live` turns on the timing rules (`ack_timeout_s`), as in `cbs run`. Cheap after the first
        call, which also compiles all that `feed` will need. Raises InputError for an unusable rate.
        """

    @abstractmethod
    def traffic(self) -> Traffic:
        """Return the bounds on this link's feedback."""

    def protected_receiver(self) -> str:
        """Name the receiver whose gains are learned; empty on a link that has no addresses.

        Raises InputError if the link has addresses and the settings do not pick one.
        """
        return ""
