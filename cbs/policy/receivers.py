"""The receivers that a Learner protects, and the one power vector that respects them all."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cbs.arrays import Vector
from cbs.errors import InvariantError
from cbs.policy.allocation import round_down
from cbs.policy.budget import Budget
from cbs.policy.fallbacks import FromEstimates, propose_around
from cbs.policy.method import LearnsRuns, Method, PlansJointly, Radios, WeighsGaps
from cbs.policy.presence import Presence

RETURN_SPREAD_DB = 3.0
"""How far the limits of a receiver that left may have moved when it returns."""
SPENT_PATIENCE = 10
"""The belief of a receiver that left with its budget spent is respected this many times as long."""
MOST_PINNED_HARM = 0.5
"""If the pinned powers alone are more likely than this to destroy a packet, all fall silent."""


@dataclass
class Receiver:
    """One receiver of the PU."""

    protection: float
    method: Method
    budget: Budget
    presence: Presence = field(default_factory=Presence)

    def __post_init__(self) -> None:
        method = self.method
        self.gaps = method if isinstance(method, WeighsGaps) else FromEstimates(method)
        self.planner = method if isinstance(method, PlansJointly) else None
        self._runs = method if isinstance(method, LearnsRuns) else None

    def learn(self, power_mw: Vector, nack: bool, count: int) -> None:
        """Teach the method so many like events."""
        if self._runs:
            self._runs.learn_run(power_mw, nack, count)
            return
        for _ in range(count):
            self.method.learn(power_mw, nack)

    @property
    def gains(self) -> Vector:
        """The estimate of h, per mW."""
        gains = np.array(self.method.gains)
        if not np.all((gains > 0) & (gains < np.inf)):
            raise InvariantError(f"the estimate of the gains is {gains}")
        return gains

    def interval_dbm(self, level: float) -> tuple[Vector, Vector]:
        """Return the ends of each limit's credible interval."""
        low_dbm, high_dbm = self.method.interval_dbm(level)
        if not np.all(low_dbm <= high_dbm):
            raise InvariantError(f"the limits lie between {low_dbm} and {high_dbm} dBm")
        return low_dbm, high_dbm

    def harm_probability(self, power_mw: Vector) -> float:
        """Return the probability that interference under these powers destroys a packet."""
        harm = self.gaps.harm_probability(power_mw)
        if not harm >= 0:
            raise InvariantError(f"the probability of harm is {harm}")
        return min(harm, 1.0)


def record(receivers: Sequence[Receiver], heard: Receiver, charged: bool) -> None:
    """Count one heard event of one of the receivers."""
    for other in receivers:
        other.presence.gap += other is not heard
    if heard.presence.left_out:
        heard.method.widen(RETURN_SPREAD_DB)
    heard.presence.hear(heard.budget.window)
    heard.budget.record(charged)


def next_powers(
    receivers: Sequence[Receiver], absent: set[int] | None, radios: Radios, pinned_mw: Vector
) -> Vector:
    """Return the next powers in mW. If `absent` is None, each receiver's gap tells whether it is."""
    if absent is None:
        present, permitted = _still_present(receivers)
    else:
        present = [each for k, each in enumerate(receivers) if k not in absent]
        permitted = all(each.budget.permits() for each in present)
    if permitted and np.count_nonzero(pinned_mw):
        permitted = all(each.harm_probability(pinned_mw) <= MOST_PINNED_HARM for each in present)
    if not (present and permitted):
        return np.zeros(len(pinned_mw))
    if not np.count_nonzero(radios.cap_mw):
        return pinned_mw
    first = present[0]
    if first.planner:
        methods, budgets = [each.method for each in present], [each.budget for each in present]
        power_mw = first.planner.propose_jointly(methods, budgets, radios, pinned_mw)
    else:
        power_mw = propose_around(first.method, radios, first.budget, pinned_mw)
    if not np.isfinite(power_mw).all():
        raise InvariantError(f"the method proposed {power_mw} mW")
    return round_down(power_mw, radios) + pinned_mw


def _still_present(receivers: Sequence[Receiver]) -> tuple[list[Receiver], bool]:
    """Return the receivers whose beliefs must be respected, and whether the budgets permit power.

    A spent budget is freed only by its own receiver's events, so one that has left cannot be waited
    for. But a single NACK on its return would break its window, so its belief is kept for longer.
    """
    present, permitted = [], True
    for each in receivers:
        overdue, spent = each.presence.overdue(each.budget.window), not each.budget.permits()
        if overdue < (SPENT_PATIENCE if spent else 1):
            present.append(each)
        else:
            each.presence.left_out = True
        permitted &= not spent or overdue >= 1
    return present, permitted
