"""The search for the next powers of `track`: rate, less the price of NACKs, plus what is learned."""

import math
from typing import NamedTuple

import numpy as np

from cbs.arrays import Matrix, Vector
from cbs.compiled import kernel
from cbs.learn.evidence import CURVE_WIDTH
from cbs.learn.log_sum import log_load, normal_cdf, normal_pdf

CAUTION = 1.4
"""Standard deviations added to each SU's gain when the load is shared out."""
HOPE = 2.4
"""The most standard deviations taken off the gain of the one SU that is probed."""
PROBE_WEIGHT = 2.5
"""The probed SU's weight is multiplied by this, so that the feedback is mostly about it."""
FILL_LOAD = math.exp(-1.5 * CURVE_WIDTH)
"""The load that is shared out, before it is scaled."""
LOUDEST_Z, Z_STEP, SCALES = -0.5, 0.22, 15
"""Each direction is tried at these distances from the threshold, in standard deviations."""
RECKLESS_Z = 1.5
"""Powers that a radio's steps or minimum push beyond this distance are never sent."""
PRICE = 0.67
"""The share of the usual rate that a silenced event is taken to cost."""
CURIOSITY = 340.0
"""The events over which what is learned is expected to pay, when each is a probe and a tick."""
HALF_RATE = 3.0
"""The rate, in nats, at which it is half as sensitive to errors in dB as it is at high SNR."""
HALF_SNR = 4.0
"""The SNR that an SU must hope for to be half as worth learning as a strong one."""
HALF_VARIANCE = 0.7
"""The variance of ln h beyond which the loss from not knowing it grows only logarithmically."""
FAIR_FLOOR = 0.01
"""Nats added to each rate under proportional fairness, so that one silent SU is not worth −∞."""


class Choices(NamedTuple):
    """What the search may choose from; one entry per SU."""

    cap_mw: Vector
    ceiling_mw: Vector
    """The cap, or less while the power is still being raised step by step."""
    min_mw: Vector
    step: Vector
    """The power step as a natural logarithm, or 0."""
    max_mw: Vector
    noise_mw: Vector
    weight: Vector
    """With mean 1 over the SUs that are present, and 0 for the others."""
    fair: bool


class Stakes(NamedTuple):
    """What a NACK costs, and what an event is worth."""

    own_loss: float
    silence_per_nack: float
    horizon: float
    """Scales CURIOSITY: knowledge that takes more events to gain also lasts for more."""
    events: float
    """The events that one probe collects."""
    pace: float
    """The ticks that one probe lasts when the SUs are few."""


@kernel()
def _utility(power_mw: Vector, choices: Choices) -> float:
    """Return the weighted sum of rates in nats; if fair, as though each had their geometric mean."""
    total = weights = 0.0
    for i in range(len(power_mw)):
        rate = math.log1p(power_mw[i] / choices.noise_mw[i])
        total += choices.weight[i] * (math.log1p(rate / FAIR_FLOOR) if choices.fair else rate)
        weights += choices.weight[i]
    return weights * FAIR_FLOOR * math.expm1(total / weights) if choices.fair else total


@kernel()
def _wanted_mw(water_mw: float, noise_mw: float, fair: bool) -> float:
    """Return the power at which an SU's marginal utility is 1/water."""
    if not fair:
        return max(water_mw - noise_mw, 0.0)
    # The rate r solves r·exp(r) = water/noise. Winitzki's form of Lambert's W is within 2%.
    rough = math.log1p(water_mw / noise_mw)
    rate = rough * (1.0 - math.log1p(rough) / (2.0 + rough))
    return -water_mw * math.expm1(-rate) / rate if rate > 0 else water_mw


@kernel()
def fill(gains: Vector, weight: Vector, cap_mw: Vector, choices: Choices) -> Vector:
    """Share FILL_LOAD as `allocate` would, and return the powers before their caps cut them.

    So an SU that wants far more than its cap stays there when the whole vector is scaled down.
    """
    users = len(gains)
    low = high = FILL_LOAD / weight.sum()
    for i in range(users):
        if cap_mw[i] > 0:
            slope = math.log1p(cap_mw[i] / choices.noise_mw[i]) * 1.05 if choices.fair else 1.0
            high = max(high, (cap_mw[i] + choices.noise_mw[i]) * slope * gains[i] / weight[i])
    while high > 1.001 * low and high < math.inf:
        level, load = math.sqrt(low) * math.sqrt(high), 0.0
        for i in range(users):
            wanted_mw = _wanted_mw(level * weight[i] / gains[i], choices.noise_mw[i], choices.fair)
            load += gains[i] * min(wanted_mw, cap_mw[i])
        low, high = (low, level) if load > FILL_LOAD else (level, high)
    power_mw = np.empty(users)
    for i in range(users):
        power_mw[i] = _wanted_mw(high * weight[i] / gains[i], choices.noise_mw[i], choices.fair)
    return power_mw


@kernel()
def sendable_mw(power_mw: float, i: int, up: bool, choices: Choices) -> float:
    """Round one power down, or up if its ceiling allows, to one that the radio can send."""
    step, ceiling_mw = choices.step[i], choices.ceiling_mw[i]
    if up:
        power_mw = max(power_mw, choices.min_mw[i]) * math.exp(step * (1 - 1e-6))
    power_mw = min(power_mw, ceiling_mw)
    if step > 0 and power_mw > 0:
        steps = math.ceil((math.log(choices.max_mw[i] / power_mw) - 1e-10) / step)
        power_mw = min(choices.max_mw[i] * math.exp(-steps * step), ceiling_mw)
    return power_mw if power_mw >= choices.min_mw[i] * (1 - 1e-9) else 0.0


@kernel()
def _outlook(load: float, variance: float, price: float, worth: float, stakes: Stakes) -> float:
    """Return, per event, the worth of what a load teaches less the price of its NACKs."""
    spread = math.sqrt(variance + CURVE_WIDTH**2)
    z = load / spread
    if z > RECKLESS_Z:
        return -math.inf
    lost = stakes.own_loss + (1.0 - stakes.own_loss) * normal_cdf(z)
    # One event is expected to take information·pull² off the variance of each ln h. Further
    # events under the same powers repeat much of what the first one said.
    information = ((1.0 - stakes.own_loss) * normal_pdf(z) / spread) ** 2 / (lost * (1.0 - lost))
    information /= 1.0 + (stakes.events - 1.0) * information * variance
    return worth * information - price * lost


@kernel()
def _worth(pull: Vector, interest: Vector) -> float:
    total = 0.0
    for i in range(len(pull)):
        total += interest[i] * pull[i] ** 2
    return total


@kernel()
def _best_scale(
    mean: Vector,
    cov: Matrix,
    direction_mw: Vector,
    probed: int,
    price: float,
    interest: Vector,
    choices: Choices,
    stakes: Stakes,
) -> tuple[float, Vector]:
    """Return the best score along one direction, and its powers."""
    users = len(mean)
    base_mw, trial_mw, best_mw = np.empty(users), np.empty(users), np.zeros(users)
    share, pull = np.empty(users), np.empty(users)
    for i in range(users):
        wanted_mw = max(direction_mw[i], choices.min_mw[i]) if i == probed else direction_mw[i]
        base_mw[i] = min(wanted_mw, choices.ceiling_mw[i])
    base_load, variance = log_load(mean, cov, base_mw, share, pull)
    worth, best = _worth(pull, interest), -math.inf
    if base_load == -math.inf:
        return best, best_mw
    for rung in range(SCALES):
        aim = (LOUDEST_Z - rung * Z_STEP) * math.sqrt(variance + CURVE_WIDTH**2)
        scale, ratio = math.exp(aim - base_load), 0.0
        for i in range(users):
            trial_mw[i] = sendable_mw(direction_mw[i] * scale, i, i == probed, choices)
            if base_mw[i] > 0:
                ratio += share[i] * trial_mw[i] / base_mw[i]
        if ratio > 0:
            outlook = _outlook(base_load + math.log(ratio), variance, price, worth, stakes)
            score = _utility(trial_mw, choices) + outlook
            if score > best:
                best, best_mw, trial_mw = score, trial_mw, best_mw
    if best == -math.inf:
        return best, best_mw
    # Caps and rounding have bent the direction, so the winner is judged again as it is.
    load, variance = log_load(mean, cov, best_mw, share, pull)
    outlook = _outlook(load, variance, price, _worth(pull, interest), stakes)
    return _utility(best_mw, choices) + outlook, best_mw


@kernel()
def choose(mean: Vector, cov: Matrix, draws: Matrix, choices: Choices, stakes: Stakes) -> Vector:
    """Return the best powers along the cautious direction and one hopeful one per row of `draws`.

    A row holds two numbers uniform on [0, 1): which SU is probed, and how hopefully.
    """
    users = len(mean)
    gains, interest, present = np.empty(users), np.empty(users), np.empty(users, np.int64)
    count = 0
    for i in range(users):
        gains[i] = math.exp(mean[i])
        if choices.cap_mw[i] > 0:
            present[count] = i
            count += 1
    usual_mw = fill(gains, choices.weight, choices.cap_mw, choices)
    for i in range(users):
        spread = math.sqrt(cov[i, i])
        usual_mw[i] = min(usual_mw[i], choices.cap_mw[i])
        gains[i] = math.exp(mean[i] + CAUTION * spread)
        snr = math.exp(spread - mean[i]) / count / choices.noise_mw[i]
        interest[i] = choices.weight[i] * (1.0 if choices.fair else snr / (snr + HALF_SNR))
    usual = _utility(usual_mw, choices)
    price = PRICE * usual * stakes.silence_per_nack
    curiosity = CURIOSITY * stakes.horizon * usual / (usual + HALF_RATE) / interest.max()
    for i in range(users):
        interest[i] *= 0.5 * curiosity / (1.0 + cov[i, i] / HALF_VARIANCE)

    best, best_mw = -math.inf, np.zeros(users)
    for row in range(-1, len(draws)):
        hoped, weight, probed = gains.copy(), choices.weight.copy(), -1
        if row >= 0:
            probed = present[int(draws[row, 0] * count)]
            hope = HOPE * draws[row, 1] * math.sqrt(cov[probed, probed])
            hoped[probed] = math.exp(mean[probed] - hope)
            weight[probed] *= PROBE_WEIGHT
        direction_mw = fill(hoped, weight, choices.ceiling_mw, choices)
        score, power_mw = _best_scale(
            mean, cov, direction_mw, probed, price, interest, choices, stakes
        )
        if score > best:
            best, best_mw = score, power_mw
    return best_mw
