"""One Learner for several receivers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs import InputError, Learner
from cbs.policy.method import METHODS
from tests.policy.test_allocation import OBJECTIVES
from tests.test_learner import damaged_copies, drive, every_method, make, through_json

LIMITS_DBM = np.array([[0.0, 30.0], [25.0, 5.0]])
"""Each of two SUs is near one of two receivers."""


def cell(**changes):
    return Learner([20.0] * 2, **{"receivers": 2} | changes)


def serve(learner, order, limits_dbm=LIMITS_DBM, **asked):
    """Give one packet to each receiver in `order`. Return the powers, and whether each was lost."""
    gains, sent, lost = 10 ** (-np.array(limits_dbm) / 10), [], []
    for k in order:
        sent.append(learner.ask(**asked))
        lost.append(gains[k] @ sent[-1] > 1)
        learner.tell(sent[-1], not lost[-1], receiver=k)
    return np.array(sent), np.array(lost)


def settled():
    learner = cell()
    serve(learner, [0, 1] * 300)
    return learner


def spend(learner, receiver):
    while learner.budgets[receiver].permits():
        learner.tell([1e-3, 1e-3], False, learn=False, receiver=receiver)


@every_method
def test_one_receiver_decides_as_none_does(method):
    plain, one = make(method), make(method, receivers=1)
    assert drive(one, 150).tolist() == drive(plain, 150).tolist()
    assert one.gains.tolist() == [plain.gains.tolist()]
    assert one.above_maximum.shape == one.limit_intervals_dbm()[1].shape == (1, 3)
    taken_up = Learner.from_state(plain.state(), receivers=1, protection=[0.9])
    assert taken_up.state() == one.state()


@pytest.mark.parametrize("method", [name for name in METHODS if name != "track"])
def test_the_other_methods_refuse_a_second_receiver_by_name(method):
    with pytest.raises(InputError, match=f"method is '{method}', which protects one receiver"):
        make(method, receivers=2)
    with pytest.raises(InputError, match="expected 'track'"):
        make(method, receivers=1).add_receiver()


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_each_user_is_held_by_the_receiver_near_it(objective):
    learner = cell(objective=objective)
    sent, _ = serve(learner, [0, 1] * 500)
    assert learner.binding_receivers().tolist() == [0, 1]
    assert learner.binding_receivers(absent=[0]).tolist() == [1, 1]
    assert np.diag(learner.limits_dbm) == pytest.approx([0, 5], abs=1.5)
    assert 10 * np.log10(np.median(sent[-300:], axis=0)) == pytest.approx([-1.2, 3.8], abs=1.2)


def test_steps_and_minimum_powers_hold():
    learner = cell(min_power_dbm=[10.0, -10.0], power_step_db=[0.0, 2.0])
    sent = serve(learner, [0, 1] * 500)[0][-400:]
    assert np.mean(sent[:, 0] > 0) < 0.03
    assert np.all((sent[:, 0] == 0) | (sent[:, 0] >= 10 - 1e-6))
    steps = 5 * np.log10(sent[sent[:, 1] > 0, 1])
    assert steps == pytest.approx(steps.round())
    assert np.median(steps) == pytest.approx(2)


def test_each_receiver_has_its_own_protection_and_any_spent_budget_silences_all():
    learner = cell(protection=np.array([0.8, 0.99], np.float32))
    assert learner.add_receiver() == 2
    assert learner.add_receiver(0.5) == 3
    assert [budget.allowed for budget in learner.budgets] == [20, 1, 1, 50]
    learner.tell([1, 1], False, receiver=1)
    assert not serve(learner, [0] * 300)[0].any()
    assert learner.ask(absent=[1]).any()
    assert not learner.ask(absent=range(4)).any()


def test_a_tight_budget_holds_back_only_the_users_near_its_receiver():
    def medians_dbm(nacks):
        learner = settled()
        for k in [0, 1] * 100:  # Empties both windows.
            learner.tell([0, 0], True, learn=False, receiver=k)
        for _ in range(nacks):
            learner.tell([1, 1], False, learn=False, receiver=1)
        return 10 * np.log10(np.median([learner.ask() for _ in range(30)], axis=0))

    change_db = medians_dbm(9) - medians_dbm(0)
    assert change_db[0] > -0.3
    assert change_db[1] < -1


def test_adding_and_removing_keeps_what_is_known_of_the_rest():
    learner = settled()
    known, heard = learner.gains, learner.budgets[1].state()
    learner.add_receiver()
    assert learner.ask().sum() <= 1.001e-3
    learner.remove_receiver(0)
    assert learner.gains.tolist() == [known[1].tolist(), Learner([20.0] * 2).gains.tolist()]
    assert learner.budget.state() == heard


def test_forgetting_and_widening_touch_only_the_receiver_named():
    learner = settled()
    before = learner.limit_intervals_dbm()[0]
    learner.forget([1], receiver=1)
    assert learner.limits_dbm[1, 1] == pytest.approx(5.0)
    learner.widen(5.0, receiver=1)
    after = learner.limit_intervals_dbm()[0]
    assert after[0].tolist() == before[0].tolist()
    assert np.all(after[1] < before[1])


def test_a_receiver_that_is_never_heard_holds_the_others_back_only_for_a_time():
    sent, _ = serve(cell(), [0] * 1500)
    assert sent[:1000].max() <= 1e-3
    assert np.median(sent[-200:, 1]) > 50


def test_a_seldom_heard_receiver_is_waited_for_once_its_rhythm_is_known():
    learner = settled()
    serve(learner, [0] * 400 + [1])
    sent, _ = serve(learner, [0] * 1500 + [1] + [0] * 3000)
    assert np.quantile(sent[:, 1], 0.9) < 10**0.5


def test_a_receiver_that_leaves_frees_its_user_and_is_safe_when_it_returns():
    learner = settled()
    assert np.median(serve(learner, [0] * 1500)[0][-200:, 1]) > 50
    _, lost = serve(learner, [1, 0] * 200, LIMITS_DBM - [[0], [3]])
    assert lost[::2][:10].sum() <= 3
    assert lost[::2].sum() <= 20


def test_a_receiver_that_leaves_with_its_budget_spent_is_given_up_in_two_steps():
    learner = cell(window=20, protection=0.7)
    serve(learner, [0, 1] * 200)
    spend(learner, 1)
    sent, _ = serve(learner, [0] * 2400)
    assert not sent[:200].any()
    assert 1 < np.median(sent[200:2000, 1]) < 10**0.5
    assert np.median(sent[-200:, 1]) > 50
    serve(learner, [1])
    assert not learner.ask().any()


def test_a_caller_that_says_who_is_absent_decides_alone():
    learner = settled()
    assert np.median(serve(learner, [0] * 1300, absent=[])[0][-200:, 1]) < 10**0.5
    assert np.median(serve(settled(), [0] * 400, absent=[1])[0][-200:, 1]) > 50


OPERATIONS = st.tuples(
    st.sampled_from(["ack", "nack", "nack", "gap", "add", "remove", "user", "forget", "widen"]),
    st.integers(0, 5),
    st.sampled_from([1, 3, 60]),
)


def apply(learner, windows, name, k, count):
    """Return the powers that the operation asked for. `windows` holds the charges of each receiver."""
    k, asked = k % len(windows), []
    if name in ("ack", "nack"):
        for _ in range(count):
            asked.append(learner.ask().tolist())
            learner.tell(asked[-1], name == "ack", receiver=k)
            windows[k].append(name == "nack" and any(asked[-1]))
    elif name == "gap":
        learner.learn_gap(learner.ask(), 1 / count, receiver=k)
    elif name == "add":
        learner.add_receiver()
        windows.append([])
    elif name == "remove" and len(windows) > 1:
        learner.remove_receiver(k)
        del windows[k]
    elif name == "user":
        learner.add_user(10.0, min_power_dbm=-count, power_step_db=k)
    elif name == "forget":
        learner.forget([0], receiver=k)
    elif name == "widen":
        learner.widen(count, receiver=k)
    return asked


@settings(max_examples=40)
@given(st.lists(OPERATIONS, max_size=16), st.sampled_from(OBJECTIVES))
def test_any_history_keeps_every_budget_and_is_restored_exactly(history, objective):
    untouched, restored = (cell(objective=objective, protection=[0.9, 0.9]) for _ in range(2))
    windows, copies = [[], []], [[], []]
    for operation in history:
        restored = Learner.from_state(through_json(restored))
        assert restored.limit_intervals_dbm()[0].shape[0] == len(windows)
        assert apply(untouched, windows, *operation) == apply(restored, copies, *operation)
        assert all(np.convolve([0, *each], np.ones(100)).max() <= 10 for each in windows)
    assert through_json(untouched) == through_json(restored)


def test_a_damaged_state_is_refused():
    state = through_json(settled())
    shorter = [
        state | {key: state[key][:1]} for key in ("protection", "budget", "method", "presence")
    ]
    for damaged in [*shorter, *damaged_copies(state)]:
        with pytest.raises(InputError):
            Learner.from_state(damaged)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda it: cell(receivers=65), "receivers is 65; expected a whole number from 1 to 64"),
        (lambda it: cell(receivers=True), "receivers is True"),
        (lambda it: cell(protection=[0.9] * 3), "one for each receiver, 2 in all"),
        (lambda it: cell(protection=[0.9, 90]), "protection of receiver 1 is 90"),
        (lambda it: it.tell([1, 1], True), "receiver is None; expected a receiver's index"),
        (lambda it: it.tell([1, 1], None, receiver=2), "receiver is 2; .* from 0 to 1"),
        (lambda it: it.learn([1, 1], True, receiver=-1), "receiver is -1"),
        (lambda it: it.ask(absent=1), "absent is 1; expected a list"),
        (lambda it: it.ask(absent=[2]), "in absent, an index is 2"),
        (lambda it: it.add_receiver(0.999), "window of at least 1000"),
        (lambda it: it.remove_receiver(2), "index is 2"),
        (lambda it: it.widen(1, receiver="a"), "receiver is 'a'"),
        (lambda it: cell(receivers=None).add_receiver(), "made with receivers=1"),
        (lambda it: cell(receivers=1).remove_receiver(0), "the only receiver"),
        (lambda it: cell(receivers=64).add_receiver(), "64 receivers"),
        (lambda it: Learner.from_state(it.state(), receivers=1), "expected 2, as in the state"),
    ],
)
def test_a_bad_call_is_named_and_changes_nothing(call, message):
    learner = cell()
    before = learner.state()
    with pytest.raises(InputError, match=message):
        call(learner)
    assert learner.state() == before
