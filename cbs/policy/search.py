"""The search for the next powers of `track`: a few directions, each at the scale that scores best."""

import math

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Matrix, Vector
from cbs.compiled import routine
from cbs.learn.evidence import CURVE_WIDTH
from cbs.policy.filling import fill
from cbs.policy.power_limits import PowerLimits, sendable_mw, utility
from cbs.policy.scoring import Loads, ProbeCosts, Terms, loads_of, score, score_near, terms_of

CAUTION = 1.4
"""Standard deviations added to each SU's gain when the load is shared out."""
OPTIMISM = 2.4
"""The most standard deviations taken off the gain of the one SU that is probed."""
PROBE_WEIGHT = 2.5
"""The probed SU's weight is multiplied by this, so that the feedback is mostly about it."""
FILL_LOAD = math.exp(-1.5 * CURVE_WIDTH)
"""The load that is shared out, before it is scaled."""
LEAST_FREE_SHARE = 0.1
"""So much of it is shared out however much the pinned SUs take."""
LOUDEST_Z, Z_STEP, SCALES = -0.5, 0.22, 15
"""Each direction is tried at these distances from the threshold, in standard deviations."""


@routine(allocates=False)
def _scale_to(z: float, k: int, held_mw: Vector, base: Loads) -> float:
    """Return the scale on the SUs that are not held that puts receiver k at this distance."""
    room = math.exp(z * math.sqrt(base.variances[k] + CURVE_WIDTH**2) - base.means[k])
    scaled_share = 1.0
    for i in range(len(held_mw)):
        if held_mw[i] > 0:
            room -= base.shares[k, i] * held_mw[i] / base.power_mw[i]
            scaled_share -= base.shares[k, i]
    return max(room, 0.0) / max(scaled_share, 1e-9)


@routine()
def _best_scale(
    direction_mw: Vector,
    held_mw: Vector,
    probed: int,
    aimed: NDArray[np.intp],
    base: Loads,
    terms: Terms,
    limits: PowerLimits,
) -> Vector:
    """Return the best powers along a direction, or zeros. SUs with a held power keep it.

    Of the `aimed` receivers, the one nearest its threshold sets each scale that is tried.
    """
    users = len(direction_mw)
    best, best_mw, trial_mw = -math.inf, np.zeros(users), np.empty(users)
    for rung in range(SCALES):
        scale = math.inf
        for k in aimed:
            scale = min(scale, _scale_to(LOUDEST_Z - rung * Z_STEP, k, held_mw, base))
        for i in range(users):
            trial_mw[i] = held_mw[i] or sendable_mw(direction_mw[i] * scale, i, i == probed, limits)
        its_score = score_near(trial_mw, base, terms, limits)
        if its_score > best:
            best, best_mw, trial_mw = its_score, trial_mw, best_mw
    return best_mw


@routine()
def _scale_each_group(
    power_mw: Vector,
    direction_mw: Vector,
    probed: int,
    base: Loads,
    terms: Terms,
    limits: PowerLimits,
) -> Vector:
    """Scale again, for one receiver at a time, only the SUs that harm it most.

    So a receiver whose budget is tight, or that is being probed, holds back its own SUs alone.
    """
    receivers, users = terms.means.shape
    group = np.full(users, -1)
    for i in range(users):
        if base.power_mw[i] > limits.pinned_mw[i]:
            group[i] = terms.means[:, i].argmax()
    for k in range(receivers):
        held_mw, own_mw, own_probed = power_mw.copy(), np.zeros(users), -1
        for i in range(users):
            if group[i] == k:
                held_mw[i], own_mw[i] = 0.0, direction_mw[i]
                own_probed = probed if i == probed else own_probed
        if own_mw.any():
            aimed = np.arange(k, k + 1)
            trial_mw = _best_scale(own_mw, held_mw, own_probed, aimed, base, terms, limits)
            if score_near(trial_mw, base, terms, limits) > score_near(
                power_mw, base, terms, limits
            ):
                power_mw = trial_mw
    return power_mw


@routine()
def _base(direction_mw: Vector, probed: int, terms: Terms, limits: PowerLimits) -> Loads:
    """Return the loads of a direction before it is scaled."""
    power_mw = np.empty(len(direction_mw))
    for i in range(len(direction_mw)):
        wanted_mw = max(direction_mw[i], limits.min_mw[i]) if i == probed else direction_mw[i]
        power_mw[i] = min(wanted_mw, limits.ceiling_mw[i]) + limits.pinned_mw[i]
    return loads_of(power_mw, terms)


@routine()
def _gains(means: Matrix, covs: Matrix, spreads: float) -> Matrix:
    """Return the gains that lie so many standard deviations above their means."""
    gains = np.empty_like(means)
    for k in range(len(means)):
        for i in range(means.shape[1]):
            gains[k, i] = math.exp(means[k, i] + spreads * math.sqrt(covs[k, i, i]))
    return gains


@routine()
def _free_loads(gains: Matrix, limits: PowerLimits) -> Vector:
    """Return what the pinned SUs leave of each receiver's FILL_LOAD."""
    loads = np.full(len(gains), FILL_LOAD)
    for k in range(len(gains)):
        for i in range(gains.shape[1]):
            loads[k] -= gains[k, i] * limits.pinned_mw[i]
        loads[k] = max(loads[k], LEAST_FREE_SHARE * FILL_LOAD)
    return loads


@routine()
def choose(
    means: Matrix, covs: Matrix, draws: Matrix, limits: PowerLimits, costs: ProbeCosts
) -> Vector:
    """Return the best powers along the cautious direction and an optimistic one per row of `draws`.

    A row holds two numbers uniform on [0, 1): which SU is probed, and how optimistically.
    """
    receivers, users = means.shape
    free = np.flatnonzero(limits.cap_mw)
    likely, cautious = _gains(means, covs, 0.0), _gains(means, covs, CAUTION)
    usual_mw = fill(likely, _free_loads(likely, limits), limits.weight, limits.cap_mw, limits)
    for i in range(users):
        usual_mw[i] = min(usual_mw[i], limits.cap_mw[i]) + limits.pinned_mw[i]
    terms = terms_of(means, covs, cautious, utility(usual_mw, limits), limits, costs)
    targets = _free_loads(cautious, limits)

    best, best_mw, best_direction_mw, best_probed = -math.inf, np.zeros(users), np.zeros(users), -1
    for row in range(-1, len(draws)):
        gains, weight, probed = cautious.copy(), limits.weight.copy(), -1
        if row >= 0:
            probed = free[int(draws[row, 0] * len(free))]
            weight[probed] *= PROBE_WEIGHT
            for k in range(receivers):
                lower = OPTIMISM * draws[row, 1] * math.sqrt(covs[k, probed, probed])
                gains[k, probed] = math.exp(means[k, probed] - lower)
        direction_mw = fill(gains, targets, weight, limits.ceiling_mw, limits)
        base, every = _base(direction_mw, probed, terms, limits), np.arange(receivers)
        power_mw = _best_scale(direction_mw, limits.pinned_mw, probed, every, base, terms, limits)
        # Caps and rounding have bent the direction, so the powers are scored again as they are.
        its_score = score(power_mw, terms, limits)
        if its_score > best:
            best, best_mw = its_score, power_mw
            best_direction_mw, best_probed = direction_mw, probed
    if receivers == 1 or not best_mw.any():
        return best_mw
    base = _base(best_direction_mw, best_probed, terms, limits)
    power_mw = _scale_each_group(best_mw, best_direction_mw, best_probed, base, terms, limits)
    return power_mw if score(power_mw, terms, limits) > best else best_mw
