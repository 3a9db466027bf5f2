"""The planner of `track`: a belief and a budget for each receiver in, one power vector out."""

import math
from collections.abc import Sequence

import numpy as np

from cbs.arrays import Vector
from cbs.learn.belief import TICK_RATIO, Belief
from cbs.learn.log_sum import DB
from cbs.policy.audit import audit
from cbs.policy.budget import Budget
from cbs.policy.method import Radios
from cbs.policy.pacing import silence_per_nack, usable_ratio
from cbs.policy.power_limits import PowerLimits
from cbs.policy.search import ProbeCosts, choose

RAMP = 10.0
"""No SU sends more than this times the highest power at which every receiver has ACKed it."""
PROBES = 2
"""The optimistic directions that are tried at each step."""


def plan(
    beliefs: Sequence[Belief],
    budgets: Sequence[Budget],
    radios: Radios,
    pinned_mw: Vector,
    rng: np.random.Generator,
) -> Vector:
    """Return the next powers in mW. An SU with a pinned power above 0 has a cap of 0."""
    for belief in beliefs:
        belief.begin_probe()
    means, covs = map(np.array, zip(*(each.tracker.gaussian() for each in beliefs), strict=True))
    untested = np.array([belief.tracker.untested for belief in beliefs])
    costs = ProbeCosts(*np.array(list(map(_costs, beliefs, budgets))).T.copy())
    limits = _limits(beliefs, radios, pinned_mw)
    power_mw = choose(means, covs, rng.random((PROBES, 2)), limits, costs)
    power_mw = audit(means, covs, untested, power_mw, limits, costs)
    powers = power_mw.tolist()
    for belief in beliefs:
        belief.tracker.close(powers)
    return power_mw


def _costs(belief: Belief, budget: Budget) -> tuple[float, ...]:
    """Return one receiver's entries of ProbeCosts."""
    own_loss, events = belief.own_loss, belief.events_per_ask
    horizon = events * belief.crowding * math.sqrt(TICK_RATIO / usable_ratio(budget))
    silence = silence_per_nack(budget, own_loss)
    return own_loss, silence, horizon, events, belief.nack_ratio / TICK_RATIO


def _limits(beliefs: Sequence[Belief], radios: Radios, pinned_mw: Vector) -> PowerLimits:
    step = radios.step_db * DB
    proven_mw = np.minimum.reduce([belief.proven_mw for belief in beliefs])
    # Together, the first powers stay under the lowest limit that the operator thinks possible.
    first_mw = 10 ** (beliefs[0].limit_range_dbm[0] / 10) / len(step)
    # A radio's minimum, and its next step, must stay within reach.
    next_mw = np.maximum(radios.min_mw, proven_mw) * np.exp(step * (1 + 1e-6))
    ceiling_mw = np.maximum(np.maximum(RAMP * proven_mw, next_mw), first_mw)
    weight = radios.weight * (radios.cap_mw + pinned_mw > 0)
    return PowerLimits(
        cap_mw=radios.cap_mw,
        ceiling_mw=np.minimum(ceiling_mw, radios.cap_mw),
        pinned_mw=pinned_mw,
        min_mw=radios.min_mw,
        step=step,
        max_mw=radios.max_mw,
        noise_mw=radios.noise_mw,
        weight=weight * (np.count_nonzero(weight) / weight.sum()),
        fair=radios.objective == "proportional-fair",
    )
