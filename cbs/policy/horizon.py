"""The plan that the paper's methods and `bisect` share: probe up to a horizon, then allocate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from cbs.arrays import Vector, from_db, to_db
from cbs.learn.region import Region
from cbs.learn.saved import check_like
from cbs.policy.allocation import allocate, round_down
from cbs.policy.budget import Budget, allowed_nacks
from cbs.policy.method import Radios, Setup
from cbs.policy.staircase import LoadStaircase

B = TypeVar("B", bound=Region)

_LEAST_ACK_SHARE = 0.3
"""α_k can fall below 0. Well before that, a louder probe only harms more and teaches less."""
_WORTH_A_TRY = 2.0
"""A power is never sent if it is known to give this load or more."""
_CAUTION = 0.95
"""After the horizon, each gain is taken at this quantile."""


def paced_protection(protection: float, horizon: int, probes: int, nacks: int) -> float:
    """Return the paper's α_k, which spreads the NACKs that are left over the probes that are left.

    >>> paced_protection(0.7, horizon=100, probes=60, nacks=20)
    0.75
    """
    left = allowed_nacks(protection, horizon) - nacks
    # With none left, the hard budget has let us speak only because its window has moved on.
    return max(_LEAST_ACK_SHARE, 1 - left / (horizon - probes) if left > 0 else protection)


def lowest_powers(radios: Radios) -> Vector:
    """Return the first step at or above each radio's minimum: 0 if it has none, or is away."""
    return round_down(radios.min_mw * 10 ** (radios.step_db / 10 * (1 - 1e-6)), radios)


def only(user: np.intp, power_mw: Vector) -> Vector:
    """Return one user's power, with all others silent."""
    return np.where(np.arange(len(power_mw)) == user, power_mw, 0.0)


class HorizonMethod(ABC, Generic[B]):
    """A `Method` that learns from `horizon` probes, and then transmits by what it has learned."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        self.setup, self._rng = setup, rng
        high, low = from_db(np.negative(setup.limit_range_dbm))
        self.belief = self._prior(float(low), float(high))
        self._begin()

    @abstractmethod
    def _prior(self, low: float, high: float) -> B:
        """Return the belief that every gain lies between these."""

    @abstractmethod
    def _probe(self, radios: Radios, ack_share: float) -> Vector | None:
        """Return powers that the radios can send and that bring an ACK with this probability.

        None means that no probe would teach anything.
        """

    def _begin(self) -> None:
        self._probes = self._nacks = 0
        self._unanswered = 0
        """Proposals made since a probe was last counted."""
        self._proposed: list[float] = []
        self._staircase = LoadStaircase(self.setup.protection)
        self._cautious: Vector | None = None

    @property
    def gains(self) -> Vector:
        return self.belief.gains

    @property
    def probing(self) -> bool:
        return self._probes < self.setup.horizon

    @property
    def nacks_left(self) -> int:
        """How many more of the horizon's probes may fail. A short horizon is allowed one."""
        return max(allowed_nacks(self.setup.protection, self.setup.horizon), 1) - self._nacks

    @property
    def _cautious_gains(self) -> Vector:
        if self._cautious is None:
            self._cautious = self.belief.gain_quantiles(_CAUTION)
        return self._cautious

    def interval_dbm(self, level: float) -> tuple[Vector, Vector]:
        gains = self.gains
        most = np.maximum(self.belief.gain_quantiles((1 + level) / 2), gains)
        least = np.minimum(self.belief.gain_quantiles((1 - level) / 2), gains)
        return -to_db(most), -to_db(least)

    def propose(self, radios: Radios, budget: Budget) -> Vector:
        if not self.probing:
            return self._allocation(radios)
        setup = self.setup
        ack_share = paced_protection(setup.protection, setup.horizon, self._probes, self._nacks)
        power_mw = self._probe(radios, ack_share)
        if power_mw is None:
            power_mw = self._allocation(radios)
        self._proposed, self._unanswered = power_mw.tolist(), min(self._unanswered + 1, 3)
        return power_mw

    def _allocation(self, radios: Radios) -> Vector:
        gains, load = self._cautious_gains, 10 ** (self._staircase.level_db / 10)
        power_mw = round_down(allocate(gains, radios, load), radios)
        if not power_mw.any():
            # Shared out, the load leaves everyone below their minimum. One alone may fit.
            alone_mw = round_down(load / gains, radios)
            rates = radios.weight * np.log1p(alone_mw / radios.noise_mw)
            power_mw = only(rates.argmax(), alone_mw)
        if power_mw.any():
            return power_mw
        if self._staircase.level_db == 0:
            # Nobody is known to fit. That may rest on one stray NACK, and silence would never tell.
            lowest_mw = lowest_powers(radios)
            hopeful = lowest_mw * self.belief.cuts.floors() < _WORTH_A_TRY
            loads = np.where(hopeful & (lowest_mw > 0), gains * lowest_mw, np.inf)
            return only(loads.argmin(), lowest_mw * hopeful)
        self._staircase.idle()
        return power_mw

    def learn(self, power_mw: Vector, nack: bool) -> None:
        if not power_mw.any():
            return
        if not self.probing:
            load = max(float(self._cautious_gains @ power_mw), 1e-30)
            self._staircase.learn(min(10 * math.log10(load), 0.0), nack)
            return
        self._cautious = None
        if self.belief.observe(power_mw, nack) or self._probed_again(power_mw):
            self._probes, self._nacks = self._probes + 1, self._nacks + nack
            self._unanswered = 0

    def _probed_again(self, power_mw: Vector) -> bool:
        """Are these known powers a new probe, and not one more event of an old one?

        Caps and coarse steps make probes repeat, and the horizon must still come. A radio that
        clamps its commands shows itself by proposals that go unanswered.
        """
        return self._unanswered > (0 if power_mw.tolist() == self._proposed else 2)

    def widen(self, spread_db: float) -> None:
        if spread_db > 0:
            self.belief.widen(spread_db)
            self._begin()

    def select(self, sources: Sequence[int | None]) -> None:
        self.belief.select(sources)
        self._cautious = None
        if None in sources:
            self._begin()

    def state(self) -> dict[str, Any]:
        return {
            "belief": self.belief.state(),
            "probes": self._probes,
            "nacks": self._nacks,
            "unanswered": self._unanswered,
            "proposed_mw": list(self._proposed),
            "level_db": self._staircase.level_db,
        }

    def restore(self, state: dict[str, Any]) -> None:
        check_like(state, self.state(), "method")
        self.belief.restore(state["belief"])
        self._probes, self._nacks = state["probes"], state["nacks"]
        self._unanswered, self._proposed = state["unanswered"], list(state["proposed_mw"])
        self._staircase.level_db = state["level_db"]
        self._cautious = None
