"""What a report knows of a run. Its size does not grow with the run's length."""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Literal

from cbs.arrays import Vector
from cbs.report.records import BudgetLimit, OperatorAction, Start
from cbs.report.windows import Window
from cbs.station.status import Conditions, UnprotectedStatus

TRANSMITTING, OBSERVING, UNRECORDED = "transmitting", "observing", "unrecorded"
"""With the reasons for silence, these are the causes to which a run's time is put down."""
MOST_LISTED = 100


@dataclass
class CauseTime:
    """All the stretches of time with one cause."""

    count: int = 0
    total_s: float = 0.0
    longest_s: float = 0.0
    longest_at_s: float = 0.0


@dataclass
class SuSummary:
    """One SU over a run."""

    max_power_dbm: float = 0.0
    limit_dbm: tuple[float | None, float | None, float | None] = (None, None, None)
    """The last estimate, and the ends of its interval."""
    snapshots: int = 0
    on_air: int = 0
    idle: int = 0
    bound_by: str | None = None
    rate_sum: float = 0.0


@dataclass
class Curves:
    """A run over time, in equal bins. NaN is a bin with no record."""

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
    """Rows of time, power, limit and the interval's ends, from evenly spaced snapshots."""
    widths_db: Vector
    """Rows of probes, and the narrowest, median and widest interval of the SUs' limits."""


@dataclass(kw_only=True)
class Heard:
    """What the feedback of a run shows, of one receiver or of all."""

    budget: BudgetLimit | None = None
    """None if the station only observed, or if no record of the budget is left."""
    worst: Window | None = None
    sus_on: Conditions = field(default_factory=Conditions)
    sus_silent: Conditions = field(default_factory=Conditions)
    heard_in: Counter[bool] = field(default_factory=Counter)
    """Packets heard while the SUs were commanded on (True) and silent: the rates come from these."""
    jams: int = 0

    @property
    def packets(self) -> int:
        """The PU's packets heard of."""
        return self.sus_on.packets + self.sus_silent.packets

    @property
    def budget_used(self) -> float:
        """The worst window's share of the budget, or -1 if no window was counted."""
        if self.worst is None or self.budget is None:
            return -1.0
        return self.worst.charged / max(1, self.budget.allowed)


@dataclass
class ReceiverSummary(Heard):
    """One protected receiver."""

    name: str
    link: dict[str, float] = field(default_factory=dict)
    """The means of the fields of `Throughput` that are known, and the `least_share`."""


@dataclass
class Run(Heard):
    """One start of the station, with the tightest receiver's budget. Times are Unix times."""

    number: int
    first_s: float
    last_s: float
    start: Start | None = None
    ending: Literal["stopped", "stopped unconfirmed", "no stop record"] = "no stop record"
    trimmed: bool = False
    """Retention dropped its earlier records."""
    lost_records: int = 0
    clock_steps: int = 0
    unheard: int = 0
    probes: int = 0
    receivers: list[ReceiverSummary] = field(default_factory=list)
    tightest: str | None = None
    """Among several receivers, the one whose worst window used the most of its budget."""
    unprotected: list[UnprotectedStatus] = field(default_factory=list)
    time_by_cause: dict[str, CauseTime] = field(default_factory=dict)
    sus: dict[str, SuSummary] = field(default_factory=dict)
    rate_bps_per_hz: float | None = None
    """The SUs' rates together, averaged over the run."""
    actions: deque[tuple[float, OperatorAction]] = field(
        default_factory=lambda: deque(maxlen=MOST_LISTED)
    )
    curves: Curves | None = None

    def add(self, receiver: ReceiverSummary) -> None:
        """List a receiver, and count its traffic among the run's."""
        self.receivers.append(receiver)
        self.heard_in.update(receiver.heard_in)
        self.jams += receiver.jams
        for total, own in ((self.sus_on, receiver.sus_on), (self.sus_silent, receiver.sus_silent)):
            total.packets += own.packets
            total.nacks += own.nacks
            total.seconds = own.seconds

    @property
    def offline(self) -> bool:
        """Was it only a command given to a stopped station?"""
        return bool(self.start and self.start.offline)

    @property
    def observing(self) -> bool:
        """Did it only listen?"""
        return (
            bool(self.start and self.start.rules.get("observe_only"))
            or OBSERVING in self.time_by_cause
        )
