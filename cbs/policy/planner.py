"""The planner of `track`: a belief and a budget for each receiver in, one power vector out."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cbs.arrays import Matrix, Vector
from cbs.compiled import kernel
from cbs.learn.belief import TICK_RATIO, Belief
from cbs.learn.log_sum import DB
from cbs.policy.allocation import round_down
from cbs.policy.audit import audit
from cbs.policy.budget import Budget
from cbs.policy.method import Radios
from cbs.policy.pacing import silence_per_nack, usable_ratio
from cbs.policy.power_limits import PowerLimits
from cbs.policy.scoring import ProbeCosts
from cbs.policy.search import choose

RAMP = 10.0
"""No SU sends more than this times the highest power at which every receiver has ACKed it."""
PROBES = 2
"""The optimistic directions that are tried at each step."""
SHARED_PAYBACK = 0.5
"""Knowledge of each of K receivers is worth K to this power less. If each were probed as boldly as
a lone one, some budget would nearly always be spent at the start."""


def plan(
    beliefs: Sequence[Belief],
    budgets: Sequence[Budget],
    radios: Radios,
    pinned_mw: Vector,
    rng: np.random.Generator,
) -> Vector:
    """Return the next powers in mW. An SU with a pinned power above 0 has a cap of 0."""
    binding = min(len(beliefs), len(pinned_mw))
    rows = [_row(belief, budget, binding) for belief, budget in zip(beliefs, budgets, strict=True)]
    weight = radios.weight * (radios.cap_mw + pinned_mw > 0)
    weight *= np.count_nonzero(weight) / np.add.reduce(weight)
    # Together, the first powers stay under the lowest limit that the operator thinks possible.
    first_mw = 10 ** (beliefs[0].limit_range_dbm[0] / 10) / len(weight)
    means, covs, untested, proven_mw, costs = map(np.array, zip(*rows, strict=True))
    power_mw = _powers(
        means,
        covs,
        untested,
        proven_mw,
        costs,
        rng.random((PROBES, 2)),
        (radios.cap_mw, pinned_mw, radios.min_mw, radios.step_db, radios.max_mw, radios.noise_mw),
        weight,
        first_mw,
        radios.objective == "proportional-fair",
    )
    # These must be the very numbers that are sent, and compiled code may differ in the last bit.
    powers = (round_down(power_mw, radios) + pinned_mw).tolist()
    for belief in beliefs:
        belief.tracker.close(powers)
    return power_mw


def _row(belief: Belief, budget: Budget, binding: int) -> tuple[ArrayLike, ...]:
    """Begin a probe, and return one receiver's row of the first five arguments of `_powers`.

    `binding` is the number of receivers that can hold an SU back at once.
    """
    belief.begin_probe()
    posterior, events = belief.tracker.posterior(), belief.events_per_ask
    horizon = events * belief.crowding * math.sqrt(TICK_RATIO / usable_ratio(budget))
    horizon /= binding**SHARED_PAYBACK
    silence = silence_per_nack(budget, posterior.own_loss)
    costs = posterior.own_loss, silence, horizon, events, belief.nack_ratio / TICK_RATIO
    return *posterior.gaussian(), posterior.untested, belief.proven_mw, costs


@kernel()
def _powers(
    means: Matrix,
    covs: Matrix,
    untested: Matrix,
    proven_mw: Matrix,
    cost_rows: Matrix,
    draws: Matrix,
    radios: tuple[Vector, ...],
    weight: Vector,
    first_mw: float,
    fair: bool,
) -> Vector:
    """Search and audit. Named tuples are built in here, since they are slow to pass from Python."""
    cap_mw, pinned_mw, min_mw, step_db, max_mw, noise_mw = radios
    ceiling_mw = np.empty(len(cap_mw))
    for i in range(len(cap_mw)):
        acked_mw = proven_mw[:, i].min()
        # A radio's minimum, and its next step, must stay within reach.
        next_mw = max(min_mw[i], acked_mw) * math.exp(step_db[i] * DB * (1 + 1e-6))
        ceiling_mw[i] = min(max(RAMP * acked_mw, next_mw, first_mw), cap_mw[i])
    limits = PowerLimits(
        cap_mw, ceiling_mw, pinned_mw, min_mw, step_db, max_mw, noise_mw, weight, fair
    )
    own_loss, silence, horizon, events, pace = cost_rows.T
    costs = ProbeCosts(own_loss, silence, horizon, events, pace)
    return audit(means, covs, untested, choose(means, covs, draws, limits, costs), limits, costs)
