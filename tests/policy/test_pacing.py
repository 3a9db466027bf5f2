import numpy as np
import pytest

from cbs.policy.budget import PLANNED_SPENDING, Budget
from cbs.policy.pacing import silence_per_nack


def budget_with(ages, window=100, reserve=0):
    budget = Budget(0.9, window, reserve)
    for age in reversed(range(window)):
        budget.record(age in ages)
    return budget


@pytest.mark.parametrize("ages", [range(0, 60, 10), range(8), range(5, 95, 10)])
def test_the_price_counts_the_events_that_one_more_nack_would_block(ages):
    spending = 0.1 * PLANNED_SPENDING + (1 - PLANNED_SPENDING) * 0.03
    later = np.random.default_rng(0).poisson(spending, (20_000, 100)).cumsum(axis=1)
    present = np.array([sum(age + lag < 99 for age in ages) for lag in range(100)])
    blocked = (later + present == 9).sum(axis=1).mean()
    assert silence_per_nack(budget_with(ages), 0.03) == pytest.approx(blocked, rel=0.1)


def test_the_reserve_is_not_there_to_be_spent():
    free, reserved = (silence_per_nack(budget_with(range(6), reserve=n), 0.0) for n in (0, 3))
    assert reserved > 3 * free


def test_a_large_budget_is_paced_before_it_is_nearly_gone():
    half_spent = budget_with(range(250), window=5000)
    assert silence_per_nack(half_spent, 0.02) > 0.1
