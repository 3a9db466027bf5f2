import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs import Learner
from tests.policy import cell
from tests.policy.field import Field, play
from tests.policy.test_allocation import OBJECTIVES
from tests.support import shared


def settle(learner, limits_dbm, steps, cap_mw=None):
    """Return the powers sent against a primary user with a sharp threshold."""
    gains, sent = 10 ** (-np.array(limits_dbm) / 10), []
    for _ in range(steps):
        sent.append(learner.ask(cap_mw))
        learner.tell(sent[-1], gains @ sent[-1] <= 1)
    return np.array(sent)


def test_the_independent_judge_finds_the_required_throughput():
    words = ["field", "--scenario", "lab5", "jump", "--runs", "4"]
    done = subprocess.run(
        [sys.executable, shared("tools/judge.py"), *words], capture_output=True, check=True
    )
    lab5, jump = map(json.loads, done.stdout.splitlines())
    assert lab5["oracle_share"] >= 0.93
    assert jump["oracle_share"] >= 0.92
    assert max(lab5["slots_over_6db"], jump["slots_over_6db"]) <= 0.01


@pytest.mark.parametrize(
    ("case", "least"),
    [
        (Field(drift_db=0.25), 0.8),
        (Field(jump_db=-15.0, asks=1800), 0.85),
        (Field(learner={"limit_range_dbm": (0, 15)}), 0.9),
        (Field(own_loss=0.0, unlearned=0.4, learner={"reserve": 3}), 0.9),
        (Field(asks=300, events=40, unlearned=0.4, learner={"window": 5000, "reserve": 200}), 0.85),
        (Field(learner={"power_step_db": 6.0}), 0.8),
    ],
    ids=["drift", "a limit rises", "wrong range", "late ACKs", "many events", "coarse steps"],
)
def test_throughput_under_one_adversity(case, least):
    runs = [play(case, seed) for seed in range(3)]
    assert np.mean([run.share for run in runs]) >= least
    assert max(run.worst_window for run in runs) <= runs[0].learner.budget.allowed


def test_intervals_hold_the_true_limits_about_as_often_as_they_claim():
    covered = [held for seed in range(25) for held in play(Field(asks=500), seed).covered]
    assert 0.8 <= np.mean(covered) <= 0.97


def test_the_start_is_gentle_however_wide_the_range():
    limits = [-55.0, -50.0, -45.0]
    learner = Learner([20.0] * 3, limit_range_dbm=(-60, 60), link_snr_db=90.0)
    sent = settle(learner, limits, 300)
    assert sent[0].sum() <= 1.001e-6
    assert np.all(sent[1:] <= 10.001 * np.maximum.accumulate(sent)[:-1])
    assert (sent @ 10 ** (-np.array(limits) / 10)).max() <= 10


@pytest.mark.parametrize("step_db", [0.5, 1.0, 6.0])
def test_a_stepped_probe_that_is_chosen_again_is_weighed_as_a_new_one(step_db):
    learner = Learner([20.0] * 3, power_step_db=step_db)
    settle(learner, [0.0, 5.0, 10.0], 200)
    repeats = 0
    for _ in range(200):
        power = settle(learner, [0.0, 5.0, 10.0], 1)[0].tolist()
        batches = learner.state()["method"][0]["belief"]["lessons"]
        assert all(acks + nacks == 1 for sent, _, acks, nacks, *_ in batches if any(sent))
        repeats += any(power) and [sent for sent, *_ in batches].count(power) > 1
    assert repeats > 10


def test_a_harmless_user_is_above_its_maximum_and_sends_at_it():
    learner = Learner([20.0] * 3)
    assert not learner.above_maximum.any()
    sent = settle(learner, [5.0, 60.0, 15.0], 1500)
    low, high = learner.limit_intervals_dbm()
    assert learner.above_maximum.tolist() == [False, True, False]
    assert np.isinf(high).tolist() == [False, True, False]
    assert 20 < low[1] < 60
    assert np.median(sent[-300:, 1]) == pytest.approx(100)


def test_a_user_that_was_harmless_for_long_is_reined_in_when_it_no_longer_is():
    learner = Learner([20.0] * 2)
    settle(learner, [5.0, 60.0], 5000)
    sent = settle(learner, [5.0, 5.0], 1000)[-300:]
    assert not learner.above_maximum.any()
    assert np.median(sent, axis=0) == pytest.approx([1.3, 1.3], rel=0.4)


@pytest.mark.parametrize("weights", [(1, 4), (4, 1)])
def test_the_split_serves_the_weighted_sum_rate_better_than_an_even_one(weights):
    # At high SNR the best shares of the load are the weights: 0.2 and 0.8.
    learner = Learner([20.0] * 2, link_snr_db=60.0, weights=weights)
    sent = settle(learner, [0.0, 0.0], 1000)[-300:]
    shares = sent[sent.any(axis=1)] / sent.sum(axis=1, keepdims=True)[sent.any(axis=1)]
    best, even = np.log(0.2) + 4 * np.log(0.8), 5 * np.log(0.5)
    assert np.log(shares).mean(axis=0) @ weights > (best + even) / 2


def test_proportional_fairness_serves_a_user_that_the_sum_rate_leaves_out():
    def load_of_the_weak(objective):
        learner = Learner([20.0] * 2, objective=objective)
        return np.median(settle(learner, [-18.0, 10.0], 1000)[-300:, 0]) * 10**1.8

    assert load_of_the_weak("sum-rate") == 0
    assert load_of_the_weak("proportional-fair") > 0.4


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_radio_with_a_high_minimum_is_used_only_if_that_is_safe(objective):
    learner = Learner([20.0] * 3, min_power_dbm=[None, 15, 15], objective=objective)
    on = settle(learner, [10.0, 25.0, 0.0], 1500)[-500:] > 0
    assert on[:, 1].mean() > 0.8
    assert on[:, 2].mean() < 0.02


def test_an_absent_user_leaves_its_share_and_a_new_one_is_learned():
    learner = Learner([20.0] * 2, link_snr_db=50.0)
    settle(learner, [0.0, 0.0], 400)
    alone = settle(learner, [0.0, 0.0], 100, cap_mw=[np.inf, 0])
    assert not alone[:, 1].any()
    assert np.median(alone[:, 0]) > 0.6
    learner.remove_user(1)
    learner.add_user(20.0, link_snr_db=50.0)
    settle(learner, [0.0, 12.0], 400)
    assert learner.limits_dbm == pytest.approx([0.0, 12.0], abs=1.5)


def test_what_is_known_of_an_idle_user_only_fades_as_it_would_in_silence():
    limits, idle, silent = [0.0, 5.0, 10.0], Learner([20.0] * 3), Learner([20.0] * 3)
    for learner in (idle, silent):
        settle(learner, limits, 600)
    low, high = np.array(idle.limit_intervals_dbm())[:, 2]
    settle(idle, limits, 1500, cap_mw=[np.inf, np.inf, 0])
    settle(silent, limits, 1500, cap_mw=[0, 0, 0])
    idle_width, silent_width = (
        np.ptp(it.limit_intervals_dbm(), axis=0)[2] for it in (idle, silent)
    )
    # What is learned of the others also explains the old events that all had a part in.
    assert low < idle.limits_dbm[2] < high
    assert 0.9 * (high - low) <= idle_width <= silent_width
    assert np.median(settle(idle, limits, 10)[:, 2]) > 10 / 3 / 2


@pytest.mark.parametrize(
    ("case", "least"),
    [
        (cell.Cell(5, (1,), 1000, busy_share=0.5, busy_slots=20), 0.88),
        (cell.Cell(5, (1, 1), 2000), 0.88),
        (cell.Cell(4, (0.9, 0.1), 4000), 0.85),
    ],
    ids=["idle users", "two receivers", "uneven traffic"],
)
def test_throughput_in_a_cell(case, least):
    runs = [cell.play(case, seed) for seed in range(3)]
    assert np.mean([run.share for run in runs]) >= least
    assert max(run.worst_window for run in runs) <= 10


@given(
    st.lists(
        st.tuples(
            st.sampled_from([-200, 20, 200]),
            st.sampled_from([-50, 30, 150]),
            st.sampled_from([1e-6, 1, 1e6]),
            st.sampled_from([0, 1e-5, 30]),
        ),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from([(-200, 200), (-200, -199.9), (199.9, 200), (-30, 40)]),
    st.sampled_from([(1e-9, 2), (0.5, 2), (0.9, 100), (0.999999, 10**6)]),
    st.sampled_from(OBJECTIVES),
    st.lists(st.tuples(st.booleans(), st.sampled_from([1, 1, 1, 60])), min_size=15, max_size=40),
)
def test_the_ends_of_every_range_keep_the_belief_finite(users, limits, budget, objective, events):
    maxima, snrs, weights, steps = zip(*users, strict=True)
    learner = Learner(
        maxima,
        limits,
        budget[0],
        window=budget[1],
        link_snr_db=snrs,
        weights=weights,
        power_step_db=steps,
        objective=objective,
    )
    for ack, count in events:
        power_mw = learner.ask()
        for _ in range(count):
            learner.learn(power_mw, ack)
    restored = Learner.from_state(json.loads(json.dumps(learner.state(), allow_nan=False)))
    assert restored.limits_dbm.tolist() == learner.limits_dbm.tolist()
