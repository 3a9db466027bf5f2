"""`track`: learn and transmit at once, for ever. docs/method.md gives the mathematics."""

from collections.abc import Sequence
from functools import cache
from typing import Self

import numpy as np

from cbs.arrays import Vector
from cbs.learn.belief import Belief
from cbs.policy.budget import Budget
from cbs.policy.method import Radios, Setup
from cbs.policy.planner import plan


class Track(Belief):
    """The default method: one receiver's belief, which the planner can join with others."""

    probing = False

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        super().__init__(setup.users, setup.limit_range_dbm, setup.protection)
        self._rng = rng
        _compile()

    def propose(self, radios: Radios, budget: Budget) -> Vector:
        """Return the next powers in mW for this receiver alone."""
        return self.propose_jointly([self], [budget], radios, np.zeros_like(radios.cap_mw))

    def propose_jointly(
        self, methods: Sequence[Self], budgets: Sequence[Budget], radios: Radios, pinned_mw: Vector
    ) -> Vector:
        """Return the next powers in mW for several receivers."""
        return plan(methods, budgets, radios, pinned_mw, self._rng)


@cache
def _compile() -> None:
    """Run every kernel once, so that the first real step does not wait for the compiler."""
    belief, one = Belief(1, (0.0, 1.0), 0.9), np.ones(1)
    belief.learn(one, nack=False)
    belief.interval_dbm(0.9)
    belief.harm_probability(one)
    radios = Radios(one, one, one, one, one, one, "sum-rate")
    plan([belief], [Budget(0.9, 100)], radios, 0 * one, np.random.default_rng(0))
