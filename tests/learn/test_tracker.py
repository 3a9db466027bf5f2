import numpy as np
import pytest

from cbs.learn.log_sum import DB
from cbs.learn.regimes import merge
from cbs.learn.tracker import LONG_RUN_SPREAD, Tracker


def tracker(users=2):
    return Tracker(users, (-30.0, 40.0), 0.1)


def taught(users=2):
    belief, rng = tracker(users), np.random.default_rng(0)
    for ask in range(300):
        power = rng.uniform(0, 2 / users, users)
        belief.hear(power.tolist(), power.sum() > 1, ask, 1.0)
    return belief


def test_merging_gives_the_moments_of_the_mixture():
    mean, cov = merge(np.array([1.0, 3.0]), np.array([[0.0], [4.0]]), np.array([[[2.0]], [[6.0]]]))
    assert (mean[0], cov[0, 0]) == pytest.approx((3.0, 5.0 + 0.25 * 9 + 0.75 * 1))


def test_acks_that_come_after_the_next_probe_count_as_if_in_time():
    prompt, late = tracker(), tracker()
    first, second = [1.0, 0.5], [0.2, 0.7]
    for power, nack, ask in [(first, False, 1)] * 9 + [(first, True, 1), (second, True, 2)]:
        prompt.hear(power, nack, ask, 0.25)
    for power, nack, ask in [(first, True, 1), (second, True, 2)] + [(first, False, 2)] * 9:
        late.hear(power, nack, ask, 0.25)
        late.posterior().gaussian()
    assert late.posterior().gaussian()[0].tolist() == prompt.posterior().gaussian()[0].tolist()


def test_the_loss_rate_under_one_probe_gives_its_load():
    # Φ(−1) of the packets are lost 1 dB under the limit.
    belief = tracker(1)
    for ask in range(200):
        for event in range(100):
            belief.hear([0.01 if ask % 2 else 1.0], not ask % 2 and event < 16, 3 * ask, 0.01)
    assert -belief.posterior().gaussian()[0][0] / DB == pytest.approx(1.0, abs=0.1)


def test_silence_teaches_the_own_loss_and_follows_its_changes():
    belief = tracker()
    for every in (2, 50, 12):
        for event in range(3000):
            belief.hear([0.0, 0.0], event % every == 0, event, 1.0)
        assert belief.posterior().own_loss == pytest.approx(1 / every, rel=0.25)


def test_knowledge_fades_in_a_long_silence_but_stays_bounded():
    belief = taught()
    assert np.diag(belief.posterior().gaussian()[1]).max() < (2 * DB) ** 2
    for ask in range(100):
        belief.hear([0.0, 0.0], False, 3 * ask, 1e5)
    assert np.sqrt(np.diag(belief.posterior().gaussian()[1])) == pytest.approx(
        LONG_RUN_SPREAD, rel=0.25
    )


def test_widening_adds_its_variance_to_each_limit():
    belief = taught()
    mean, cov = belief.posterior().gaussian()
    belief.widen(3.0)
    assert belief.posterior().gaussian()[0] == pytest.approx(mean)
    assert belief.posterior().gaussian()[1] == pytest.approx(cov + (3 * DB) ** 2 * np.eye(2))


def test_selecting_keeps_the_marginal_and_starts_a_newcomer_at_the_prior():
    belief = taught(3)
    mean, cov = belief.posterior().gaussian()
    belief.select([2, None, 0])
    new_mean, new_cov = belief.posterior().gaussian()
    prior_mean, prior_cov = tracker(1).posterior().gaussian()
    assert new_mean == pytest.approx([mean[2], prior_mean[0], mean[0]])
    assert new_cov[::2, ::2] == pytest.approx(cov[::-2, ::-2])
    assert new_cov[1] == pytest.approx([0, prior_cov[0, 0], 0])


def test_only_a_nack_that_a_user_caused_counts_as_a_test_of_it():
    belief = taught()
    belief.hear([0.0, 0.0], False, 400, 500.0)
    belief.hear([1e-6, 0.0], True, 410, 1.0)
    assert belief.posterior().untested.min() > 490
    belief.hear([100.0, 0.0], True, 420, 1.0)
    assert belief.posterior().untested[0] < 50 < 490 < belief.posterior().untested[1]
    before = belief.posterior().untested[1]
    belief.select([1, None])
    assert belief.posterior().untested.tolist() == [before, 0]
