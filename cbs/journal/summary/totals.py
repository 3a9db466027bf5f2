"""A summary of part of a run. Its size does not grow with the time that it covers.

Adding the summaries of two parts gives the summary of the whole. So a figure is the same whether it
comes from records, from minutes or from days. Adding leaves what is added as it was.
"""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

from pydantic import TypeAdapter

from cbs.journal.blocks import MalformedError, compress, decompress
from cbs.journal.summary.checked import BudgetLimit, Fault, OperatorAction
from cbs.journal.summary.time_by_cause import UNRECORDED, TimeByCause
from cbs.journal.summary.windows import Window

MOST_LISTED = 100
Ending = Literal["stopped", "stopped unconfirmed", "no stop record"]


@dataclass
class Mean:
    """The mean of a figure that snapshots give."""

    total: float = 0.0
    count: int = 0

    def add(self, total: float, count: int = 1) -> None:
        """Take in so many more values, with this sum."""
        self.total += total
        self.count += count

    @property
    def value(self) -> float | None:
        """None if there was no value."""
        return self.total / self.count if self.count else None


@dataclass
class Traffic:
    """A receiver's packets with the SUs on, or with them silent."""

    packets: int = 0
    nacks: int = 0
    """These two go by whether an SU may have overlapped the packet."""
    rate_packets: int = 0
    """The packets that its rate is worked out from: those heard while the station listened."""

    def add(self, later: "Traffic") -> None:
        """Take in more."""
        self.packets += later.packets
        self.nacks += later.nacks
        self.rate_packets += later.rate_packets


@dataclass(kw_only=True)
class Heard:
    """What the feedback shows, of one receiver or of several."""

    budget: BudgetLimit | None = None
    """None if the station only observed, or if no record of the budget is left."""
    worst: Window | None = None
    sus_on: Traffic = field(default_factory=Traffic)
    sus_silent: Traffic = field(default_factory=Traffic)
    jams: int = 0
    link: dict[str, Mean] = field(default_factory=dict)
    """The fields of `Throughput` that are known, and `throughput_on_bps`, with the SUs on."""
    least_share: float | None = None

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

    def link_mean(self, name: str) -> float | None:
        """Return the mean of one of `link`."""
        return self.link[name].value if name in self.link else None

    def take_share(self, share: float | None) -> None:
        """Take a share of its unaided throughput that the link kept."""
        if share is not None and (self.least_share is None or share < self.least_share):
            self.least_share = share

    def add(self, later: "Heard") -> None:
        """Take in more. The worst window is the first that used the most of its budget."""
        if self.budget is None or later.budget_used > self.budget_used:
            self.budget, self.worst = later.budget, later.worst
        self.sus_on.add(later.sus_on)
        self.sus_silent.add(later.sus_silent)
        self.jams += later.jams
        for name, mean in later.link.items():
            self.link.setdefault(name, Mean()).add(mean.total, mean.count)
        self.take_share(later.least_share)


@dataclass
class SuSummary:
    """One SU, from the snapshots that show it."""

    max_power_dbm: float = 0.0
    limit_dbm: tuple[float | None, float | None, float | None] = (None, None, None)
    """The last estimate, and the ends of its interval."""
    bound_by: str | None = None
    snapshots: int = 0
    on_air: int = 0
    idle: int = 0
    rate_sum: float = 0.0
    power_sum_mw: float = 0.0
    highest_power_dbm: float | None = None

    @property
    def mean_power_dbm(self) -> float | None:
        """Its mean power while it was on the air."""
        return 10 * math.log10(self.power_sum_mw / self.on_air) if self.power_sum_mw else None

    def add(self, later: "SuSummary") -> None:
        """Take in later snapshots."""
        self.max_power_dbm, self.limit_dbm = later.max_power_dbm, later.limit_dbm
        self.bound_by = later.bound_by
        self.snapshots += later.snapshots
        self.on_air += later.on_air
        self.idle += later.idle
        self.rate_sum += later.rate_sum
        self.power_sum_mw += later.power_sum_mw
        own, other = self.highest_power_dbm, later.highest_power_dbm
        if other is not None and (own is None or other > own):
            self.highest_power_dbm = other


@dataclass(kw_only=True)
class Summary:
    """The records from `first_id` to `last_id`, which are all of run `number`. Times are Unix times."""

    number: int
    first_id: int
    last_id: int
    first_s: float
    last_s: float
    offline: bool = False
    """The run was only a command given to a stopped station."""
    observing: bool = False
    trimmed: bool = False
    """Earlier records are gone with no summary, as release 0.1.0 left them."""
    ending: Ending = "no stop record"
    lost_records: int = 0
    clock_steps: int = 0
    unheard: int = 0
    probes: int = 0
    causes: TimeByCause = field(default_factory=TimeByCause)
    listened_on_s: float = 0.0
    listened_silent_s: float = 0.0
    receivers: dict[str, Heard] = field(default_factory=dict)
    unprotected: dict[str, Heard] = field(default_factory=dict)
    """The first MOST_LISTED, by their address, a space and their transmitter's."""
    sus: dict[str, SuSummary] = field(default_factory=dict)
    su_rate: Mean = field(default_factory=Mean)
    """The SUs' rates together, in bit/s/Hz."""
    widths_db: dict[int, tuple[int, float, float, float]] = field(default_factory=dict)
    """The run's probes so far, and the narrowest, median and widest interval of the SUs' limits.
    Most is learned early, so the keys are even steps in the logarithm of the probes."""
    actions: list[tuple[float, OperatorAction]] = field(default_factory=list)
    faults: list[tuple[float, Fault]] = field(default_factory=list)
    """These two hold the last MOST_LISTED."""

    @property
    def seconds(self) -> float:
        """Its length, which a clock that was set back does not shorten."""
        return self.causes.seconds

    def packets_per_s(self, heard: Heard, sus_on: bool) -> float | None:
        """Return a receiver's rate with the SUs on, or silent."""
        traffic = heard.sus_on if sus_on else heard.sus_silent
        seconds = self.listened_on_s if sus_on else self.listened_silent_s
        return traffic.rate_packets / seconds if seconds else None

    def unprotected_at(self, key: str) -> Heard:
        """Return the counts to add to for a receiver that is not protected."""
        if len(self.unprotected) < MOST_LISTED:
            self.unprotected.setdefault(key, Heard())
        return self.unprotected.get(key, Heard())

    def extend(self, later: "Summary") -> None:
        """Take in a later part of the same run."""
        if later.trimmed and not self.seconds:
            # Only the run's start was spared.
            self.first_s = self.last_s = later.first_s
        self.causes.extend(UNRECORDED, self.last_s, later.first_s)
        self.causes.add(later.causes)
        self.last_id, self.last_s, self.ending = later.last_id, later.last_s, later.ending
        self.offline |= later.offline
        self.observing |= later.observing
        self.trimmed |= later.trimmed
        self.lost_records += later.lost_records
        self.clock_steps += later.clock_steps
        self.unheard += later.unheard
        self.probes += later.probes
        self.listened_on_s += later.listened_on_s
        self.listened_silent_s += later.listened_silent_s
        for name, heard in later.receivers.items():
            self.receivers.setdefault(name, Heard()).add(heard)
        for key, heard in later.unprotected.items():
            self.unprotected_at(key).add(heard)
        for name, su in later.sus.items():
            self.sus.setdefault(name, SuSummary()).add(su)
        self.su_rate.add(later.su_rate.total, later.su_rate.count)
        for step, widths in later.widths_db.items():
            self.widths_db.setdefault(step, widths)
        self.actions = (self.actions + later.actions)[-MOST_LISTED:]
        self.faults = (self.faults + later.faults)[-MOST_LISTED:]

    def blank(self) -> "Summary":
        """Return an empty summary that begins where this one does, to be extended."""
        return Summary(
            number=self.number,
            first_id=self.first_id,
            last_id=self.first_id - 1,
            first_s=self.first_s,
            last_s=self.first_s,
        )

    def pack(self) -> bytes:
        """Return the bytes to store: compressed JSON."""
        return compress(json.dumps(_adapter().dump_python(self), separators=(",", ":")).encode())

    @staticmethod
    def unpack(frame: bytes) -> "Summary":
        """Return the summary that `pack` made these bytes of."""
        try:
            return _adapter().validate_python(json.loads(decompress(frame)))
        except ValueError as error:
            raise MalformedError(f"a summary is malformed: {error!s:.200}") from None


def by_period(summaries: Iterable[Summary], period_s: int) -> Iterator[Summary]:
    """Yield the sums of those that begin within one run and one period of UTC."""
    total = None
    for summary in summaries:
        # After the clock was set back, a new sum begins, so that each is found by its times.
        if total and (
            total.number != summary.number
            or total.first_s // period_s != summary.first_s // period_s
            or total.last_s > summary.first_s
        ):
            yield total
            total = None
        total = total or summary.blank()
        total.extend(summary)
    if total:
        yield total


@cache
def _adapter() -> TypeAdapter[Summary]:
    return TypeAdapter(Summary)
