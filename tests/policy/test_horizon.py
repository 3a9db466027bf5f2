"""The four methods with a horizon, through the Learner and as a station would drive them."""

import json

import numpy as np
import pytest
from scipy.special import ndtr

from cbs import Learner
from cbs.policy.horizon import paced_protection
from cbs.policy.staircase import LoadStaircase

METHODS = ["ep", "mcmc", "mve", "bisect"]
GAINS = np.array([0.5, 0.2, 0.1])
every_method = pytest.mark.parametrize("method", METHODS)


def make(method, **changes):
    given = {"max_power_dbm": [20.0] * 3, "limit_range_dbm": (0, 15), "protection": 0.5}
    return Learner(**given | {"method": method, "horizon": 80} | changes)


def drive(learner, steps, gains=GAINS, repeats=1, cap_mw=None):
    powers_mw = []
    for _ in range(steps):
        powers_mw.append(learner.ask(cap_mw))
        for _ in range(repeats):
            learner.tell(powers_mw[-1], ack=bool(gains @ powers_mw[-1] <= 1))
    return np.array(powers_mw)


@pytest.mark.parametrize(("probes", "nacks"), [(0, 0), (10, 7), (50, 5), (90, 29)])
def test_pacing_is_the_papers_equation(probes, nacks):
    feedback_sum = probes - 2 * nacks
    expected = (2 * 0.7 * 100 - probes - feedback_sum) / (2 * (100 - probes))
    assert paced_protection(0.7, 100, probes, nacks) == pytest.approx(expected)


def test_pacing_stays_a_probability_where_the_papers_does_not():
    assert 0 < paced_protection(0.7, 100, 99, 0) < 0.5
    assert paced_protection(0.7, 100, 50, 40) == 0.7


@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_a_first_probe_brings_an_ack_with_the_asked_probability_even_when_capped(method):
    learner = make(method, protection=0.8, max_power_dbm=[20.0, 20.0, -8.0])
    gains = np.random.default_rng(0).uniform(10**-1.5, 1, (5000, 3))
    powers_mw = np.array([learner.ask() for _ in range(50)])
    np.testing.assert_allclose((gains @ powers_mw.T <= 1).mean(axis=0), 0.8, atol=0.05)


def test_bisect_splits_the_widest_interval_in_db():
    learner = make("bisect", protection=0.8, limit_range_dbm=(0, 10), horizon=100)
    first = learner.ask()
    np.testing.assert_allclose(first, [10**0.2, 0, 0])
    learner.tell(first, ack=False)
    np.testing.assert_allclose(learner.ask(), [0, 10 ** (19 / 99), 0])


@pytest.mark.parametrize("step_db", [0, 3])
def test_bisect_leaves_a_user_once_its_radio_can_show_no_more(step_db):
    learner = make("bisect", max_power_dbm=[0.5, 20, 20], power_step_db=step_db)
    powers_mw = drive(learner, 30)
    assert np.sum((powers_mw[:, 0] > 0) & (powers_mw[:, 1] == 0)) == 1
    np.testing.assert_allclose(learner.limits_dbm[1:], [7, 10], atol=0.1 + step_db / 2)


@every_method
def test_only_new_probes_use_up_the_horizon(method):
    learner = make(method, horizon=10, window=10_000)
    earlier = []
    for _ in range(10):
        assert learner.probing
        power_mw = learner.ask()
        learner.tell(np.zeros(3), ack=False)
        learner.tell(power_mw, ack=None)
        learner.tell(power_mw, ack=False, learn=False)
        for told_mw in [*earlier[-2:], power_mw] * 30:
            learner.tell(told_mw, ack=bool(GAINS @ told_mw <= 1))
        earlier.append(power_mw)
    assert not learner.probing


@every_method
@pytest.mark.parametrize("clamped", [False, True])
def test_the_horizon_comes_although_every_probe_is_the_same(method, clamped):
    learner = make(method, horizon=10, max_power_dbm=[20.0 if clamped else -20.0] * 3)
    for _ in range(30 if clamped else 10):
        learner.tell(np.minimum(learner.ask(), 0.01), ack=True)
    assert not learner.probing


@every_method
def test_those_present_are_learned_while_one_is_away(method):
    learner = make(method, horizon=150)
    assert not drive(learner, 150, cap_mw=[100, 0, 100])[:, 1].any()
    np.testing.assert_allclose(learner.gains[[0, 2]], GAINS[[0, 2]], rtol=0.1)


@every_method
def test_minimum_powers_above_every_probe_do_not_mute_for_good(method):
    learner = make(method, limit_range_dbm=(-20, 15), min_power_dbm=1.0)
    powers_mw = drive(learner, 200)
    assert powers_mw[-50:].any(axis=1).all()
    assert powers_mw[powers_mw > 0].min() >= 10**0.1 * (1 - 1e-9)


@every_method
def test_a_user_whose_minimum_is_above_its_share_is_still_learned(method):
    learner = make(method, horizon=150, min_power_dbm=[None, None, 9.0])
    drive(learner, 150)
    np.testing.assert_allclose(learner.limits_dbm, [3, 7, 10], atol=1)


@every_method
def test_one_stray_nack_at_the_minimum_does_not_mute_for_good(method):
    learner = make(method, max_power_dbm=[20.0], min_power_dbm=5.0)
    learner.tell([10**0.5], ack=False)
    assert drive(learner, 200, gains=np.array([0.1]))[-50:].all()


@every_method
def test_a_radio_whose_minimum_is_far_above_the_prior_stays_silent(method):
    assert not drive(make(method, min_power_dbm=19.0), 100).any()


@every_method
def test_after_the_horizon_it_water_fills_and_its_state_stops_growing(method):
    learner = make(method, horizon=200)
    drive(learner, 200)
    size = len(json.dumps(learner.state()["method"]))
    powers_mw = drive(learner, 300)
    level = (1 + 0.1 * GAINS.sum()) / 3
    np.testing.assert_allclose(np.median(powers_mw, axis=0), level / GAINS - 0.1, rtol=0.1)
    assert len(json.dumps(learner.state()["method"])) < size + 30


@every_method
@pytest.mark.parametrize("repeats", [1, 50])
def test_after_the_horizon_it_backs_off_from_a_jump_and_a_soft_loss_curve(method, repeats):
    learner = make(method, protection=0.9, horizon=100, window=100 * repeats, reserve=repeats)
    drive(learner, 150)
    rng, rows = np.random.default_rng(0), []
    for _ in range(1200 if repeats == 1 else 200):
        power_mw = learner.ask()
        load_db = 10 * np.log10(10 * GAINS @ power_mw + 1e-30)
        for lost in rng.random(repeats) < 0.02 + 0.98 * ndtr(load_db):
            learner.tell(power_mw, ack=not lost)
        rows.append(load_db)
    late_db = np.array(rows[len(rows) // 2 :])
    assert np.mean(late_db > -100) > 0.9
    assert -4 < np.median(late_db) < -1


def test_hundreds_of_nacks_at_one_power_back_off_only_so_far():
    staircase = LoadStaircase(0.9)
    for _ in range(500):
        staircase.learn(-2.0, nack=True)
    assert staircase.level_db == -8.0


@every_method
@pytest.mark.parametrize("change", ["widen", "add_user"])
def test_new_uncertainty_reopens_probing(method, change):
    learner = make(method, horizon=10)
    drive(learner, 30)
    assert not learner.probing
    getattr(learner, change)(3.0)
    assert learner.probing


@every_method
def test_a_restored_learner_goes_on_bit_for_bit_whatever_was_read(method):
    def step(learner, t):
        if t in (12, 25, 70):
            {12: learner.add_user, 25: learner.widen, 70: learner.remove_user}[t](1)
        power_mw = learner.ask()
        for ack in np.random.default_rng(t).random(3) < 0.7:
            learner.tell(power_mw, ack=bool(ack))
        return power_mw.tolist()

    steady, restored = make(method, horizon=30), make(method, horizon=30)
    for t in range(80):
        restored = Learner.from_state(json.loads(json.dumps(restored.state(), allow_nan=False)))
        restored.limit_intervals_dbm()
        assert step(restored, t) == step(steady, t)
    assert restored.state() == steady.state()
