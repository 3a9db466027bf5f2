"""A method with `track`'s belief beside it, which hears the same feedback."""

from abc import ABC, abstractmethod

import numpy as np

from cbs.arrays import Vector
from cbs.policy.method import Setup
from cbs.policy.track import Track


class Monitored(ABC):
    """The station's judgements of risk rest on that belief, so a wrong method cannot mislead them."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        self._setup, self._rng = setup, rng
        self._monitor = Track(setup, rng)

    @property
    @abstractmethod
    def gains(self) -> Vector:
        """The method's own estimate of h, per mW."""

    def interval_dbm(self, level: float) -> tuple[Vector, Vector]:
        """Return the monitor's intervals, stretched to hold the method's estimate."""
        low_dbm, high_dbm = self._monitor.interval_dbm(level)
        limits_dbm = -10 * np.log10(self.gains)
        return np.minimum(low_dbm, limits_dbm), np.maximum(high_dbm, limits_dbm)

    def harm_probability(self, power_mw: Vector) -> float:
        return self._monitor.harm_probability(power_mw)

    def learn_gap(self, power_mw: Vector, pause_chance: float) -> None:
        self._monitor.learn_gap(power_mw, pause_chance)
