import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import dblquad, quad
from scipy.stats import multivariate_normal, norm

from cbs.learn.ep import EpGaussian, refine_site, truncated_moments
from cbs.learn.polytope import PolytopeSamples
from tests.learn.polytopes import HIGH, LOW, mismatch, probed


def matched(mean, cov, normal, bound):
    """Our moments of a Gaussian cut by one half-space, and the site that does it."""
    mean, cov, site = mean.copy(), cov.copy(), np.zeros(2)
    refine_site(normal, bound, site, mean, cov, np.empty(len(mean)))
    return mean, cov, site


def recursion(powers, mean, cov, top, sign):
    """Appendix B's L_k over x₁ <= top, with `sign` before its b_j term."""
    powers = np.array(powers)
    if not powers.any():
        return norm.cdf(top, mean[0], np.sqrt(cov[0, 0])) if np.isfinite(top) else 1.0
    unit = np.eye(len(powers), dtype=int)
    i = np.flatnonzero(powers)[0]
    k = powers - unit[i]
    c = [k[j] and k[j] * recursion(k - unit[j], mean, cov, top, sign) for j in range(len(k))]
    if np.isfinite(top):  # Every other face is at infinity, where the density is 0.
        rest_mean = mean[1:] + cov[0, 1:] * (top - mean[0]) / cov[0, 0]
        rest_cov = cov[1:, 1:] - np.outer(cov[1:, 0], cov[0, 1:]) / cov[0, 0]
        rest = recursion(k[1:], rest_mean, rest_cov, np.inf, sign)
        c[0] += sign * top ** k[0] * norm.pdf(top, mean[0], np.sqrt(cov[0, 0])) * rest
    return mean[i] * recursion(k, mean, cov, top, sign) + cov[i] @ c


def appendix_moments(mean, cov, a, b, sign=-1):
    """Appendix A's q and Q, through its matrix T."""
    unit = np.eye(len(a), dtype=int)
    t = np.eye(len(a))
    t[:, 0] = a
    gaussian = (mean @ t, t.T @ cov @ t, b, sign)
    back = np.linalg.inv(t)
    mass = recursion(0 * unit[0], *gaussian)
    first = np.array([recursion(m, *gaussian) for m in unit]) @ back / mass
    second = np.array([[recursion(m + n, *gaussian) for n in unit] for m in unit])
    return first, back.T @ second @ back / mass - np.outer(first, first)


def gaussian_and_cut(users, seed, z):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((users, users))
    mean, cov = rng.standard_normal(users), root @ root.T + 0.1 * np.eye(users)
    normal = rng.uniform(0.2, 2, users) * rng.choice([-1, 1])
    return mean, cov, normal, normal @ mean + z * np.sqrt(normal @ cov @ normal)


@pytest.mark.parametrize("z", [8, 3, 0.5, 0, -1, -5.99, -6.01, -10, -40, -1e3, -1e6])
def test_truncated_moments_agree_with_quadrature_far_into_the_tail(z):
    # The distance u below z has a density proportional to exp(z·u - u²/2).
    scale = 1 / max(1, -z)
    mass, first, second = (
        quad(lambda v, k=k: v**k * np.exp(z * v * scale - (v * scale) ** 2 / 2), 0, 60)[0]
        for k in range(3)
    )
    mean, variance = truncated_moments(float(z))
    assert mean == pytest.approx(z - scale * first / mass, rel=1e-9, abs=1e-9)
    assert variance == pytest.approx(scale**2 * (second / mass - (first / mass) ** 2), rel=1e-8)


def test_a_cut_gaussian_agrees_with_quadrature_when_the_first_power_is_zero():
    mean, cov = np.array([0.3, 0.6]), np.array([[0.5, -0.2], [-0.2, 0.3]])
    density = multivariate_normal(mean, cov).pdf

    def integral(i, j):
        return dblquad(lambda y, x: x**i * y**j * density([x, y]), -5, 6, -4, 0.5, epsabs=1e-7)[0]

    mass = integral(0, 0)
    first = np.array([integral(1, 0), integral(0, 1)]) / mass
    second = np.array([[integral(2 - i - j, i + j) for j in range(2)] for i in range(2)]) / mass
    ours = matched(mean, cov, np.array([0.0, 2.0]), 1.0)
    np.testing.assert_allclose(ours[0], first, atol=1e-6)
    np.testing.assert_allclose(ours[1], second - np.outer(first, first), atol=1e-6)


@pytest.mark.parametrize(("users", "z"), [(1, 0.0), (2, 2.0), (3, -3.0), (5, 0.5), (5, -7.0)])
def test_moments_agree_with_the_appendices_written_out(users, z):
    case = gaussian_and_cut(users, users, z)
    for ours, theirs in zip(matched(*case), appendix_moments(*case), strict=False):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def test_the_sign_printed_in_appendix_b_would_put_the_mean_on_the_wrong_side():
    mean, cov, normal, bound = gaussian_and_cut(3, 0, 0.0)
    assert normal @ appendix_moments(mean, cov, normal, bound, sign=+1)[0] > bound
    assert normal @ matched(mean, cov, normal, bound)[0] < bound


@given(st.integers(1, 6), st.integers(0, 999), st.floats(-20, 5))
def test_a_site_is_the_quotient_of_the_matched_gaussian_and_the_cavity(users, seed, z):
    mean, cov, normal, bound = gaussian_and_cut(users, seed, z)
    new_mean, new_cov, (tau, nu) = matched(mean, cov, normal, bound)
    precision = np.linalg.inv(cov) + tau * np.outer(normal, normal)
    np.testing.assert_allclose(precision @ new_cov, np.eye(users), atol=1e-6)
    expected = np.linalg.solve(precision, np.linalg.solve(cov, mean) + nu * normal)
    np.testing.assert_allclose(new_mean, expected, atol=1e-6)


@pytest.mark.parametrize(("users", "probes"), [(2, 10), (5, 30), (5, 100), (10, 100)])
def test_mean_and_covariance_agree_with_a_long_mcmc_run(users, probes):
    belief, gains, _ = probed(users, probes)
    sampler = PolytopeSamples(users, LOW, HIGH, 100_000, np.random.default_rng(0))
    sampler.cuts = belief.cuts
    sampler._fit(gains)
    distance, least, most = mismatch(belief.mean, belief.cov, sampler.samples)
    assert distance < 0.15
    assert 0.8 < least <= most < 1.2


def test_the_order_of_the_events_does_not_matter():
    belief, _, events = probed(5, 60)
    backwards = EpGaussian(5, LOW, HIGH)
    for event in reversed(events):
        backwards.observe(*event)
    spread = np.sqrt(belief.cov.diagonal())
    assert np.all(np.abs(backwards.mean - belief.mean) < 0.05 * spread)
    np.testing.assert_allclose(np.sqrt(backwards.cov.diagonal()), spread, rtol=0.05)
