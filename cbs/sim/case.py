"""One case of an experiment, with every default filled in, and its primary user."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from cbs.arrays import Matrix
from cbs.errors import InputError
from cbs.policy.arguments import MAX_RECEIVERS, MAX_USERS
from cbs.policy.budget import Budget
from cbs.sim.experiment import MAX_STEPS, Experiment
from cbs.sim.inputs import Curve, Gains, crossing, read_curve, read_gains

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
    """The limits of a gains file, one receiver after another."""
    user_names: tuple[str, ...]
    """All those in the file, from which a run may draw fewer or more."""
    receiver_names: tuple[str, ...]
    traffic: tuple[float, ...]
    """Each receiver's share of the packets."""
    find_ranges: bool
    limit_range_dbm: tuple[float, float]
    max_power_dbm: float
    link_snr_db: float
    primary: Primary
    drift_db: float
    jump_at: int | None
    jump_db: float

    @property
    def receivers(self) -> int:
        return len(self.receiver_names)

    def draw(self, rng: np.random.Generator) -> tuple[NDArray[np.int64], Matrix]:
        """Return one run's users as indices of `user_names`, and each receiver's row of limits."""
        known, chosen = len(self.user_names), np.arange(self.users)
        if self.pool_dbm:
            if known != self.users:
                chosen = rng.choice(known, self.users, replace=self.users > known)
            return chosen, np.reshape(self.pool_dbm, (self.receivers, known))[:, chosen]
        (low, high), shape = self.true_range_dbm, (self.receivers, self.users)
        if self.topology == "ring":
            # Area grows as d², and the limit as d⁴.
            return chosen, 20 * np.log10(rng.uniform(10 ** (low / 20), 10 ** (high / 20), shape))
        return chosen, rng.uniform(low, high, shape)


def cases(experiment: Experiment) -> list[Case]:
    """Return an experiment's cases, having read its files and checked that each can be run."""
    gains = _gains(experiment)
    sizes = dict.fromkeys(experiment.users or [len(gains.users) or 5])
    protections = dict.fromkeys(experiment.protection)
    total = len(sizes) * len(protections) * len(experiment.methods) * experiment.runs
    if total > _MAX_RUNS:
        raise InputError(f"the experiment has {total:,} runs in all; the limit is {_MAX_RUNS:,}")
    primary = _primary(experiment)
    return [_case(experiment, n, share, gains, primary) for n in sizes for share in protections]


def _gains(experiment: Experiment) -> Gains:
    if not experiment.gains:
        return Gains()
    gains, place = read_gains(experiment.gains), f"{experiment.gains}: has"
    if len(gains.users) > MAX_USERS and not experiment.users:
        raise InputError(
            f"{place} {len(gains.users)} users, and the most is {MAX_USERS}; set users, and each "
            "run draws that many of them"
        )
    receivers = len(gains.receivers) or 1
    if receivers > MAX_RECEIVERS:
        raise InputError(f"{place} {receivers} receivers; expected at most {MAX_RECEIVERS}")
    if experiment.receivers not in (None, receivers):
        raise InputError(
            f"receivers is {experiment.receivers}, but {experiment.gains} has {receivers}; leave "
            "it out, and name each row's receiver in a column called receiver"
        )
    return gains


def _numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{number + 1}" for number in range(count))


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


def _case(given: Experiment, users: int, protection: float, gains: Gains, primary: Primary) -> Case:
    pool_dbm = gains.limits_dbm
    receivers = gains.receivers or _numbered("pu", given.receivers or 1)
    traffic = given.traffic or (1.0,) * len(receivers)
    if len(traffic) != len(receivers):
        raise InputError(
            f"traffic has {len(traffic)} values; expected one for each receiver, {len(receivers)} in all"
        )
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
        user_names=gains.users or _numbered("su", users),
        receiver_names=receivers,
        traffic=tuple(part / sum(traffic) for part in traffic),
        find_ranges=given.find_ranges,
        limit_range_dbm=given.limit_range_dbm or (low - _PRIOR_MARGIN_DB, high + _PRIOR_MARGIN_DB),
        max_power_dbm=given.max_power_dbm,
        link_snr_db=given.link_snr_db,
        primary=primary,
        drift_db=given.drift_db,
        jump_at=given.jump_at,
        jump_db=given.jump_db,
    )
