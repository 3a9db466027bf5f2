import numpy as np
import pytest
from scipy.optimize import minimize

from cbs.policy.allocation import allocate
from cbs.policy.filling import fill
from cbs.policy.power_limits import PowerLimits
from tests.policy.test_allocation import OBJECTIVES, radios

every_objective = pytest.mark.parametrize("objective", OBJECTIVES)


def filled(gains, targets, cap, noise, weight, objective):
    zero = np.zeros(len(cap))
    limits = PowerLimits(cap, cap, zero, zero, zero, cap, noise, weight, objective != "sum-rate")
    return np.minimum(fill(gains, targets, weight, cap, limits), cap)


@every_objective
def test_one_constraint_agrees_with_the_exact_water_filling(objective):
    gains, cap, noise, weight = 10 ** np.random.default_rng(0).uniform(-2, 1, (4, 8))
    exact = allocate(gains, radios(cap, noise, weight, objective), 0.7)
    power = filled(gains[None], np.array([0.7]), cap, noise, weight, objective)
    assert power == pytest.approx(exact, rel=0.04)


@every_objective
@pytest.mark.parametrize("seed", range(12))
def test_several_constraints_agree_with_a_general_optimiser(objective, seed):
    rng = np.random.default_rng(seed)
    receivers, users = rng.integers(2, 9), rng.integers(1, 12)
    gains, targets = 10 ** rng.uniform(-3, 1.5, (receivers, users)), rng.uniform(0.3, 1, receivers)
    cap, noise, weight = 10 ** rng.uniform([[0], [-2], [-0.3]], [[2], [-1], [0.3]], (3, users))

    def value(power):
        rate = np.log1p(power / noise)
        if objective == "sum-rate":
            return weight @ rate
        return np.exp(np.average(np.log(rate), weights=weight))

    best = minimize(
        lambda x: -np.log(value(np.exp(x))),
        np.log(0.1 / users / gains.max(axis=0)).clip(max=0),
        bounds=[(-20, np.log(most)) for most in cap],
        constraints={"type": "ineq", "fun": lambda x: np.log(targets / (gains @ np.exp(x)))},
    )
    power = filled(gains, targets, cap, noise, weight, objective)
    power /= max(1, (gains @ power / targets).max())  # As the search scales it.
    assert value(power) == pytest.approx(np.exp(-best.fun), rel=0.05)
