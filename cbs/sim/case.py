"""One case of an experiment, with every default filled in, and its primary user."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cbs.arrays import Vector
from cbs.errors import InputError
from cbs.policy.arguments import MAX_USERS
from cbs.policy.budget import Budget
from cbs.sim.experiment import MAX_STEPS, Experiment
from cbs.sim.inputs import Curve, crossing, read_curve, read_limits_dbm

_PRIOR_MARGIN_DB = 10.0
_MAX_RUNS = 100_000


@dataclass(frozen=True)
class Primary:
    """How a primary user answers a load: the interference over its threshold, in dB."""

    width_db: float = 0.0
    """0 for an exact threshold."""
    curve: Curve | None = None
    own_loss: float = 0.0
    misheard: float = 0.0
    unheard: float = 0.0

    def loss(self, load_db: float) -> float:
        """Return the probability that a packet is lost."""
        if self.curve:
            harm = float(np.interp(load_db, *self.curve, right=1.0))
        elif self.width_db:
            harm = math.erfc(-load_db / self.width_db / math.sqrt(2)) / 2
        else:
            harm = float(load_db > 0)
        return self.own_loss + (1 - self.own_loss) * harm

    def allowed_load_db(self, protection: float) -> float:
        """Return the load at which just `protection` of the packets get through."""
        harm = 1 - protection / (1 - self.own_loss)
        if self.curve:
            return crossing(*self.curve, harm)
        return self.width_db * float(ndtri(harm)) if self.width_db else -1e-9


@dataclass(frozen=True)
class Case:
    """All that the result of a run depends on, but for its method and its number."""

    users: int
    protection: float
    horizon: int
    window: int
    steps: int
    seed: int
    samples: int | None
    topology: str
    true_range_dbm: tuple[float, float]
    pool_dbm: tuple[float, ...]
    limit_range_dbm: tuple[float, float]
    max_power_dbm: float
    link_snr_db: float
    primary: Primary
    drift_db: float
    jump_at: int | None
    jump_db: float

    def draw_limits_dbm(self, rng: np.random.Generator) -> Vector:
        """Return the true limits of one run."""
        if len(self.pool_dbm) == self.users:
            return np.array(self.pool_dbm)
        if self.pool_dbm:
            return rng.choice(self.pool_dbm, self.users, replace=self.users > len(self.pool_dbm))
        low, high = self.true_range_dbm
        if self.topology == "ring":
            # Area grows as d², and the limit as d⁴.
            return 20 * np.log10(rng.uniform(10 ** (low / 20), 10 ** (high / 20), self.users))
        return rng.uniform(low, high, self.users)


def cases(experiment: Experiment) -> list[Case]:
    """Return an experiment's cases, having read its files and checked that each can be run."""
    pool_dbm = read_limits_dbm(experiment.gains) if experiment.gains else ()
    if len(pool_dbm) > MAX_USERS and not experiment.users:
        raise InputError(
            f"{experiment.gains}: has {len(pool_dbm)} rows, and the most users is {MAX_USERS}; "
            "set users, and each run draws that many of the rows"
        )
    sizes = dict.fromkeys(experiment.users or [len(pool_dbm) or 5])
    protections = dict.fromkeys(experiment.protection)
    total = len(sizes) * len(protections) * len(experiment.methods) * experiment.runs
    if total > _MAX_RUNS:
        raise InputError(f"the experiment has {total:,} runs in all; the limit is {_MAX_RUNS:,}")
    primary = _primary(experiment)
    return [_case(experiment, n, share, pool_dbm, primary) for n in sizes for share in protections]


def _primary(experiment: Experiment) -> Primary:
    if experiment.feedback == "exact":
        return Primary()
    curve = read_curve(experiment.loss_curve) if experiment.loss_curve else None
    return Primary(
        experiment.curve_width_db,
        curve,
        experiment.own_loss,
        experiment.misheard,
        experiment.unheard,
    )


def _case(
    given: Experiment, users: int, protection: float, pool_dbm: tuple[float, ...], primary: Primary
) -> Case:
    unaided = primary.loss(-math.inf)
    if unaided >= 1 - protection - 1e-12:
        raise InputError(
            f"protection is {protection}, but the primary loses {unaided:.3g} of its packets with "
            "no interference; lower protection or own_loss"
            + (", or extend the loss_curve to lower losses" if primary.curve else "")
        )
    horizon, window = given.horizon or 20 * users, given.window or given.horizon or 100
    Budget(protection, window)
    steps = given.steps or min(max(1000, 2 * horizon), MAX_STEPS)
    if given.jump_at and given.jump_at >= steps:
        raise InputError(f"jump_at is {given.jump_at}; expected less than the {steps} steps")
    low, high = (min(pool_dbm), max(pool_dbm)) if pool_dbm else given.true_range_dbm
    return Case(
        users=users,
        protection=protection,
        horizon=horizon,
        window=window,
        steps=steps,
        seed=given.seed,
        samples=given.samples,
        topology=given.topology,
        true_range_dbm=(low, high),
        pool_dbm=pool_dbm,
        limit_range_dbm=given.limit_range_dbm or (low - _PRIOR_MARGIN_DB, high + _PRIOR_MARGIN_DB),
        max_power_dbm=given.max_power_dbm,
        link_snr_db=given.link_snr_db,
        primary=primary,
        drift_db=given.drift_db,
        jump_at=given.jump_at,
        jump_db=given.jump_db,
    )
