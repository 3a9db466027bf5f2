"""The score of a power vector: the SUs' rate, less the price of NACKs, plus what is learned.

Means and covariances of ln h come stacked, with one for each receiver. A receiver's share of the
traffic cancels out of its terms: its events are rarer, but silence and knowledge last longer.
"""

import math
from typing import NamedTuple

import numpy as np

from cbs.arrays import Matrix, Vector
from cbs.compiled import routine
from cbs.learn.evidence import CURVE_WIDTH
from cbs.learn.log_sum import log_load, normal_cdf, normal_pdf
from cbs.policy.power_limits import PowerLimits, utility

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


class Terms(NamedTuple):
    """All that a score depends on besides the powers."""

    means: Matrix
    covs: Matrix
    prices: Vector
    """Of a NACK at each receiver, in nats."""
    relevance: Matrix
    """What it is worth to take a unit off the variance of each ln h."""
    costs: ProbeCosts


class Loads(NamedTuple):
    """The load L = ln(h·p) at each receiver under one power vector."""

    power_mw: Vector
    means: Vector
    variances: Vector
    worths: Vector
    """What it is worth to learn about it."""
    shares: Matrix
    """Each SU's mean share of it."""


@routine()
def terms_of(
    means: Matrix,
    covs: Matrix,
    cautious: Matrix,
    usual: float,
    limits: PowerLimits,
    costs: ProbeCosts,
) -> Terms:
    """Return the terms, given cautious gains and the utility that the believed gains allow."""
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
    return Terms(means, covs, PRICE * usual * costs.silence_per_nack, relevance, costs)


@routine()
def loads_of(power_mw: Vector, terms: Terms) -> Loads:
    """Return the loads of these powers. Their means are −∞ in silence."""
    receivers, users = terms.means.shape
    means, variances, worths = np.empty(receivers), np.empty(receivers), np.zeros(receivers)
    shares, load_cov = np.empty((receivers, users)), np.empty(users)
    for k in range(receivers):
        mean, cov = terms.means[k], terms.covs[k]
        means[k], variances[k] = log_load(mean, cov, power_mw, shares[k], load_cov)
        for i in range(users):
            worths[k] += terms.relevance[k, i] * load_cov[i] ** 2
    return Loads(power_mw, means, variances, worths, shares)


@routine()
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


@routine(allocates=False)
def score_near(power_mw: Vector, base: Loads, terms: Terms, limits: PowerLimits) -> float:
    """Return the score of powers near those of `base`, whose shares and variances are kept."""
    total, own_loss, events = utility(power_mw, limits), terms.costs.own_loss, terms.costs.events
    for k in range(len(base.means)):
        ratio = 0.0
        for i in range(len(power_mw)):
            if base.power_mw[i] > 0:
                ratio += base.shares[k, i] * power_mw[i] / base.power_mw[i]
        if not ratio > 0:
            return -math.inf  # Silence is no candidate.
        load, variance = base.means[k] + math.log(ratio), base.variances[k]
        total += _net_value(load, variance, terms.prices[k], base.worths[k], own_loss[k], events[k])
    return total


@routine()
def score(power_mw: Vector, terms: Terms, limits: PowerLimits) -> float:
    """Return the score of any powers."""
    return score_near(power_mw, loads_of(power_mw, terms), terms, limits)
