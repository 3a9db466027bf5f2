"""What the four beliefs that take feedback as exact must all do."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.learn.ellipsoid import Ellipsoid
from cbs.learn.ep import EpGaussian
from cbs.learn.intervals import Intervals
from cbs.learn.polytope import PolytopeSamples
from tests.learn.polytopes import HIGH, LOW, probe

BELIEFS = {
    "ep": EpGaussian,
    "mcmc": lambda *box: PolytopeSamples(*box, 300, np.random.default_rng(0)),
    "mve": Ellipsoid,
    "bisect": Intervals,
}
GAINS = np.array([0.6, 0.2, 0.05])
pytestmark = [pytest.mark.parametrize("name", BELIEFS), pytest.mark.filterwarnings("error")]


def learn(belief, gains, rounds):
    """Probe each user alone at its median, which suits all four."""
    for _ in range(rounds):
        for alone in np.eye(len(gains)):
            power_mw = alone / max(belief.load_quantile(alone, 0.5), LOW)
            belief.observe(power_mw, bool(gains @ power_mw > 1))
    return belief


def learned(name, rounds=30):
    return learn(BELIEFS[name](3, LOW, HIGH), GAINS, rounds)


def test_repeats_make_one_cut_and_add_no_confidence(name):
    belief, power_mw = BELIEFS[name](3, LOW, HIGH), np.array([2.0, 0.0, 0.0])
    assert belief.observe(power_mw, False)
    once = belief.gain_quantiles(0.9)
    assert not any(belief.observe(power_mw, event % 10 == 5) for event in range(500))
    assert len(belief.cuts) == 6 + 1
    np.testing.assert_array_equal(belief.gain_quantiles(0.9), once)


def test_the_majority_overturns_a_misheard_first_event(name):
    belief, power_mw = BELIEFS[name](1, LOW, HIGH), np.array([2.0])
    belief.observe(power_mw, True)
    assert belief.gain_quantiles(0.1) > 0.5
    belief.observe(power_mw, False)
    belief.observe(power_mw, False)
    assert belief.gain_quantiles(0.9) < 0.5


def test_on_an_empty_polytope_the_newer_evidence_wins(name):
    belief = learned(name)
    belief.observe(np.array([0.0, 2.0, 0.0]), True)
    assert belief.gains[1] > 0.5
    np.testing.assert_allclose(
        belief.gains[[0, 2]], GAINS[[0, 2]], rtol=0.5 if name == "mve" else 0.01
    )


@pytest.mark.parametrize(("power_mw", "nack"), [(0.1, True), (1e4, False)])
def test_feedback_that_no_gain_in_the_box_explains_is_passed_over(name, power_mw, nack):
    belief = learned(name)
    belief.observe(np.full(3, power_mw), nack)
    np.testing.assert_allclose(belief.gains, GAINS, rtol=0.02)


def test_exact_feedback_never_cuts_off_the_truth_nor_outgrows_memory(name):
    belief = BELIEFS[name](3, LOW, HIGH)
    if name == "bisect":
        learn(belief, GAINS, 200)
    else:
        probe(belief, GAINS, 600, np.random.default_rng(0), 0.5)
    assert len(belief.cuts) <= 166
    np.testing.assert_allclose(belief.gains, GAINS, rtol=1e-4)


def test_widening_lets_moved_gains_be_learned(name):
    belief = learned(name)
    belief.widen(1.0)
    moved = GAINS * [1.4, 0.7, 1.0]
    assert np.all(belief.cuts.slack(moved) > 0)
    assert belief.cuts.slack(GAINS * [1, 2, 1]).min() < 0
    np.testing.assert_allclose(learn(belief, moved, 30).gains, moved, rtol=0.02)


def test_selecting_keeps_what_is_known_of_those_who_stay(name):
    belief = learned(name)
    belief.select([2, None, 0])
    np.testing.assert_allclose(belief.gains[[0, 2]], GAINS[[2, 0]], rtol=0.02)
    assert belief.gain_quantiles(0.95)[1] > 10 * belief.gain_quantiles(0.05)[1]


def test_a_user_who_leaves_takes_no_truth_from_joint_cuts(name):
    belief = BELIEFS[name](3, LOW, HIGH)
    probe(belief, GAINS, 60, np.random.default_rng(1), 0.5)
    belief.select([0, 2])
    assert len(belief.cuts) > 20
    assert np.all(belief.cuts.slack(GAINS[[0, 2]]) > 0)


_POWER_MW = st.one_of(st.just(0.0), st.floats(-12, 9).map(lambda decade: 10.0**decade))


@settings(max_examples=40)
@given(st.lists(st.tuples(st.tuples(*[_POWER_MW] * 3).filter(any), st.booleans()), max_size=30))
def test_no_feedback_breaks_a_belief_on_a_wide_prior(name, events):
    belief = BELIEFS[name](3, 1e-4, 1e3)
    for power_mw, nack in events:
        belief.observe(np.array(power_mw), nack)
        assert np.all((belief.gains >= 1e-4) & (belief.gains <= 1e3))
        assert np.all(belief.gain_quantiles(0.05) <= belief.gain_quantiles(0.95))
