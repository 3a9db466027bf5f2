import numpy as np
import pytest

from cbs import Learner
from cbs.learn.log_sum import DB
from cbs.policy.audit import audit
from cbs.policy.power_limits import PowerLimits
from cbs.policy.scoring import ProbeCosts
from tests.policy.test_track import settle


@pytest.mark.parametrize("seed", range(4))
def test_a_user_blamed_for_the_primarys_own_losses_wins_its_power_back(seed):
    learner = Learner([20.0] * 3, seed=seed)
    for _ in range(4):
        learner.learn([0.003, 0.0, 0.0], ack=False)
    assert learner.limits_dbm[0] < -20
    sent = settle(learner, [15.0, 5.0, 5.0], 1500)
    assert np.median(sent[-200:, 0]) > 10**1.5 / 3 / 2
    assert np.all(sent[1:] <= 10.001 * np.maximum.accumulate(sent)[:-1] + 0.001)


@pytest.mark.parametrize("protection", [0.5, 0.9])
def test_a_user_that_is_truly_harmful_is_seldom_tried(protection):
    learner = Learner([20.0] * 3, protection=protection)
    sent = settle(learner, [-20.0, 5.0, 5.0], 3000)[1000:]
    assert 0 < np.mean(sent[:, 0] > 0.01) < 0.01


def audited(untested=500.0, silence=1.0, **changes):
    """Return the power of an SU believed to have a limit of −20 dBm, beside a good one."""
    one, zero = np.ones(2), np.zeros(2)
    limits = PowerLimits(100 * one, 100 * one, zero, zero, zero, 100 * one, 0.1 * one, one, False)
    limits = limits._replace(**{key: np.array(value) for key, value in changes.items()})
    belief = (np.array([20.0, -10.0]) * DB, (2 * DB) ** 2 * np.eye(2), np.array([untested, 0.0]))
    costs = ProbeCosts(*np.array([[0.02], [silence], [1.0], [1.0], [1.0]]))
    power_mw = audit(*(part[None] for part in belief), np.array([0.0, 5.0]), limits, costs)
    assert 0 < power_mw[1] < 5 if power_mw[0] else power_mw[1] == 5
    return power_mw[0]


def test_an_audit_waits_until_it_is_due_and_the_budget_has_room():
    assert 0.01 < audited() < 0.04
    assert audited(untested=50.0) == 0
    assert audited(silence=30.0) == 0


def test_an_audit_keeps_to_what_the_radio_may_send():
    assert audited(ceiling_mw=[0.002, 100.0]) == 0.002
    assert audited(step_db=[10.0, 0.0]) == pytest.approx(0.01)
    assert audited(min_mw=[1.0, 0.0]) == 0
    assert audited(cap_mw=[0.0, 100.0]) == 0
