"""What ACKs and NACKs heard under one power vector say about its load L = ln(h·p).

A packet is reported lost with probability P(L) = f + (1 − f − MISHEARD)·Φ(L/CURVE_WIDTH), where f
is the PU's own loss.
"""

import math

import numpy as np

from cbs.compiled import kernel
from cbs.learn.curve import CURVE_WIDTH_DB
from cbs.learn.log_sum import DB, normal_cdf, normal_pdf

CURVE_WIDTH = CURVE_WIDTH_DB * DB
MISHEARD = 0.003
"""The chance of hearing an ACK however large the load, so that no event is impossible."""

_GRID = np.linspace(-6.0, 6.0, 241)
_MASS = np.exp(-0.5 * _GRID**2) / np.exp(-0.5 * _GRID**2).sum()
_LEAST_VARIANCE = (_GRID[1] - _GRID[0]) ** 2 / 2
"""A posterior narrower than this falls between the points of the grid."""


@kernel()
def match_moments(
    load: float, variance: float, own_loss: float, acks: int, nacks: int
) -> tuple[float, float, float, float]:
    """Match moments for L ~ N(load, variance) after some ACKs and NACKs, in any order.

    Returns the log-probability of those events; γ and β, such that the mean of L grows by
    γ·variance and its variance falls by β·variance²; and the probability that a NACK under these
    powers is the PU's own.
    """
    span = 1.0 - own_loss - MISHEARD
    if acks + nacks == 1:
        spread = math.sqrt(variance + CURVE_WIDTH**2)
        z = load / spread
        lost = own_loss + span * normal_cdf(z)
        signed = lost if nacks else lost - 1.0
        gamma = span * normal_pdf(z) / (signed * spread)
        return math.log(abs(signed)), gamma, gamma * (gamma + z / spread), own_loss / lost

    # Several events share one L, so they are weighed together, by quadrature. The likelihood is
    # scaled by its peak, since a thousand events would underflow.
    spread = math.sqrt(max(variance, 1e-12))
    lost = own_loss + span * normal_cdf(load / CURVE_WIDTH)
    peak = nacks * math.log(lost) + acks * math.log(1.0 - lost)
    total = first = second = own = 0.0
    for k in range(len(_GRID)):
        lost = own_loss + span * normal_cdf((load + spread * _GRID[k]) / CURVE_WIDTH)
        log_likelihood = nacks * math.log(lost) + acks * math.log(1.0 - lost)
        if log_likelihood > peak:
            shrink, peak = math.exp(peak - log_likelihood), log_likelihood
            total, first, second, own = (
                total * shrink,
                first * shrink,
                second * shrink,
                own * shrink,
            )
        mass = _MASS[k] * math.exp(log_likelihood - peak)
        total += mass
        first += mass * _GRID[k]
        second += mass * _GRID[k] ** 2
        own += mass * own_loss / lost
    total = max(total, 1e-300)
    shift = first / total
    left = max(second / total - shift * shift, _LEAST_VARIANCE)
    return math.log(total) + peak, shift / spread, (1.0 - left) / spread**2, own / total
