import numpy as np
import pytest
from scipy.stats import kstest, norm

from cbs.sim import paper
from cbs.sim.case import cases
from cbs.sim.experiment import CONTENDERS, Experiment
from cbs.sim.summary import band, summarise
from cbs.sim.trial import Job, run_trial


def case(**settings):
    return cases(Experiment(**settings))[0]


def trial(method, **settings):
    return run_trial(Job(case(**settings), method, 0))


def test_the_papers_users_are_uniform_on_its_ring():
    ring, rng = case(**paper.settings()[3]), np.random.default_rng(0)
    limits_dbm = np.concatenate([ring.draw_limits_dbm(rng) for _ in range(300)])
    distances_m = 10 ** ((limits_dbm + 97) / 40)
    assert kstest(distances_m, lambda d: (d**2 - 500**2) / (3000**2 - 500**2)).statistic < 0.03


def test_the_oracle_delivers_the_protection_at_the_closed_form_rate():
    result = trial("oracle", users=2, true_range_dbm=(10, 10), steps=20_000, curve_width_db=2)
    each_dbm = 10 + 2 * norm.ppf(0.08 / 0.98) - 10 * np.log10(2)
    assert result["throughput_bps_hz"] == pytest.approx(2 * np.log2(1 + 10 ** (each_dbm / 10 + 1)))
    assert result["delivered"] == pytest.approx(0.9, abs=0.006)
    assert result["oracle_share"] == 1
    assert len(result["share"]) == 1000


def test_the_window_counts_nacks_as_heard_and_skips_the_unheard():
    harmless = {"true_range_dbm": (90, 90), "own_loss": 0, "steps": 1000, "window": 1000}
    result = trial("oracle", misheard=0.4, unheard=0.5, **harmless)
    assert result["delivered"] == 1
    assert result["window_nacks"][-1] == pytest.approx(1000 * 0.5 * 0.4, abs=40)


def test_a_jump_lowers_the_oracles_rate_and_drift_moves_it():
    still = {"users": 1, "true_range_dbm": (10, 10), "feedback": "exact", "steps": 100}
    jumped = trial("oracle", jump_at=20, jump_db=10, **still)
    assert jumped["throughput_bps_hz"] == pytest.approx(np.log2(11))
    assert trial("oracle", **still)["throughput_bps_hz"] == pytest.approx(np.log2(101))
    assert abs(trial("oracle", drift_db=1, **still)["throughput_bps_hz"] - np.log2(101)) > 0.01


def test_a_staircase_does_well_where_equal_powers_are_right():
    assert 0.85 < trial("staircase", true_range_dbm=(10, 10))["oracle_share"] < 1


@pytest.mark.parametrize("method", [name for name in CONTENDERS if name != "oracle"])
def test_every_method_keeps_the_budget_on_a_rough_channel(method):
    result = trial(method, steps=300, drift_db=0.5, own_loss=0.08, unheard=0.2, jump_at=150)
    assert 0 < result["worst_window_nacks"] <= 10


@pytest.mark.parametrize(("method", "most"), [("ep", 62), ("mcmc", 60), ("bisect", 35)])
def test_the_papers_first_case_reaches_one_percent_in_time(method, most):
    first = case(**paper.settings()[0])
    results = {run: run_trial(Job(first, method, run)) for run in range(20)}
    summary = summarise(first, method, results).summary
    assert summary["steps_to_1pct"] <= most
    assert summary["delivered_worst_run"] >= 0.5


def test_bands_have_the_width_of_a_95_percent_interval():
    mean, low, high = band(np.random.default_rng(0).standard_normal((100, 400)))
    assert np.mean(high - low) == pytest.approx(2 * 1.96 / 10, rel=0.03)
    assert np.all((low < mean) & (mean < high))
