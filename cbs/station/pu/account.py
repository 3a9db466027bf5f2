"""What a receiver is protected in: its packets, or its throughput."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from cbs.feedback.events import Event
from cbs.station.pu.runs import Run
from cbs.station.reasons import Reason
from cbs.station.status import ThroughputStatus
from cbs.station.sus.timeline import Span

SHORTEST_PROBE_S = 0.03
"""Powers that do no harm stay for this long, however fast the PU is. Each change costs a round of
commands, and the channel does not move faster than this can follow."""


class Lesson(NamedTuple):
    """What feedback says of one power vector, as the ACKs and NACKs of a PU that does not adapt."""

    exposed: bool
    span: Span | None
    """None in silence, and if the powers are not known."""
    acks: int
    nacks: int
    last: Event
    """The latest event that it rests on."""

    @property
    def harmful(self) -> bool:
        """The powers are past the threshold."""
        return self.nacks > self.acks

    def after(self, earlier: "Lesson") -> "Lesson":
        """Return the sum of this and an earlier lesson about the same powers."""
        acks, nacks = self.acks + earlier.acks, self.nacks + earlier.nacks
        return Lesson(self.exposed, self.span, acks, nacks, self.last)


class Account(Protocol):
    """Turns one receiver's feedback into charges against its window, and into lessons."""

    worst: int
    """The most that any window of this run held."""
    rest_s: float
    """For how long only proven powers follow a probe that lost all its packets."""

    def take(self, run: Run, shared: bool) -> list[Lesson]:
        """Charge a run. If it is `shared`, it holds losses that may be another receiver's."""

    def end_batch(self) -> list[Lesson]:
        """Charge all that was taken, since a decision follows."""

    def absorbs(self, gap_s: float) -> bool:
        """Is a gap of this length charged by `take`, so that it calls for no hold-off?"""

    def may_wait(self) -> bool:
        """May the PU be holding back after a loss, as TCP does, if it is not heard now?"""

    def charge_unheard(self, packets: int) -> None:
        """Charge the packets that a longer gap is expected to have cost."""

    def unfit(self) -> Iterator[Reason]:
        """Yield the reasons why this receiver cannot be protected in this way."""

    def reasons(self) -> Iterator[Reason]:
        """Yield its other reasons for silence."""

    def status(self) -> ThroughputStatus | None:
        """Return the receiver's throughput, if its feedback shows that."""
