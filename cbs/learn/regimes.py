"""A belief about x = ln h that does not know how fast the channel moves.

It holds one Gaussian for each regime: the channel is still, it drifts, or it has just jumped. Each
is a filter of its own, weighted by how well it predicted the feedback, and they exchange estimates
as the regime may switch (an interacting multiple-model filter). Time runs in ticks; see
`cbs.learn.belief`.
"""

import math

import numpy as np

from cbs.arrays import Matrix, Vector
from cbs.compiled import kernel
from cbs.learn.doubt import DOUBT_PER_SPREAD, DOUBT_SPREAD, update_doubts
from cbs.learn.evidence import CURVE_WIDTH, match_moments
from cbs.learn.log_sum import DB, log_load, normal_cdf

STILL, DRIFTING, JUMPED = range(3)
FIRST_WEIGHTS = np.array([0.6, 0.399, 0.001])
"""How likely each regime is at the start."""
WANDER = np.array([0.02, 0.17, 0.1]) * DB
"""The standard deviation of each limit's random walk over one tick."""
LEAVE = np.array([2e-4, 2.5e-3, 7e-3])
"""The chance per tick that a regime ends."""
ENTER = np.array([0.73, 0.2, 0.07])
"""The chance that each regime is the next."""
JUMP = 6.0 * DB
"""The standard deviation of each limit's move in a jump."""
SHARED_MOVE = 0.025
"""The share of a move's variance that all SUs have in common, as when the PU's own link fades."""
_LEAST_WEIGHT = 1e-12


@kernel()
def merge(weights: Vector, means: Matrix, covs: Matrix) -> tuple[Vector, Matrix]:
    """Return the mean and covariance of a mixture, whose weights need not sum to 1."""
    regimes, users = means.shape
    mean, cov = np.zeros(users), np.zeros((users, users))
    total = weights.sum()
    for k in range(regimes):
        for i in range(users):
            mean[i] += weights[k] / total * means[k, i]
    for k in range(regimes):
        part = weights[k] / total
        for i in range(users):
            gap = means[k, i] - mean[i]
            for j in range(users):
                cov[i, j] += part * (covs[k, i, j] + gap * (means[k, j] - mean[j]))
    return mean, cov


@kernel()
def quantiles(weights: Vector, means: Matrix, spreads: Matrix, share: float) -> Vector:
    """Return the value that each entry of a mixture stays below with probability `share`."""
    regimes, users = means.shape
    found = np.empty(users)
    for i in range(users):
        low, high = math.inf, -math.inf
        for k in range(regimes):
            low = min(low, means[k, i] - 9 * spreads[k, i])
            high = max(high, means[k, i] + 9 * spreads[k, i])
        for _ in range(30):
            found[i], below = (low + high) / 2, 0.0
            for k in range(regimes):
                below += weights[k] * normal_cdf((found[i] - means[k, i]) / spreads[k, i])
            low, high = (found[i], high) if below < share else (low, found[i])
        if math.isnan(below):
            found[i] = math.nan
    return found


@kernel()
def harm_probability(weights: Vector, means: Matrix, covs: Matrix, power_mw: Vector) -> float:
    """Return the probability that interference under these powers destroys a packet."""
    regimes, users = means.shape
    share, load_cov, harm = np.empty(users), np.empty(users), 0.0
    for k in range(regimes):
        load, variance = log_load(means[k], covs[k], power_mw, share, load_cov)
        harm += weights[k] * normal_cdf(load / math.sqrt(variance + CURVE_WIDTH**2))
    return harm


@kernel()
def _wander(
    mean: Vector, cov: Matrix, variance: float, prior_mean: float, most_variance: float
) -> None:
    """Add a random move, which in the long run leads to N(prior_mean, most_variance) and no further."""
    keep = most_variance / (most_variance + variance)
    added = (1.0 - keep) * most_variance
    for i in range(len(mean)):
        mean[i] = prior_mean + math.sqrt(keep) * (mean[i] - prior_mean)
        for j in range(len(mean)):
            cov[i, j] = keep * cov[i, j] + added * SHARED_MOVE
        cov[i, i] += added * (1.0 - SHARED_MOVE)


@kernel()
def pass_time(
    weights: Vector,
    means: Matrix,
    covs: Matrix,
    ticks: float,
    prior_mean: float,
    most_variance: float,
) -> None:
    """Let regimes switch and limits wander, in place."""
    regimes, users = means.shape
    leaving = np.empty(regimes)
    for k in range(regimes):
        leaving[k] = -weights[k] * math.expm1(-LEAVE[k] * ticks)
    mean, cov = merge(leaving, means, covs)
    for k in range(regimes):
        if k == JUMPED:  # the last, so the others do not see this change
            _wander(mean, cov, JUMP**2, prior_mean, most_variance)
        entering = ENTER[k] * leaving.sum()
        weights[k] += entering - leaving[k]
        part = entering / weights[k]
        for i in range(users):
            gap = (1.0 - part) * (mean[i] - means[k, i])
            for j in range(users):
                covs[k, i, j] += part * (cov[i, j] - covs[k, i, j] + gap * (mean[j] - means[k, j]))
        for i in range(users):
            means[k, i] += part * (mean[i] - means[k, i])
        _wander(means[k], covs[k], WANDER[k] ** 2 * ticks, prior_mean, most_variance)


@kernel()
def observe(
    weights: Vector,
    means: Matrix,
    covs: Matrix,
    doubts: Vector,
    untested: Vector,
    power_mw: Vector,
    own_loss: float,
    acks: int,
    nacks: int,
) -> float:
    """Update in place by events under one power vector; return the chance that a NACK is unaided."""
    regimes, users = means.shape
    share, load_cov = np.empty(users), np.empty(users)
    log_evidence, own = np.empty(regimes), np.empty(regimes)
    likeliest = weights.argmax()
    for k in range(regimes):
        load, variance = log_load(means[k], covs[k], power_mw, share, load_cov)
        log_evidence[k], gamma, beta, own[k] = match_moments(load, variance, own_loss, acks, nacks)
        if k == likeliest:
            update_doubts(doubts, load, variance, share, own_loss, acks, nacks)
            for i in range(users):
                doubts[i] += DOUBT_PER_SPREAD * max(beta, 0.0) * (load_cov[i] / DOUBT_SPREAD) ** 2
                untested[i] *= max(1.0 - share[i] * (1.0 - own[k]), 0.0) ** nacks
        for i in range(users):
            means[k, i] += gamma * load_cov[i]
            for j in range(users):
                covs[k, i, j] -= beta * (load_cov[i] * load_cov[j])
    best = log_evidence.max()
    for k in range(regimes):
        weights[k] = weights[k] * math.exp(log_evidence[k] - best) + _LEAST_WEIGHT
    total, own_chance = weights.sum(), 0.0
    for k in range(regimes):
        weights[k] /= total
        own_chance += weights[k] * own[k]
    return own_chance
