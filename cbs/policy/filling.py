"""Water-filling under one constraint for each receiver, fast enough to run several times a step.

Each receiver has a water level, the inverse of its constraint's Lagrange multiplier. An SU's power
follows from its weight over Σ gain/level. The level of the receiver furthest from its target is set
anew, with the others held, until all are near theirs: coordinate ascent on the dual problem.
"""

import math

import numpy as np

from cbs.arrays import Matrix, Vector
from cbs.compiled import routine
from cbs.policy.power_limits import PowerLimits

_TOLERANCE = 0.02
"""A load this close to its target, as a share of it, is left as it is."""
_ROUNDS_PER_CONSTRAINT = 12


@routine()
def _wanted_mw(water_mw: float, noise_mw: float, fair: bool) -> float:
    """Return the power at which an SU's marginal utility is 1/water."""
    if not fair:
        return max(water_mw - noise_mw, 0.0)
    # The rate r solves r·exp(r) = water/noise. Winitzki's form of Lambert's W is within 2%.
    rough = math.log1p(water_mw / noise_mw)
    rate = rough * (1.0 - math.log1p(rough) / (2.0 + rough))
    return -water_mw * math.expm1(-rate) / rate if rate > 0 else water_mw


@routine(allocates=False)
def _fill_to(
    level: float,
    gains: Vector,
    others: Vector,
    weight: Vector,
    cap_mw: Vector,
    limits: PowerLimits,
    power_mw: Vector,
) -> float:
    """Fill `power_mw` for one receiver's level, and return its load.

    `others` holds each SU's Σ gain/level over the other receivers.
    """
    load = 0.0
    for i in range(len(gains)):
        water_mw = level * weight[i] / (gains[i] + level * others[i])
        power_mw[i] = _wanted_mw(water_mw, limits.noise_mw[i], limits.fair)
        load += gains[i] * min(power_mw[i], cap_mw[i])
    return load


@routine()
def _level(
    target: float,
    gains: Vector,
    others: Vector,
    weight: Vector,
    cap_mw: Vector,
    limits: PowerLimits,
    power_mw: Vector,
) -> float:
    """Return the level that gives one receiver its target load, and fill `power_mw` for it.

    It is inf if the other receivers already hold the load under the target.
    """
    low = high = target / float(weight.sum())
    for i in range(len(gains)):
        if cap_mw[i] > 0:
            slope = math.log1p(cap_mw[i] / limits.noise_mw[i]) * 1.05 if limits.fair else 1.0
            high = max(high, (cap_mw[i] + limits.noise_mw[i]) * slope * gains[i] / weight[i])
    if others.any():
        high *= 1e3
        if _fill_to(high, gains, others, weight, cap_mw, limits, power_mw) <= target:
            return math.inf
    while high > 1.001 * low and high < math.inf:
        level = math.sqrt(low) * math.sqrt(high)
        load = _fill_to(level, gains, others, weight, cap_mw, limits, power_mw)
        low, high = (low, level) if load > target else (level, high)
    _fill_to(high, gains, others, weight, cap_mw, limits, power_mw)
    return high


@routine()
def fill(
    gains: Matrix, targets: Vector, weight: Vector, cap_mw: Vector, limits: PowerLimits
) -> Vector:
    """Return the best powers under `gains·p <= targets`, as they are before their caps cut them.

    So an SU that wants far more than its cap stays there when the whole vector is scaled down.
    """
    receivers, users = gains.shape
    levels, others, power_mw = np.full(receivers, math.inf), np.empty(users), cap_mw.copy()
    chosen = -1
    for _ in range(_ROUNDS_PER_CONSTRAINT * min(receivers, users + 1)):
        last, worst = chosen, _TOLERANCE if chosen >= 0 else -math.inf
        for k in range(receivers):
            load = 0.0
            for i in range(users):
                load += gains[k, i] * min(power_mw[i], cap_mw[i])
            excess = load / targets[k] - 1.0
            error = abs(excess) if levels[k] < math.inf else excess
            if error > worst and k != last:
                chosen, worst = k, error
        if chosen == last:
            break
        others[:] = 0.0
        for k in range(receivers):
            if k != chosen and levels[k] < math.inf:
                for i in range(users):
                    others[i] += gains[k, i] / levels[k]
        target = targets[chosen]
        levels[chosen] = _level(target, gains[chosen], others, weight, cap_mw, limits, power_mw)
    return power_mw
