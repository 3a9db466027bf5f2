import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.learn.ellipsoid import Ellipsoid


def unit_ball(users):
    ball = Ellipsoid(users, 1.0, 2.0)
    ball.middle, ball.axes = np.zeros(users), np.eye(users)
    return ball


def points_in_ball(users, count):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((count, users))
    radii = rng.random((count, 1)) ** (1 / users)
    return points / np.linalg.norm(points, axis=1, keepdims=True) * radii


@pytest.mark.parametrize("users", [1, 2, 5, 10])
@pytest.mark.parametrize("share", [0.3, 0.7, 0.9])
def test_the_asked_share_of_the_volume_lies_on_the_ack_side(users, share):
    power_mw = np.arange(1.0, users + 1)
    load = unit_ball(users).load_quantile(power_mw, share)
    below = points_in_ball(users, 50_000) @ power_mw <= load
    assert below.mean() == pytest.approx(share, abs=0.01)


def test_half_a_disc_has_the_textbook_ellipse():
    disc = unit_ball(2)
    disc.cut(np.array([1.0, 0.0]), 0.0)
    np.testing.assert_allclose(disc.middle, [-1 / 3, 0])
    np.testing.assert_allclose(disc.axes, np.diag([2 / 3, 2 / np.sqrt(3)]))


@given(st.integers(2, 8), st.floats(-0.95, 0.95))
def test_the_new_ellipsoid_holds_what_remains_and_touches_its_pole_and_rim(users, bound):
    ball, unit = unit_ball(users), np.eye(users)
    assert ball.cut(unit[0], bound)
    points = points_in_ball(users, 2000)
    edge = [-unit[0], bound * unit[0] + np.sqrt(1 - bound**2) * unit[1]]
    points = np.vstack([edge, points[points[:, 0] <= bound]])
    radii = np.linalg.norm(np.linalg.solve(ball.axes, (points - ball.middle).T), axis=0)
    np.testing.assert_allclose(radii[:2], 1)
    assert radii.max() <= 1 + 1e-9
    assert np.linalg.det(ball.axes) <= 1 + 1e-12


def test_a_cut_that_misses_the_ellipsoid_leaves_nothing():
    assert not unit_ball(3).cut(np.array([0.0, 2.0, 0.0]), -2.1)
