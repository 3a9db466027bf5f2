"""What a report knows of a run, or of the part of it within the report's period."""

from dataclasses import dataclass
from functools import cached_property

from cbs.arrays import Vector
from cbs.journal.summary.checked import Start
from cbs.journal.summary.totals import Heard, Summary


@dataclass
class Curves:
    """A run over time, in bins of about equal length. NaN is a bin with no record."""

    edges_s: Vector
    shares: dict[str, Vector]
    """For each cause, its share of each bin."""
    most_spent: Vector
    packets_per_s: Vector
    lost_per_s: Vector
    rate_bps_per_hz: Vector
    pu_throughput_bps: Vector
    pu_unaided_bps: Vector
    """These two are summed over the receivers."""
    sus: dict[str, Vector]
    """A row for each bin: the mean power while on the air, and the last limit with its interval."""


@dataclass(kw_only=True)
class Run(Summary):
    """A run's summaries, added up. Only a run that is drawn has its `start` and `curves`."""

    began_earlier: bool = False
    went_on: bool = False
    """It reaches the beginning, or the end, of the period."""
    start: Start | None = None
    curves: Curves | None = None

    @cached_property
    def heard(self) -> Heard:
        """All its receivers' traffic, with the budget and the worst window of the tightest."""
        heard = Heard()
        for receiver in self.receivers.values():
            heard.add(receiver)
        return heard

    @property
    def tightest(self) -> str | None:
        """Among several receivers, the one whose worst window used the most of its budget."""
        if len(self.receivers) < 2:
            return None
        return max(self.receivers, key=lambda name: self.receivers[name].budget_used)
