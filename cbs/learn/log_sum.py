"""The load ln(h·p) when ln h is Gaussian: the logarithm of a sum of correlated log-normals.

The terms are added one at a time, and each partial sum is taken as log-normal again (the method of
Schwartz and Yeh). That costs O(N²), needs no factorisation and draws no samples.
"""

import math

import numpy as np

from cbs.arrays import Matrix, Vector
from cbs.compiled import kernel

DB = math.log(10) / 10
"""One decibel, as a natural logarithm."""

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()


@kernel()
def normal_cdf(z: float) -> float:
    """Return Φ(z)."""
    return 0.5 * math.erfc(-z / math.sqrt(2.0))


@kernel()
def normal_pdf(z: float) -> float:
    """Return φ(z)."""
    return math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)


@kernel()
def _softplus_moments(mean: float, variance: float) -> tuple[float, float, float]:
    """For Gaussian D, return the mean, the mean slope and the variance of ln(1 + exp D)."""
    spread = math.sqrt(max(variance, 0.0))
    first = slope = second = 0.0
    for k in range(len(_NODES)):
        gap = mean + spread * _NODES[k]
        small = math.exp(-abs(gap))
        value = max(gap, 0.0) + math.log(1.0 + small)
        first += _WEIGHTS[k] * value
        second += _WEIGHTS[k] * value * value
        slope += _WEIGHTS[k] * (1.0 if gap > 0 else small) / (1.0 + small)
    return first, slope, second - first * first


@kernel()
def log_load(
    mean: Vector, cov: Matrix, power_mw: Vector, share: Vector, load_cov: Vector
) -> tuple[float, float]:
    """Return the mean and variance of L = ln(h·p), for ln h ~ N(mean, cov) and p not all zero.

    `share` is filled with each SU's mean share w of the load, and `load_cov` with the covariance of
    ln h and L, which by Stein's lemma is cov·w.
    """
    users = len(mean)
    load, variance = -math.inf, 0.0
    for i in range(users):
        share[i] = load_cov[i] = 0.0
    for i in range(users):
        if power_mw[i] <= 0:
            continue
        term = mean[i] + math.log(power_mw[i])
        if load == -math.inf:
            load, part, bend = term, 1.0, 0.0
        else:
            # The new sum is L + ln(1 + exp D), where D = term − L.
            gap_variance = variance - 2 * load_cov[i] + cov[i, i]
            rise, part, rise_variance = _softplus_moments(term - load, gap_variance)
            load += rise
            bend = max(rise_variance - part * part * gap_variance, 0.0)
        rest = 1.0 - part
        variance = rest * rest * variance + 2 * rest * part * load_cov[i] + part * part * cov[i, i]
        variance += bend
        for j in range(users):
            share[j] *= rest
            load_cov[j] = rest * load_cov[j] + part * cov[i, j]
        share[i] = part
    return load, max(variance, 0.0)
