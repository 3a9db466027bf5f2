"""`track`: learn and transmit at once, for ever. docs/tracking.md gives the mathematics.

The belief's time runs in *ticks*. A tick is one probe when a tenth of the events may be NACKs and
there are up to six SUs. With a stricter budget or more SUs, each has fewer NACKs to learn from, so
only slower changes can be followed, and a tick is longer in proportion.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cbs.arrays import Matrix, Vector
from cbs.errors import InvariantError
from cbs.learn.log_sum import DB
from cbs.learn.saved import saved_array, saved_count, saved_number
from cbs.learn.tracker import MOST_EVENTS, Tracker
from cbs.policy.audit import audit
from cbs.policy.budget import Budget
from cbs.policy.method import Radios, Setup
from cbs.policy.pacing import silence_per_nack, usable_ratio
from cbs.policy.search import Choices, Stakes, choose

TICK_RATIO, TICK_USERS = 0.1, 6
RAMP = 10.0
"""No SU sends more than this times the highest power at which it was part of an ACK."""
PROBES = 2
"""The hopeful directions that are tried at each step."""
EVENTS_SMOOTHING = 0.1
"""The weight of the last probe in the running mean of the events that a probe collects."""


class Track:
    """The default method."""

    probing = False

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        self._setup, self._rng = setup, rng
        self._ratio = 1 - setup.protection
        self._tracker = Tracker(setup.users, setup.limit_range_dbm, self._ratio)
        self._proven_mw = np.zeros(setup.users)
        self._asks = 0
        self._events_per_ask = 1.0
        self._events_since_ask = 0
        _compile()

    @property
    def gains(self) -> Vector:
        """The median of each gain, per mW."""
        return np.exp(self._tracker.quantiles(0.5))

    def _gaussian(self) -> tuple[Vector, Matrix]:
        mean, cov = self._tracker.gaussian()
        if not math.isfinite(mean.sum() + cov.sum() + self._tracker.own_loss):
            raise InvariantError(f"the belief about ln h is not finite: its mean is {mean}")
        return mean, cov

    def interval_dbm(self, level: float) -> tuple[Vector, Vector]:
        """Return the ends of each limit's central credible interval."""
        most, least = (self._tracker.quantiles((1 + end) / 2) for end in (level, -level))
        return -most / DB, -least / DB

    def propose(self, radios: Radios, budget: Budget) -> Vector:
        """Return the next powers in mW."""
        if self._events_since_ask:
            surplus = self._events_since_ask - self._events_per_ask
            self._events_per_ask += EVENTS_SMOOTHING * surplus
        self._asks, self._events_since_ask = self._asks + 1, 0
        own_loss, events = self._tracker.own_loss, self._events_per_ask
        horizon = events * self._crowding() * math.sqrt(TICK_RATIO / usable_ratio(budget))
        silence = silence_per_nack(budget, own_loss)
        stakes = Stakes(own_loss, silence, horizon, events, pace=self._ratio / TICK_RATIO)
        draws = self._rng.random((PROBES, 2))
        (mean, cov), choices = self._gaussian(), self._choices(radios)
        power_mw = choose(mean, cov, draws, choices, stakes)
        power_mw = audit(mean, cov, self._tracker.untested, power_mw, choices, stakes)
        self._tracker.close(power_mw.tolist())
        return power_mw

    def _crowding(self) -> float:
        return max(1.0, len(self._proven_mw) / TICK_USERS)

    def _choices(self, radios: Radios) -> Choices:
        step = radios.step_db * DB
        # Together, the first powers stay under the lowest limit that the operator thinks possible.
        first_mw = 10 ** (self._setup.limit_range_dbm[0] / 10) / len(step)
        # A radio's minimum, and its next step, must stay within reach.
        next_mw = np.maximum(radios.min_mw, self._proven_mw) * np.exp(step * (1 + 1e-6))
        ceiling_mw = np.maximum(np.maximum(RAMP * self._proven_mw, next_mw), first_mw)
        weight = radios.weight * (radios.cap_mw > 0)
        return Choices(
            cap_mw=radios.cap_mw,
            ceiling_mw=np.minimum(ceiling_mw, radios.cap_mw),
            min_mw=radios.min_mw,
            step=step,
            max_mw=radios.max_mw,
            noise_mw=radios.noise_mw,
            weight=weight * (np.count_nonzero(weight) / weight.sum()),
            fair=radios.objective == "proportional-fair",
        )

    def learn(self, power_mw: Vector, nack: bool) -> None:
        """Take one heard event."""
        powers = power_mw.tolist()
        ticks = self._ratio / (TICK_RATIO * self._crowding() * self._events_per_ask)
        self._tracker.hear(powers, nack, self._asks, ticks)
        if any(powers):
            self._events_since_ask = min(self._events_since_ask + 1, MOST_EVENTS)
            if not nack:
                np.maximum(self._proven_mw, power_mw, out=self._proven_mw)

    def widen(self, spread_db: float) -> None:
        """Allow for every limit having moved by this standard deviation, and climb back gently."""
        self._tracker.widen(spread_db)
        self._proven_mw *= math.exp(-2 * spread_db * DB)

    def select(self, sources: Sequence[int | None]) -> None:
        """Change the set of users: each entry is an old index, or None for a user at the prior."""
        self._tracker.select(sources)
        self._proven_mw = np.array([0.0 if i is None else self._proven_mw[i] for i in sources])

    def state(self) -> dict[str, Any]:
        """Return all that later decisions depend on, as plain data."""
        return {
            "belief": self._tracker.state(),
            "proven_mw": self._proven_mw.tolist(),
            "asks": self._asks,
            "events_per_ask": self._events_per_ask,
            "events_since_ask": self._events_since_ask,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up such a state."""
        self._tracker.restore(state["belief"])
        shape = self._proven_mw.shape
        self._proven_mw = saved_array(state["proven_mw"], "proven_mw", shape, 0.0, 1e100)
        self._asks = saved_count(state["asks"], "asks")
        self._events_per_ask = saved_number(state["events_per_ask"], "events_per_ask", 1, 1e100)
        self._events_since_ask = saved_count(state["events_since_ask"], "events_since_ask")


def _compile() -> None:
    """Run every kernel once, so that the first real step does not wait for the compiler."""
    tracker, one = Tracker(1, (0.0, 1.0), 0.1), np.ones(1)
    tracker.hear([1.0], nack=False, ask=0, ticks=1.0)
    tracker.quantiles(0.5)
    choices = Choices(one, one, one, one, one, one, one, fair=False)
    stakes = Stakes(0.01, 1.0, 1.0, 1.0, 1.0)
    choose(*tracker.gaussian(), np.zeros((1, 2)), choices, stakes)
    audit(*tracker.gaussian(), tracker.untested, one, choices, stakes)
