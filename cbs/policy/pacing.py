"""The price of a NACK: the silence that it is expected to cause."""

import math
from bisect import bisect_left
from functools import lru_cache

from cbs.policy.budget import Budget

FINEST_BUDGET = 12
"""A larger budget is counted in this many lumps, since one bad probe then costs many NACKs."""
_LAGS = 20


def usable_ratio(budget: Budget) -> float:
    """Return the NACKs per event that can be spent without ever falling silent."""
    return (budget.allowed - budget.reserve) / budget.window


def silence_per_nack(budget: Budget, own_loss: float) -> float:
    """Return the number of future events that one more NACK now is expected to silence.

    It silences the event `lag` steps on if exactly the rest of the budget is spent by then. Later
    NACKs are taken as Poisson.
    """
    return _silence_per_nack(budget, budget.heard, budget.reserve, own_loss)


@lru_cache(maxsize=256)  # From one step to the next, most receivers have heard nothing new.
def _silence_per_nack(budget: Budget, heard: int, reserve: int, own_loss: float) -> float:
    usable, ratio = budget.allowed - reserve, usable_ratio(budget)
    lump = max(1.0, usable / FINEST_BUDGET)
    spending = budget.planned_share * ratio + (1 - budget.planned_share) * min(own_loss, ratio)
    oldest = heard + reserve - budget.window
    step, total = budget.window / _LAGS, 0.0
    for index in range(_LAGS):
        lag = (index + 0.5) * step
        still_in = budget.spent - bisect_left(budget.charged, oldest + lag)
        free, expected = max(usable - 1 - still_in, 0) / lump, lag * spending / lump
        total += math.exp(free * math.log(expected) - expected - math.lgamma(free + 1))
    return total * step / lump
