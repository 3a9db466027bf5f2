"""All that `track` knows about one receiver of the PU.

Its time runs in *ticks*. A tick is one probe when a tenth of the events may be NACKs and there are
up to six SUs. With a stricter budget or more SUs, each has fewer NACKs to learn from, so only
slower changes can be followed, and a tick is longer in proportion.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cbs.arrays import Vector
from cbs.learn.log_sum import DB
from cbs.learn.posterior import MOST_EVENTS
from cbs.learn.saved import Count, Number, Saved, array
from cbs.learn.tracker import Tracker

TICK_RATIO, TICK_USERS = 0.1, 6
EVENTS_SMOOTHING = 0.1
"""The weight of the last probe in the running mean of the events that a probe collects."""


class _SavedBelief(Saved):
    belief: dict[str, Any]
    proven_mw: Annotated[Vector, array("users", low=0, high=1e100)]
    asks: Count
    events_per_ask: Number = Field(ge=1, le=1e100)
    events_since_ask: Count


class Belief:
    """The gains to one receiver, its own loss, and the powers that it has ACKed."""

    def __init__(self, users: int, limit_range_dbm: tuple[float, float], protection: float) -> None:
        self.limit_range_dbm = limit_range_dbm
        self.nack_ratio = 1 - protection
        self.tracker = Tracker(users, limit_range_dbm, self.nack_ratio)
        self.proven_mw = np.zeros(users)
        """The highest power at which each SU was part of an ACK."""
        self.events_per_ask = 1.0
        """A running mean over the probes that collected any."""
        self._asks = 0
        self._events_since_ask = 0

    @property
    def gains(self) -> Vector:
        """The median of each gain, per mW."""
        return np.exp(self.tracker.quantiles(0.5))

    @property
    def crowding(self) -> float:
        """The factor by which the number of SUs lengthens a tick."""
        return max(1.0, len(self.proven_mw) / TICK_USERS)

    def interval_dbm(self, level: float) -> tuple[Vector, Vector]:
        """Return the ends of each limit's central credible interval."""
        most, least = (self.tracker.quantiles((1 + end) / 2) for end in (level, -level))
        return -most / DB, -least / DB

    def harm_probability(self, power_mw: Vector) -> float:
        """Return the probability that interference under these powers destroys a packet."""
        return self.tracker.harm_probability(power_mw)

    def begin_probe(self) -> None:
        """Count the events from now on as those of a new probe."""
        if self._events_since_ask:
            surplus = self._events_since_ask - self.events_per_ask
            self.events_per_ask += EVENTS_SMOOTHING * surplus
        self._asks, self._events_since_ask = self._asks + 1, 0

    def _event_ticks(self) -> float:
        return self.nack_ratio / (TICK_RATIO * self.crowding * self.events_per_ask)

    def learn(self, power_mw: Vector, nack: bool) -> None:
        """Take one heard event."""
        self.learn_run(power_mw, nack, 1)

    def learn_run(self, power_mw: Vector, nack: bool, count: int) -> None:
        """Take so many like events."""
        powers, left = power_mw.tolist(), count
        while left:
            left -= self.tracker.hear(powers, nack, self._asks, self._event_ticks(), left)
        if any(powers):
            self._events_since_ask = min(self._events_since_ask + count, MOST_EVENTS)
            if not nack:
                np.maximum(self.proven_mw, power_mw, out=self.proven_mw)

    def learn_gap(self, power_mw: Vector, pause_chance: float) -> None:
        """Take a gap in the feedback, which a pause of the PU's own causes with this chance."""
        self.tracker.hear_gap(power_mw.tolist(), pause_chance, self._event_ticks())

    def widen(self, spread_db: float) -> None:
        """Allow for every limit having moved by this standard deviation, and climb back gently."""
        self.tracker.widen(spread_db)
        self.proven_mw *= math.exp(-2 * spread_db * DB)

    def select(self, sources: Sequence[int | None]) -> None:
        """Change the set of users: each entry is an old index, or None for a user at the prior."""
        self.tracker.select(sources)
        self.proven_mw = np.array([0.0 if i is None else self.proven_mw[i] for i in sources])

    def state(self) -> dict[str, Any]:
        """Return all that later decisions depend on, as plain data."""
        return {
            "belief": self.tracker.state(),
            "proven_mw": self.proven_mw.tolist(),
            "asks": self._asks,
            "events_per_ask": self.events_per_ask,
            "events_since_ask": self._events_since_ask,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up such a state. Raises ValueError if it is damaged."""
        saved = _SavedBelief.read(state, users=len(self.proven_mw))
        self.tracker.restore(saved.belief)
        self.proven_mw, self.events_per_ask = saved.proven_mw, saved.events_per_ask
        self._asks, self._events_since_ask = saved.asks, saved.events_since_ask
