"""How a receiver's link used its time: the airtime, the rates, and what they delivered."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple, Self

from cbs.links.base import Transmission
from cbs.station.pu.runs import Run

LEAST, MOST = 1e-12, 1e20
"""No airtime or rate that counts lies outside these."""
_NOMINAL_BITS = 8000
"""The size of a packet on a link that does not show it. Only ratios rest on it."""
RATE_STEP = 1.02
_LEAST_S, _LEAST_PACKET_SECONDS = 0.5, 25.0
_SENT = attrgetter("sent")


class Attempt(NamedTuple):
    """One transmission of a packet, with whatever its link does not show filled in."""

    airtime_s: float
    rate_bps: float
    bits: float
    rate_step: int
    """The rate on a grid of 2%, so that a table of rates stays small."""


@lru_cache(maxsize=1024)
def attempt_of(sent: Transmission | None) -> Attempt | None:
    """Return the attempt, or None if neither its airtime nor its rate is known."""
    if sent is None:
        return None
    airtime_s, rate_bps = (
        value if value and LEAST < value < MOST else 0.0
        for value in (sent.airtime_s, sent.rate_bps)
    )
    if not (airtime_s or rate_bps):
        return None
    bits = 8 * max(sent.size_bytes or 0, 0) or airtime_s * rate_bps or _NOMINAL_BITS
    rate_bps = rate_bps or bits / airtime_s
    return Attempt(airtime_s or bits / rate_bps, rate_bps, bits, step_of(rate_bps))


def step_of(rate_bps: float) -> int:
    """Return a rate's place on the grid."""
    return round(math.log(rate_bps, RATE_STEP))


@dataclass(slots=True)
class Usage:
    """Sums over a stretch of time in which the link was active. Its pauses are left out."""

    time_s: float = 0.0
    attempts: float = 0.0
    airtime_s: float = 0.0
    useful_s: float = 0.0
    """The airtime of the attempts that delivered something new."""
    useful_bits: float = 0.0
    """That airtime times its rate. Unlike `bits`, it does not depend on the packets' sizes."""
    bits: float = 0.0
    delivered: dict[int, float] = field(default_factory=dict)
    """Attempts, by the step of their rate."""
    wasted: dict[int, float] = field(default_factory=dict)
    """Likewise, those that were lost or were repeats."""

    def count(self, attempt: Attempt, times: int, delivered: bool) -> None:
        """Take like attempts."""
        airtime_s, rate_bps, bits, step = attempt
        self.attempts += times
        self.airtime_s += times * airtime_s
        table = self.delivered if delivered else self.wasted
        table[step] = table.get(step, 0.0) + times
        if delivered:
            self.useful_s += times * airtime_s
            self.useful_bits += times * airtime_s * rate_bps
            self.bits += times * bits

    def add(self, other: Self, weight: float = 1.0) -> Self:
        """Add another stretch to this one, and return it."""
        self.time_s += weight * other.time_s
        self.attempts += weight * other.attempts
        self.airtime_s += weight * other.airtime_s
        self.useful_s += weight * other.useful_s
        self.useful_bits += weight * other.useful_bits
        self.bits += weight * other.bits
        for ours, theirs in ((self.delivered, other.delivered), (self.wasted, other.wasted)):
            for step, times in theirs.items():
                ours[step] = ours.get(step, 0.0) + weight * times
        return self

    @property
    def measurable(self) -> bool:
        """It is long enough to judge by: half a second of 50 packets, or longer with fewer."""
        return self.time_s >= _LEAST_S and self.time_s * self.attempts >= _LEAST_PACKET_SECONDS

    @property
    def goodput_bps(self) -> float:
        """What a second of airtime delivers. Losses, repeats and lower rates all reduce it."""
        return self.useful_bits / self.airtime_s if self.airtime_s else 0.0

    @property
    def rate_bps(self) -> float:
        """The mean rate of what was delivered."""
        return self.useful_bits / self.useful_s if self.useful_s else 0.0

    @property
    def throughput_bps(self) -> float:
        """What a second of activity delivers."""
        return self.bits / self.time_s if self.time_s else 0.0

    @property
    def usual_rate_bps(self) -> float:
        """The median rate of what was delivered."""
        left = sum(self.delivered.values()) / 2
        for step, times in sorted(self.delivered.items()):
            if (left := left - times) <= 0:
                return RATE_STEP**step
        return 0.0

    def between(self, slowest_bps: float, fastest_bps: float) -> tuple[float, float]:
        """Return the attempts at the rates between these two: those delivered, and those wasted."""
        steps = range(step_of(slowest_bps), step_of(fastest_bps) + 1)
        return (
            sum(times for step, times in self.delivered.items() if step in steps),
            sum(times for step, times in self.wasted.items() if step in steps),
        )


class Meter:
    """Adds one receiver's runs to a Usage."""

    def __init__(self) -> None:
        self.until_s = -math.inf
        """When its last timed packet ended."""
        self._last: Attempt | None = None
        self._unshown = 0.0

    def measure(self, run: Run, pause_s: float, usage: Usage) -> None:
        """Add a run. A gap longer than `pause_s` before it is left out, and so is backlog."""
        before_s = usage.airtime_s
        for sent, like in groupby(run.events, _SENT):
            times, attempt = len(list(like)), attempt_of(sent)
            self._unshown += (1 - 0.99**times) * ((attempt is None) - self._unshown)
            # A packet of which only the reply was heard is taken to be like the one before.
            self._last = attempt or self._last
            if self._last:
                usage.count(self._last, times, run.outcome == "ack" and not (sent and sent.repeat))
        timed = run.events[0].timed
        first_s, last_s = run.events[0].likely_end_s, run.events[-1].likely_end_s
        if timed and first_s - self.until_s <= pause_s:
            usage.time_s += max(0.0, last_s - self.until_s)
        else:
            usage.time_s += max(usage.airtime_s - before_s, last_s - first_s)
        self.until_s = max(self.until_s, last_s) if timed else -math.inf

    @property
    def blind(self) -> bool:
        """Most of the recent packets showed neither their airtime nor their rate."""
        return self._unshown > (0.5 if self._last else 0.0)
