import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import norm

from cbs.learn.evidence import CURVE_WIDTH, MISHEARD, match_moments


@pytest.mark.parametrize(("acks", "nacks"), [(1, 0), (0, 1), (2, 0), (40, 0), (36, 4), (0, 9)])
@pytest.mark.parametrize(("load", "spread"), [(-0.3, 0.1), (-0.5, 0.4), (-2.0, 1.5), (1.0, 1.0)])
def test_agrees_with_bayes_rule_on_a_fine_grid(load, spread, acks, nacks):
    grid, step = np.linspace(load - 9 * spread, load + 9 * spread, 20_001, retstep=True)
    lost = 0.02 + (0.98 - MISHEARD) * norm.cdf(grid / CURVE_WIDTH)
    log_mass = norm.logpdf(grid, load, spread) + nacks * np.log(lost) + acks * np.log1p(-lost)
    mass = np.exp(log_mass - logsumexp(log_mass))
    mean = mass @ grid
    log_evidence, gamma, beta, own = match_moments(load, spread**2, 0.02, acks, nacks)
    assert log_evidence == pytest.approx(logsumexp(log_mass) + np.log(step), abs=0.02)
    assert load + gamma * spread**2 == pytest.approx(mean, abs=0.01 * spread)
    assert spread**2 - beta * spread**4 == pytest.approx(mass @ (grid - mean) ** 2, rel=0.03)
    if nacks:
        assert own == pytest.approx(mass @ (0.02 / lost), rel=0.02)


@given(
    st.floats(-200, 200),
    st.floats(0, 100),
    st.floats(1e-8, 0.9),
    st.sampled_from([(1, 0), (0, 1), (1, 1), (1000, 0), (0, 1000), (500, 500)]),
)
def test_no_event_is_impossible_and_some_variance_is_left(load, variance, own_loss, events):
    log_evidence, gamma, beta, own = match_moments(load, variance, own_loss, *events)
    assert np.isfinite([log_evidence, gamma, beta]).all()
    assert beta * variance < 1
    assert 0 < own <= 1 + 1e-12
