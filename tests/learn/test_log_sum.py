import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from cbs.learn.log_sum import DB, log_load


def moments(mean, cov, power):
    share, load_cov = np.empty((2, len(mean)))
    return *log_load(mean, cov, power, share, load_cov), share, load_cov


def test_one_user_is_exact():
    cov = np.array([[4.0, 1.0], [1.0, 9.0]])
    load, variance, share, load_cov = moments(np.array([1.0, 2.0]), cov, np.array([0.0, np.e]))
    assert (load, variance) == pytest.approx((3.0, 9.0))
    assert (share.tolist(), load_cov.tolist()) == ([0, 1], [1, 9])


def test_gains_that_move_as_one_are_exact():
    load, variance, share, _ = moments(np.zeros(3), np.full((3, 3), 2.0), np.array([1.0, 2.0, 5.0]))
    assert (load, variance) == pytest.approx((np.log(8), 2.0))
    assert share == pytest.approx([1 / 8, 2 / 8, 5 / 8])


@pytest.mark.parametrize("users", [2, 5, 32])
@pytest.mark.parametrize(("spread_db", "tolerance"), [(1, 0.02), (4, 0.08), (12, 0.25)])
def test_agrees_with_sampling(users, spread_db, tolerance):
    rng = np.random.default_rng(users)
    root = (np.eye(users) + rng.normal(0, 0.3 / users**0.5, (users, users))) * spread_db * DB
    mean, power = rng.normal(0, 1, users), rng.uniform(0.1, 2, users)
    terms = mean + np.log(power) + rng.normal(size=(50_000, users)) @ root.T
    loads = logsumexp(terms, axis=1)
    load, variance, share, load_cov = moments(mean, root @ root.T, power)
    assert load == pytest.approx(loads.mean(), abs=tolerance * loads.std())
    assert variance**0.5 == pytest.approx(loads.std(), rel=tolerance)
    assert share == pytest.approx(softmax(terms, axis=1).mean(axis=0), abs=tolerance / 4)
    assert load_cov == pytest.approx(root @ root.T @ share)
