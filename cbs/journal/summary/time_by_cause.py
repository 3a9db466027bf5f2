"""A run's time, put down to its causes."""

from dataclasses import dataclass, field
from typing import NamedTuple

TRANSMITTING, OBSERVING, UNRECORDED = "transmitting", "observing", "unrecorded"
"""With the reasons for silence, these are the causes to which a run's time is put down."""


class Stretch(NamedTuple):
    """An unbroken time with one cause."""

    cause: str
    from_s: float
    seconds: float


@dataclass
class CauseTime:
    """All the stretches of time with one cause."""

    count: int = 0
    total_s: float = 0.0
    longest_s: float = 0.0
    longest_at_s: float = 0.0

    def add(self, count: int, total_s: float, longest_s: float, longest_at_s: float) -> None:
        """Take in later stretches."""
        self.count += count
        self.total_s += total_s
        if longest_s > self.longest_s:
            self.longest_s, self.longest_at_s = longest_s, longest_at_s


@dataclass
class TimeByCause:
    """The first and last stretches are kept, so that one that spans two summaries counts once."""

    totals: dict[str, CauseTime] = field(default_factory=dict)
    first: Stretch | None = None
    last: Stretch | None = None

    @property
    def seconds(self) -> float:
        """All the time."""
        return sum(taken.total_s for taken in self.totals.values())

    def extend(self, cause: str, from_s: float, until_s: float) -> None:
        """Take the next stretch, unless it took no time."""
        if (seconds := until_s - from_s) > 0:
            stretch = Stretch(cause, from_s, seconds)
            self.add(TimeByCause({cause: CauseTime(1, seconds, seconds, from_s)}, stretch, stretch))

    def add(self, later: "TimeByCause") -> None:
        """Take in the time that follows."""
        if later.first is None:
            return
        first, last = self.first or later.first, later.last
        if self.last and self.last.cause == later.first.cause:
            joined = self.last._replace(seconds=self.last.seconds + later.first.seconds)
            self.totals[joined.cause].add(-1, 0.0, joined.seconds, joined.from_s)
            first = joined if len(self.totals) == 1 else first
            last = joined if len(later.totals) == 1 else last
        self.first, self.last = first, last
        for cause, taken in later.totals.items():
            own = self.totals.setdefault(cause, CauseTime())
            own.add(taken.count, taken.total_s, taken.longest_s, taken.longest_at_s)
