import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from cbs.policy.allocation import allocate, round_down
from cbs.policy.method import Radios

OBJECTIVES = ["sum-rate", "proportional-fair"]


def radios(cap, noise=1.0, weight=1.0, objective="sum-rate", least=0.0, step=0.0, top=None):
    columns = np.broadcast_arrays(cap, least, step, cap if top is None else top, noise, weight)
    return Radios(*(np.array(column, dtype=float) for column in columns), objective)


def test_water_filling_by_hand():
    # Floors of 1, 2 and 6 and 5 units of water: the level is 4.
    power = allocate(np.ones(3), radios([9, 9, 9], noise=[1, 2, 6]), load=5.0)
    assert power == pytest.approx([3, 2, 0])


def test_a_capped_user_leaves_its_share_to_the_others():
    assert allocate(np.ones(3), radios([1, 9, 0]), load=5.0) == pytest.approx([1, 4, 0])


def test_harmless_users_send_at_their_caps():
    assert allocate(np.full(2, 0.01), radios([3, 4])).tolist() == [3, 4]


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_a_general_optimiser(objective, seed):
    rng = np.random.default_rng(seed)
    gains, cap, noise, weight = rng.uniform(0.2, 2, (4, 5))

    def cost(power):
        rate = np.log1p(power / noise)
        return -weight @ (rate if objective == "sum-rate" else np.log(rate))

    best = minimize(
        cost,
        np.full(5, 0.05),
        method="SLSQP",
        bounds=[(1e-9, c) for c in cap],
        constraints={"type": "ineq", "fun": lambda power: 1 - gains @ power},
        tol=1e-13,
    )
    assert allocate(gains, radios(cap, noise, weight, objective)) == pytest.approx(best.x, abs=1e-4)


@given(st.integers(0, 2**32), st.integers(1, 20), st.sampled_from(OBJECTIVES))
def test_the_load_is_filled_and_never_passed_over_many_decades(seed, users, objective):
    rng = np.random.default_rng(seed)
    gains, cap = 10 ** rng.uniform(-6, 6, (2, users))
    noise = cap / 10 ** rng.uniform(0, 9, users)
    cap *= rng.random(users) > 0.2
    power = allocate(gains, radios(cap, noise, 10 ** rng.uniform(-2, 2, users), objective))
    assert np.all((power >= 0) & (power <= cap))
    assert gains @ power <= 1 + 1e-12
    assert gains @ power == pytest.approx(min(1, gains @ cap), rel=1e-2)


def test_rounding_goes_down_the_grid_and_to_zero_below_the_minimum():
    coarse = radios([100, 100, 100, 100, 50], step=10.0, least=1.0, top=100.0)
    rounded = round_down(np.array([100, 99, 1, 0.9, 100]), coarse)
    assert rounded == pytest.approx([100, 10, 1, 0, 10])


@given(st.floats(0, 200), st.floats(0.01, 20))
def test_rounding_twice_changes_nothing(power, step):
    coarse = radios([100], step=step)
    once = round_down(np.array([power]), coarse)
    assert once[0] <= power * (1 + 1e-9)
    if power > 1e-200:
        assert round_down(once, coarse).tolist() == once.tolist()
