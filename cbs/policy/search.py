"""The search for the next powers of `track`: rate, less the price of NACKs, plus what is learned.

Means and covariances of ln h come stacked, with one for each receiver.
"""

import math
from typing import NamedTuple

import numpy as np

from cbs.arrays import Matrix, Vector
from cbs.compiled import kernel
from cbs.learn.evidence import CURVE_WIDTH
from cbs.learn.log_sum import log_load, normal_cdf, normal_pdf
from cbs.policy.filling import fill
from cbs.policy.power_limits import PowerLimits, sendable_mw, utility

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
MOST_Z = 1.5
"""Powers that a radio's steps or minimum push beyond this distance are never sent."""
PRICE = 0.67
"""The share of the usual rate that a silenced event is taken to cost."""
PAYBACK_EVENTS = 340.0
"""The events over which what is learned is expected to pay, when each is a probe and a tick."""
HALF_RATE = 3.0
"""The rate, in nats, at which it is half as sensitive to errors in dB as it is at high SNR."""
HALF_SNR = 4.0
"""The SNR that an SU must hope for to be half as worth learning as a strong one."""
HALF_VARIANCE = 0.7
"""The variance of ln h beyond which the loss from not knowing it grows only logarithmically."""


class ProbeCosts(NamedTuple):
    """What a NACK costs, and what an event is worth; one entry per receiver."""

    own_loss: Vector
    silence_per_nack: Vector
    horizon: Vector
    """Scales PAYBACK_EVENTS: knowledge that takes more events to gain also lasts for more."""
    events: Vector
    """The events that one probe collects."""
    pace: Vector
    """The ticks that one probe lasts when the SUs are few."""


@kernel()
def _net_value(
    load: float, variance: float, price: float, worth: float, own_loss: float, events: float
) -> float:
    """Return, per event, the worth of what a load teaches less the price of its NACKs."""
    spread = math.sqrt(variance + CURVE_WIDTH**2)
    z = load / spread
    if z > MOST_Z:
        return -math.inf
    lost = own_loss + (1.0 - own_loss) * normal_cdf(z)
    # One event is expected to take information·load_cov² off the variance of each ln h. Further
    # events under the same powers repeat much of what the first one said.
    information = ((1.0 - own_loss) * normal_pdf(z) / spread) ** 2 / (lost * (1.0 - lost))
    information /= 1.0 + (events - 1.0) * information * variance
    return worth * information - price * lost


@kernel()
def _loads(
    means: Matrix, covs: Matrix, power_mw: Vector, relevance: Matrix
) -> tuple[Vector, Vector, Vector, Matrix]:
    """Return each receiver's mean load, its variance, the worth of knowing it, and the SUs' shares."""
    receivers, users = means.shape
    loads, variances, worths = np.empty(receivers), np.empty(receivers), np.zeros(receivers)
    shares, load_cov = np.empty((receivers, users)), np.empty(users)
    for k in range(receivers):
        loads[k], variances[k] = log_load(means[k], covs[k], power_mw, shares[k], load_cov)
        for i in range(users):
            worths[k] += relevance[k, i] * load_cov[i] ** 2
    return loads, variances, worths, shares


@kernel()
def _best_scale(
    means: Matrix,
    covs: Matrix,
    direction_mw: Vector,
    probed: int,
    prices: Vector,
    relevance: Matrix,
    limits: PowerLimits,
    costs: ProbeCosts,
) -> tuple[float, Vector]:
    """Return the best score along one direction, and its powers."""
    receivers, users = means.shape
    base_mw, trial_mw, best_mw = np.empty(users), np.empty(users), np.zeros(users)
    for i in range(users):
        wanted_mw = max(direction_mw[i], limits.min_mw[i]) if i == probed else direction_mw[i]
        base_mw[i] = min(wanted_mw, limits.ceiling_mw[i]) + limits.pinned_mw[i]
    best = -math.inf
    if not base_mw.any():
        return best, best_mw
    loads, variances, worths, shares = _loads(means, covs, base_mw, relevance)
    pinned_share = np.zeros(receivers)
    for k in range(receivers):
        for i in range(users):
            pinned_share[k] += shares[k, i] if limits.pinned_mw[i] > 0 else 0.0
    for rung in range(SCALES):
        scale = math.inf  # The receiver nearest its threshold sets it.
        for k in range(receivers):
            aim = (LOUDEST_Z - rung * Z_STEP) * math.sqrt(variances[k] + CURVE_WIDTH**2)
            room = max(math.exp(aim - loads[k]) - pinned_share[k], 0.0)
            scale = min(scale, room / max(1.0 - pinned_share[k], 1e-9))
        for i in range(users):
            trial_mw[i] = sendable_mw(direction_mw[i] * scale, i, i == probed, limits)
        score = utility(trial_mw, limits)
        for k in range(receivers):
            ratio = 0.0
            for i in range(users):
                if base_mw[i] > 0:
                    ratio += shares[k, i] * trial_mw[i] / base_mw[i]
            load = loads[k] + math.log(ratio) if ratio > 0 else math.inf  # Silence is no candidate.
            own_loss, events = costs.own_loss[k], costs.events[k]
            score += _net_value(load, variances[k], prices[k], worths[k], own_loss, events)
        if score > best:
            best, best_mw, trial_mw = score, trial_mw, best_mw
    if best == -math.inf:
        return best, best_mw
    # Caps and rounding have bent the direction, so the winner is judged again as it is.
    loads, variances, worths, _ = _loads(means, covs, best_mw, relevance)
    best = utility(best_mw, limits)
    for k in range(receivers):
        own_loss, events = costs.own_loss[k], costs.events[k]
        best += _net_value(loads[k], variances[k], prices[k], worths[k], own_loss, events)
    return best, best_mw


@kernel()
def _gains(means: Matrix, covs: Matrix, spreads: float) -> Matrix:
    """Return the gains that lie so many standard deviations above their means."""
    gains = np.empty_like(means)
    for k in range(len(means)):
        for i in range(means.shape[1]):
            gains[k, i] = math.exp(means[k, i] + spreads * math.sqrt(covs[k, i, i]))
    return gains


@kernel()
def _free_loads(gains: Matrix, limits: PowerLimits) -> Vector:
    """Return what the pinned SUs leave of each receiver's FILL_LOAD."""
    loads = np.full(len(gains), FILL_LOAD)
    for k in range(len(gains)):
        for i in range(gains.shape[1]):
            loads[k] -= gains[k, i] * limits.pinned_mw[i]
        loads[k] = max(loads[k], LEAST_FREE_SHARE * FILL_LOAD)
    return loads


@kernel()
def _relevance(
    means: Matrix,
    covs: Matrix,
    cautious: Matrix,
    usual: float,
    limits: PowerLimits,
    costs: ProbeCosts,
) -> Matrix:
    """Return what it is worth to take a unit off the variance of each ln h."""
    receivers, users = means.shape
    present = np.count_nonzero(limits.weight)
    importance, relevance = np.empty(users), np.empty((receivers, users))
    for i in range(users):
        limit_mw = math.inf
        for k in range(receivers):
            limit_mw = min(limit_mw, math.exp(math.sqrt(covs[k, i, i]) - means[k, i]))
        snr = limit_mw / present / limits.noise_mw[i]
        importance[i] = limits.weight[i] * (1.0 if limits.fair else snr / (snr + HALF_SNR))
    greatest = importance.max()
    for i in range(users):
        tightest = cautious[:, i].max()
        for k in range(receivers):
            payback = PAYBACK_EVENTS * costs.horizon[k] * usual / (usual + HALF_RATE) / greatest
            relevance[k, i] = importance[i] * (
                0.5 * payback / (1.0 + covs[k, i, i] / HALF_VARIANCE)
            )
            # A gain matters little while another receiver holds the SU much lower.
            relevance[k, i] *= cautious[k, i] / tightest
    return relevance


@kernel()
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
    usual = utility(usual_mw, limits)
    prices = PRICE * usual * costs.silence_per_nack
    relevance = _relevance(means, covs, cautious, usual, limits, costs)
    targets = _free_loads(cautious, limits)

    best, best_mw = -math.inf, np.zeros(users)
    for row in range(-1, len(draws)):
        gains, weight, probed = cautious.copy(), limits.weight.copy(), -1
        if row >= 0:
            probed = free[int(draws[row, 0] * len(free))]
            weight[probed] *= PROBE_WEIGHT
            for k in range(receivers):
                lower = OPTIMISM * draws[row, 1] * math.sqrt(covs[k, probed, probed])
                gains[k, probed] = math.exp(means[k, probed] - lower)
        direction_mw = fill(gains, targets, weight, limits.ceiling_mw, limits)
        score, power_mw = _best_scale(
            means, covs, direction_mw, probed, prices, relevance, limits, costs
        )
        if score > best:
            best, best_mw = score, power_mw
    return best_mw
