import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import kstest, norm

from cbs.sim import paper
from cbs.sim.baselines import Oracle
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
    limits_dbm = np.concatenate([ring.draw(rng)[1][0] for _ in range(300)])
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


@pytest.mark.parametrize("link_snr_db", [-10, 10, 30, 60])
def test_the_oracle_of_several_receivers_cannot_be_beaten(link_snr_db):
    several, rng = (
        case(receivers=3, link_snr_db=link_snr_db, feedback="exact"),
        np.random.default_rng(0),
    )
    oracle, noise_mw = Oracle(several), 100 / 10 ** (link_snr_db / 10)
    for _ in range(20):
        gains = 10 ** (-several.draw(rng)[1] / 10)
        oracle.see(gains)
        # The sum rate is concave, so no powers beat the best that its tangent plane allows.
        slope = 1 / (noise_mw + oracle.ask()) / np.log(2)
        headroom = -linprog(-slope, gains, np.ones(3), bounds=(0, 100)).fun - slope @ oracle.ask()
        assert (gains @ oracle.ask()).max() <= 1
        assert headroom < 2e-3 * oracle.sum_rate


@pytest.mark.parametrize("method", ["track", "staircase"])
def test_each_receiver_keeps_its_own_window_even_with_little_traffic(method):
    result = trial(method, receivers=3, traffic=(8, 1, 1), steps=2000, jump_at=1000)
    assert 0 < result["worst_window_nacks"] <= 10
    assert result["delivered"] > 0.88
    assert result["user_limit_dbm"].shape == (5, 3)


def test_delivery_is_that_of_the_worst_receiver(tmp_path):
    (tmp_path / "gains.csv").write_text("name,receiver,limit_dbm\na,busy,90\na,quiet,0\n")
    result = trial("oracle", gains=tmp_path / "gains.csv", traffic=(4, 1), steps=20_000)
    assert result["delivered"] == pytest.approx(0.9, abs=0.015)


def test_found_ranges_rescue_the_papers_method_from_a_wide_prior():
    wide = {"limit_range_dbm": (-50, 50), "true_range_dbm": (0, 15), "steps": 600}
    assert trial("ep", **wide)["limit_error_db"] > 10
    assert trial("ep", find_ranges=True, **wide)["limit_error_db"] < 3


def test_bands_have_the_width_of_a_95_percent_interval():
    mean, low, high = band(np.random.default_rng(0).standard_normal((100, 400)))
    assert np.mean(high - low) == pytest.approx(2 * 1.96 / 10, rel=0.03)
    assert np.all((low < mean) & (mean < high))
