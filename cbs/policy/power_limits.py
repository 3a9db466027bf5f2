"""What the search of `track` may choose from, and what those powers are worth to the SUs."""

import math
from typing import NamedTuple

from cbs.arrays import Vector
from cbs.compiled import routine
from cbs.learn.log_sum import DB
from hw.power_steps import round_down_mw

FAIR_FLOOR = 0.01
"""Nats added to each rate under proportional fairness, so that one silent SU is not worth −∞."""

routine()(round_down_mw)


class PowerLimits(NamedTuple):
    """One entry per SU."""

    cap_mw: Vector
    """0 for an SU that is away or pinned."""
    ceiling_mw: Vector
    """The cap, or less while the power is still being raised step by step."""
    pinned_mw: Vector
    """What the SU sends whatever is chosen; 0 for the others."""
    min_mw: Vector
    step_db: Vector
    max_mw: Vector
    noise_mw: Vector
    weight: Vector
    """With mean 1 over the SUs that are present, and 0 for the others."""
    fair: bool


@routine(allocates=False)
def utility(power_mw: Vector, limits: PowerLimits) -> float:
    """Return the weighted sum of rates in nats; if fair, as though each had their geometric mean."""
    total = weights = 0.0
    for i in range(len(power_mw)):
        rate = math.log1p(power_mw[i] / limits.noise_mw[i])
        total += limits.weight[i] * (math.log1p(rate / FAIR_FLOOR) if limits.fair else rate)
        weights += limits.weight[i]
    return weights * FAIR_FLOOR * math.expm1(total / weights) if limits.fair else total


@routine(allocates=False)
def sendable_mw(power_mw: float, i: int, up: bool, limits: PowerLimits) -> float:
    """Round one power down, or up if its ceiling allows, to one that the radio can send."""
    if up:
        power_mw = max(power_mw, limits.min_mw[i]) * math.exp(limits.step_db[i] * DB * (1 - 1e-6))
    power_mw = min(power_mw, limits.ceiling_mw[i])
    return round_down_mw(power_mw, limits.min_mw[i], limits.max_mw[i], limits.step_db[i])
