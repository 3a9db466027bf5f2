"""What the station asks of the Learner when the PU pauses, or when an agent is slow."""

import numpy as np
import pytest
from scipy.special import ndtr

from cbs import InputError, Learner
from tests.test_learner import GAINS, drive, every_method, make, through_json

FREE = np.nan


def trained(method="track", **changes):
    learner = make(method, **changes)
    drive(learner, 400)
    return learner


@every_method
def test_harm_rises_with_the_load_and_reading_it_changes_nothing(method):
    learner = trained(method)
    before = learner.state()
    harms = [learner.harm_probability(load / 3 / learner.gains) for load in (0, 0.1, 1, 10)]
    assert harms[0] == 0
    assert harms[1:] == pytest.approx([0.0, 0.5, 1.0], abs=0.15)
    assert learner.state() == before


def prior_samples():
    """Return one SU's limits in dBm under the default prior, 5 ± 11.2 dB, and their weights."""
    limits_dbm = np.linspace(-70, 80, 3001)
    return limits_dbm, np.exp(-0.5 * ((limits_dbm - 5) / 11.2) ** 2)


@pytest.mark.parametrize("power_dbm", [-20.0, 0.0, 15.0])
def test_harm_is_the_loss_curve_averaged_over_the_belief(power_dbm):
    limits_dbm, weights = prior_samples()
    expected = np.average(ndtr(power_dbm - limits_dbm), weights=weights)
    assert Learner([20.0]).harm_probability(10 ** (power_dbm / 10)) == pytest.approx(expected)


@pytest.mark.parametrize("pause_chance", [0.0, 0.01, 0.5, 0.999, 1.0])
@pytest.mark.parametrize("power_dbm", [-25.0, 0.0])
def test_a_gap_moves_the_belief_as_bayes_rule_does(pause_chance, power_dbm):
    limits_dbm, weights = prior_samples()
    weights *= pause_chance + (1 - pause_chance) * ndtr(power_dbm - limits_dbm)
    learner = Learner([20.0])
    learner.learn_gap(10 ** (power_dbm / 10), pause_chance)
    assert learner.limits_dbm[0] == pytest.approx(np.average(limits_dbm, weights=weights), abs=0.03)


def test_a_gap_is_no_event_and_is_saved():
    learner = trained()
    before, belief = learner.state(), learner._receivers[0].method
    own_loss = belief.tracker.posterior().own_loss
    learner.learn_gap([50.0, 50.0, 50.0], 0.01)
    after = through_json(learner)
    assert after["budget"] == before["budget"]
    assert after["method"][0]["proven_mw"] == before["method"][0]["proven_mw"]
    assert belief.tracker.posterior().own_loss == own_loss
    assert drive(Learner.from_state(after), 20).tolist() == drive(learner, 20).tolist()


@every_method
def test_gaps_under_safe_powers_teach_nothing(method):
    learner = trained(method, horizon=1000)
    before = learner.limits_dbm
    for _ in range(20):
        learner.learn_gap(0.01 / GAINS, 0.2)
    assert learner.limits_dbm == pytest.approx(before, abs=0.2)


@every_method
def test_a_user_that_silences_the_feedback_is_learned_from_the_gaps_alone(method):
    learner = make(method, horizon=200)
    for _ in range(400):
        power = learner.ask()
        if GAINS @ power <= 1:
            learner.tell(power, True)
        else:
            learner.learn_gap(power, 1e-4)
    assert np.mean([GAINS @ learner.ask() <= 1.3 for _ in range(50)]) > 0.8


@every_method
def test_the_free_users_share_what_a_pinned_one_leaves(method):
    learner, loads = trained(method, link_snr_db=50.0), []
    for _ in range(300):
        power = learner.ask(pinned_mw=[0.4321, FREE, FREE])
        learner.tell(power, GAINS @ power <= 1)
        assert power[0] == 0.4321 or not power.any()
        loads.append(GAINS @ power)
    assert 0.5 < np.median(loads) <= 1
    assert np.mean(np.array(loads) > 0) > 0.9


@every_method
def test_a_pinned_power_yields_to_its_cap_to_the_budget_and_to_known_harm(method):
    learner = trained(method)
    assert learner.ask(pinned_mw=[0.1, 0.2, 0.0]).tolist() == [0.1, 0.2, 0.0]
    assert learner.ask([0.05, 0, np.inf], [0.1, 0.2, FREE])[:2].tolist() == [0.05, 0]
    assert not learner.ask(pinned_mw=[100.0, FREE, FREE]).any()
    for _ in range(10):
        learner.tell([1, 1, 1], False, learn=False)
    assert not learner.ask(pinned_mw=[0.1, FREE, FREE]).any()


@every_method
def test_pinning_nobody_changes_nothing(method):
    assert trained(method).ask(pinned_mw=[FREE] * 3).tolist() == trained(method).ask().tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda it: it.learn_gap([1, 1, 1], 1.5), "pause_chance is 1.5; expected a number from 0"),
        (lambda it: it.learn_gap([1, 1, 1], np.nan), "pause_chance is nan"),
        (lambda it: it.harm_probability([1, 1]), "3 in all"),
        (lambda it: it.ask(pinned_mw=[FREE, -1, FREE]), r"pinned_mw\[1\] is -1"),
    ],
)
def test_a_bad_call_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(make())
