"""The methods with a horizon as a station runs them: within found ranges, again and again."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs import InputError, Learner
from tests.policy.field import Field, play
from tests.support import ROOT
from tests.test_learner import FEEDBACK, OPERATIONS, apply, through_json

METHODS = ["ep", "mcmc", "mve", "bisect"]
every_method = pytest.mark.parametrize("method", METHODS)


def make(method="ep", users=3, **changes):
    usual = {"method": method, "find_ranges": True, "samples": 200, "reserve": 3}
    return Learner([20.0] * users, **usual | changes)


def stage(learner):
    if learner._receivers[0].method._round is None:
        return "ranges"
    return "probes" if learner.probing else "result"


def drive(learner, steps, limits_dbm, cap_mw=None):
    """Return the powers, and whether the learner was using a result, at each step."""
    gains, powers_mw, using = 10 ** (-np.array(limits_dbm) / 10), [], []
    for _ in range(steps):
        powers_mw.append(learner.ask(cap_mw))
        using.append(stage(learner) == "result")
        learner.tell(powers_mw[-1], ack=bool(gains @ powers_mw[-1] <= 1))
    return np.array(powers_mw), np.array(using)


def settled(limits_dbm, cap_mw=None, **changes):
    learner = make(users=len(limits_dbm), **changes)
    assert any(drive(learner, 20, limits_dbm, cap_mw)[1][0] for _ in range(20))
    return learner


@every_method
def test_a_prior_70_db_wide_and_noisy_feedback_do_not_defeat_it(method):
    usual = {"method": method, "find_ranges": True, "samples": 200, "reserve": 3}
    case = Field(asks=700, limits_dbm=(-10, 18), own_loss=0.01, learner=usual | {"link_snr_db": 40})
    runs = [play(case, seed) for seed in range(3)]
    errors_db = [np.median(np.abs(run.learner.limits_dbm - run.limits_dbm)) for run in runs]
    assert np.mean(errors_db) < 2
    assert np.mean([run.share for run in runs]) > 0.85
    assert max(run.worst_window for run in runs) <= 10


def test_the_result_is_the_methods_own():
    """Under exact feedback and a loose budget, the paper's method is far finer than `track`."""
    learner = settled([-7.0, 2.0, 11.0], protection=0.5, reserve=0)
    np.testing.assert_allclose(learner.limits_dbm, [-7, 2, 11], atol=0.05)


@pytest.mark.parametrize("jump_db", [-15, 15])
def test_it_learns_again_after_a_jump(jump_db):
    learner, moved = settled([0.0, 0.0, 5.0]), [jump_db, 0.0, 5.0]
    _, using = drive(learner, 1200, moved)
    # A limit that falls causes NACKs at once. One that rises is found by the next round.
    assert not using[: 110 if jump_db < 0 else 500].all()
    np.testing.assert_allclose(learner.limits_dbm, moved, atol=2.5)


def test_a_result_that_holds_is_renewed_less_and_less_often():
    _, using = drive(make(), 3000, [0.0, 3.0, 6.0])
    assert using[1500:].mean() > 0.9


def test_a_user_left_at_zero_is_tried_again():
    learner = settled([-25.0, 10.0, 10.0])
    assert not drive(learner, 20, [-25.0, 10.0, 10.0])[0][:, 0].any()
    powers_mw, _ = drive(learner, 2000, [10.0, 10.0, 10.0])
    assert np.median(powers_mw[-300:, 0]) > 1


@pytest.mark.parametrize("change", ["added", "forgotten", "was away", "uncapped"])
def test_a_user_that_is_new_to_it_gets_a_range_of_its_own(change):
    limits_dbm = [0.0, 5.0, -12.0 if change != "uncapped" else 15.0]
    if change == "added":
        learner = settled(limits_dbm[:2])
        learner.add_user(20.0)
    elif change == "forgotten":
        learner = settled([0.0, 5.0, 10.0])
        learner.forget([2])
    else:
        learner = settled(limits_dbm, [100, 100, 0 if change == "was away" else 0.001])
    powers_mw, _ = drive(learner, 900, limits_dbm)
    assert powers_mw[:, 2].max() < 10 ** ((limits_dbm[2] + 10) / 10)
    assert learner.limits_dbm[2] == pytest.approx(limits_dbm[2], abs=3)


def test_users_that_pause_or_leave_do_not_make_it_start_again():
    learner = settled([0.0, 5.0, 10.0])
    for cap_mw in ([0, 100, 100], [100, 0, 0], None) * 3:
        assert drive(learner, 10, [0.0, 5.0, 10.0], cap_mw)[1].all()
    limits_dbm = learner.limits_dbm
    learner.remove_user(0)
    assert stage(learner) == "result"
    np.testing.assert_allclose(learner.limits_dbm, limits_dbm[1:], atol=1)


@every_method
def test_coarse_radios_with_high_minima_are_still_served(method):
    powers_mw, _ = drive(make(method, min_power_dbm=0.0, power_step_db=3.0), 700, [4.0, 4.5, 5.0])
    assert powers_mw[-200:].any(axis=1).mean() > 0.7


@every_method
def test_a_restored_learner_goes_on_bit_for_bit_in_every_stage(method):
    steady, restored, stages = make(method, horizon=20, window=100), None, set()
    for lap in range(165):
        restored = Learner.from_state(through_json(steady))
        stages.add(stage(steady))
        limits_dbm = [0.0, 5.0, 10.0 - 15 * (lap > 125)]
        ours, theirs = (drive(each, 2, limits_dbm)[0] for each in (steady, restored))
        assert ours.tolist() == theirs.tolist()
        assert restored.state() == steady.state()
    assert len(stages) == 3


@every_method
@settings(max_examples=15)
@given(st.lists(OPERATIONS, max_size=15))
def test_any_history_from_within_a_round_is_restored_exactly(method, history):
    # At this protection the ranges are found within a few probes.
    steady = make(method, protection=0.2, horizon=8, window=100)
    drive(steady, 15, [0.0, 5.0, 10.0])
    assert stage(steady) != "ranges"
    for operation in history:
        restored = Learner.from_state(through_json(steady))
        assert apply(restored, operation) == apply(steady, operation)
        assert through_json(restored) == through_json(steady)


@pytest.mark.parametrize("pattern", FEEDBACK)
def test_no_feedback_breaks_it_or_mutes_a_user_for_good(pattern):
    learner, rng = make(), np.random.default_rng(1)
    for step in range(800):
        learner.tell(learner.ask(), FEEDBACK[pattern](step, rng))
        assert learner.budget.spent <= 10
    assert drive(learner, 3000, [90.0] * 3)[0][-300:].max(axis=0).min() > 10


@every_method
def test_a_state_of_the_first_release_keeps_its_belief_and_then_finds_ranges(method):
    saved = json.loads((ROOT / "tests/stored/v1/learners.json").read_text())[method]
    learner = Learner.from_state(saved["state"], find_ranges=True)
    assert learner.limits_dbm == pytest.approx(saved["limits_dbm"], abs=0.2)
    learner = Learner.from_state(learner.state())
    drive(learner, 1500, [-12.0, 17.0])
    np.testing.assert_allclose(learner.limits_dbm, [-12, 17], atol=3)
    with pytest.raises(InputError, match="find_ranges is False; expected True"):
        Learner.from_state(learner.state(), find_ranges=False)
