"""What every link offers the station."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, Protocol, Self

from pydantic import Field
from pydantic_core import from_json

from cbs.arrays import Samples
from cbs.settings import Settings

Kind = Literal["data", "ack", "nack", "block_ack", "other"]
Outcome = Literal["ack", "nack", "unheard"]
Detail = str | int | float | bool | None
Details = Mapping[str, Detail]


class JsonDetails(Mapping[str, Detail]):
    """Details that a decoder has already written as JSON, for a link of very many frames.

    Most are never looked into: the station drops them, and `cbs decode --json` prints their text.

    >>> JsonDetails('"retry": false, "length": 14')["length"]
    14
    """

    __slots__ = ("_parsed", "members")
    _parsed: Details

    def __init__(self, members: str) -> None:
        self.members = members

    def _values(self) -> Details:
        if not hasattr(self, "_parsed"):
            self._parsed = from_json(f"{{{self.members}}}")
        return self._parsed

    def __getitem__(self, key: str) -> Detail:
        return self._values()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values())

    def __len__(self) -> int:
        return len(self._values())

    def __repr__(self) -> str:
        return repr(self._values())


# Frames and feedback are not frozen, since that makes them four times as slow to build.
@dataclass(slots=True)
class Frame:
    """A frame that passed its checksum. Sample indices count from the start of the stream."""

    start_sample: int
    end_sample: int
    kind: Kind
    details: Details = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Transmission:
    """How one packet was sent, on a link that shows it. None is for what is not known."""

    airtime_s: float | None = None
    """This attempt's share of the time on the air."""
    rate_bps: float | None = None
    size_bytes: int | None = None
    repeat: bool = False
    """The packet had been acknowledged before, so this attempt delivered nothing new."""


@dataclass(slots=True)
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
    receiver: str = ""
    """Where the packet went, named as by `protected_receiver`; empty if the evidence does not tell."""
    transmitter: str = ""
    """Where it came from, likewise."""
    sent: Transmission | None = None


Record = Frame | Feedback


class Decoder(Protocol):
    """A streaming receiver for an unbroken run of samples, with bounded memory.

    Its results do not depend on how the samples are cut into blocks. Callers pass finite samples
    only; after a gap they flush the decoder and make a new one. One that can name what it hears and
    cannot read also has `not_understood`, a count for each format.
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
    shows_airtime: bool = False
    """Its decoder fills in `Feedback.sent`, so that the PU's throughput can be protected."""


def reserve_for(rate_hz: float, reaction_s: float, burst: int = 1) -> int:
    """Return how many more packets can be lost between one loss and the silence that it calls for.

    >>> reserve_for(25, 0.1)
    3
    """
    return math.ceil(rate_hz * reaction_s) + burst - 1


def default_window(rate_hz: float, delay_s: float, burst: int = 1) -> int:
    """Return a window for a fast link, in which the reserve takes a third of the budget.

    That is at a protection of 0.9, and with the station's default 75 ms for silence to take effect.
    """
    return 100 * math.ceil(30 * reserve_for(rate_hz, delay_s + 0.075, burst) / 100)


class LinkSettings(Settings):
    """The `[link]` table, and the keys of `cbs decode --set`."""

    receiver_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that tell one receiver from another, and so may be set in a `[[pu]]` table."""
    usual_keys: ClassVar[tuple[Mapping[str, object], ...]] = ()
    """Settings for `cbs.hints` to try on bursts that do not decode, with this link or another."""

    # `Stream` applies these two, so a link's decoder always gets its signal upright and centred.
    offset_hz: float = Field(
        0.0,
        description="The signal's frequency less the one that the radio is tuned to, such as "
        "250k. With it, the radio's DC is removed too.",
    )
    swap_iq: bool = Field(
        False,
        description="True if the source has I and Q the wrong way round. It is applied first.",
    )

    @abstractmethod
    def decoder(self, sample_rate_hz: float, first_sample: int = 0, live: bool = False) -> Decoder:
        """Return a decoder whose first sample has the index `first_sample`.

        `live` turns on the timing rules (`ack_timeout_s`), as in `cbs run`. Cheap after the first
        call, which also compiles all that `feed` will need. Raises InputError for an unusable rate.
        """

    @abstractmethod
    def traffic(self) -> Traffic:
        """Return the bounds on this link's feedback."""

    def derived_defaults(self) -> Mapping[str, object]:
        """Return the value in use for each key whose default follows from other keys."""
        return {}

    def signal_centre_hz(self) -> float:
        """Return how far above `offset_hz` the middle of the replies' spectrum lies."""
        return 0.0

    def protected_receiver(self) -> str:
        """Name the receiver whose gains are learned; empty on a link that has no addresses.

        Raises InputError if the link has addresses and the settings do not pick one.
        """
        return ""

    def protected_transmitter(self) -> str:
        """Name the sender of that receiver's packets; empty if any sender's count."""
        return ""

    def shared_by(self, receivers: Sequence[Self]) -> Self:
        """Return settings whose one decoder serves all these, which differ in `receiver_keys` alone.

        That decoder also reports the other receivers that it hears. Raises InputError if it could
        not tell these apart.
        """
        return receivers[0]
