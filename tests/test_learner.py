"""What holds for every method, and what the Learner refuses."""

import copy
import inspect
import json
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs import InputError, Learner
from cbs.errors import InvariantError
from cbs.policy.method import METHODS
from tests.support import ROOT

every_method = pytest.mark.parametrize("method", METHODS)
GAINS = 10 ** (-np.array([0.0, 5.0, 10.0]) / 10)
FEEDBACK = {
    "nacks": lambda step, rng: False,
    "acks": lambda step, rng: True,
    "unheard": lambda step, rng: None,
    "alternating": lambda step, rng: step % 2 == 0,
    "random": lambda step, rng: (True, True, False, None)[rng.integers(4)],
}


def make(method="track", **changes):
    given = {"max_power_dbm": [20.0] * 3, "limit_range_dbm": (-10, 30), "method": method}
    return Learner(**given | {"samples": 100, "window": 100} | changes)


def drive(learner, steps, gains=GAINS):
    sent = []
    for _ in range(steps):
        sent.append(learner.ask())
        learner.tell(sent[-1], gains @ sent[-1] <= 1)
    return np.array(sent)


def through_json(learner):
    return json.loads(json.dumps(learner.state(), allow_nan=False))


@every_method
@pytest.mark.parametrize("pattern", FEEDBACK)
def test_no_feedback_breaks_it_or_mutes_a_user_for_good(method, pattern):
    learner, rng, charged = make(method), np.random.default_rng(1), []
    for step in range(1500 if method == "track" else 500):
        power = learner.ask()
        assert np.all((power >= 0) & (power <= 100))
        ack = FEEDBACK[pattern](step, rng)
        learner.tell(power, ack)
        if ack is not None:
            charged.append(not ack and power.any())
            assert sum(charged[-100:]) <= 10
    through_json(learner)
    assert np.isfinite(learner.limits_dbm).all()
    if method == "track":
        assert drive(learner, 3000, np.zeros(3))[-300:].max(axis=0).min() > 10
    else:
        # Past its horizon a method keeps its belief, under which the sum rate may leave an SU out.
        assert drive(learner, 400, np.zeros(3))[-100:].any(axis=1).all()


OPERATIONS = st.one_of(
    st.tuples(st.just("step"), st.sampled_from([True, False, None]), st.integers(1, 12)),
    st.tuples(st.just("cap"), st.lists(st.sampled_from([0, 1e-9, 0.3, math.inf]), min_size=9)),
    st.tuples(st.just("stray"), st.booleans(), st.sampled_from([1e-30, 1.0, 1e10])),
    st.tuples(st.just("radio"), st.sampled_from([None, -10, 20]), st.sampled_from([0, 1, 30])),
    st.tuples(st.just("widen"), st.sampled_from([0, 3, 100])),
    st.tuples(st.sampled_from(["add", "remove", "forget"])),
)


def apply(learner, operation):
    """Return the powers that the operation asked for."""
    users, asked = len(learner.gains), []
    match operation:
        case ("step", ack, count):
            for _ in range(count):
                asked.append(learner.ask().tolist())
                learner.tell(asked[-1], ack)
        case ("cap", cap):
            asked.append(learner.ask(cap[:users]).tolist())
            assert np.all(np.array(asked[-1]) <= cap[:users])
        case ("stray", ack, power):
            learner.learn([power] * users, ack)
        case ("radio", least, step):
            learner.update_user(0, min_power_dbm=least, power_step_db=step)
        case ("widen", spread):
            learner.widen(spread)
        case ("add",) if users < 6:
            learner.add_user(20.0, link_snr_db=5.0, weight=3.0)
        case ("remove",) if users > 1:
            learner.remove_user(0)
        case ("forget",):
            learner.forget([users - 1])
    return asked


@every_method
@settings(max_examples=25)
@given(st.lists(OPERATIONS, max_size=20), st.sampled_from(["sum-rate", "proportional-fair"]))
def test_any_history_is_restored_exactly_and_reading_changes_nothing(method, history, objective):
    untouched, restored = (make(method, objective=objective, reserve=2) for _ in range(2))
    for operation in history:
        restored = Learner.from_state(through_json(restored))
        low, high = restored.limit_intervals_dbm()
        assert np.all((low <= restored.limits_dbm + 1e-9) & (restored.limits_dbm <= high + 1e-9))
        asked = apply(untouched, operation)
        assert asked == apply(restored, operation)
        assert all(0 <= power <= 100 for powers in asked for power in powers)
        assert untouched.budget.spent <= 10
    assert through_json(untouched) == through_json(restored)


@every_method
def test_powers_are_ones_that_the_radios_can_send(method):
    learner = make(method, min_power_dbm=[-8, None, -5], power_step_db=[3, 0.5, 0])
    sent = drive(learner, 300)
    first, second, third = (10 * np.log10(column[column > 0]) for column in sent.T)
    assert (20 - first) / 3 == pytest.approx(np.round((20 - first) / 3))
    assert (20 - second) * 2 == pytest.approx(np.round((20 - second) * 2))
    assert first.min() >= -8
    assert third.min() >= -5 - 1e-6


@every_method
def test_a_saved_state_shares_nothing_with_the_learner(method):
    learner = make(method)
    drive(learner, 30)
    state = learner.state()
    before = copy.deepcopy(state)
    for each in (learner, Learner.from_state(state)):
        each.update_user(0, weight=2)
        each.gains[:] = 0
        drive(each, 30)
    assert state == before


def damaged_copies(node):
    """Yield the node with one part after another missing or spoilt."""
    yield from ("text", math.nan, {})
    if isinstance(node, dict):
        for key in node:
            yield {k: v for k, v in node.items() if k != key}
            yield from (node | {key: bad} for bad in damaged_copies(node[key]))
    elif isinstance(node, list) and node:
        yield from ([bad, *node[1:]] for bad in damaged_copies(node[0]))


@every_method
def test_a_damaged_state_is_refused(method):
    learner = make(method)
    drive(learner, 40)
    for state in damaged_copies(through_json(learner)):
        with pytest.raises(InputError):
            Learner.from_state(state)


@every_method
def test_a_belief_about_other_users_is_refused(method):
    state = make(method).state() | {
        "method": make(method, max_power_dbm=[20.0] * 6).state()["method"]
    }
    with pytest.raises(InputError, match="damaged"):
        Learner.from_state(state)


def test_a_restored_learner_keeps_its_nacks_under_another_budget():
    learner = make()
    for _ in range(5):
        learner.tell([1, 1, 1], False)
    assert Learner.from_state(learner.state()).ask().any()
    assert not Learner.from_state(learner.state(), protection=0.95).ask().any()
    with pytest.raises(InputError, match="method cannot change"):
        Learner.from_state(learner.state(), method="ep")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_power_dbm": []}, "1 to 256 users"),
        ({"max_power_dbm": [20] * 257}, "1 to 256 users"),
        ({"max_power_dbm": [20, math.nan]}, "max_power_dbm of user 1 is nan"),
        ({"max_power_dbm": [[20, 20]]}, "max_power_dbm of user 0"),
        ({"max_power_dbm": "20"}, "is '20'; expected a number"),
        ({"max_power_dbm": None}, "is None; expected a number"),
        ({"limit_range_dbm": (40, -30)}, r"expected \(low, high\)"),
        ({"limit_range_dbm": 40}, r"expected \(low, high\)"),
        ({"limit_range_dbm": (0, math.inf)}, "limit_range_dbm is inf"),
        ({"protection": 90}, "0.9 means 90%"),
        ({"protection": 1.0}, "between 0 and 1"),
        ({"protection": 0.999}, "window of at least 1000$"),
        ({"protection": 1 - 1e-16}, "allows 0 NACKs"),
        ({"reserve": 10}, "window of at least 110$"),
        ({"reserve": -1}, "reserve is -1"),
        ({"method": "trak"}, "did you mean 'track'"),
        ({"objective": "fair"}, "objective is 'fair'"),
        ({"window": 0}, "window is 0"),
        ({"window": 10**7}, "from 1 to 1000000"),
        ({"window": 100.5}, "whole number"),
        ({"horizon": True}, "horizon is True"),
        ({"seed": -1}, "seed is -1"),
        ({"link_snr_db": [30, 30]}, "one for each user, 3 in all"),
        ({"weights": 0}, "weight of user 0 is 0"),
        ({"min_power_dbm": 21}, "at most max_power_dbm"),
        ({"power_step_db": -1}, "power_step_db of user 0 is -1"),
        ({"samples": 3}, "samples is 3"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        make(**changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda it: it.tell([1, 1], False), "3 in all"),
        (lambda it: it.tell(range(10**12), False), "3 in all"),
        (lambda it: it.tell([1, 1, 1], 10**5000), "too long to print"),
        (lambda it: it.tell([1, [1], 1], False), "3 in all"),
        (lambda it: it.tell(["1"] * 3, False), "3 in all"),
        (lambda it: it.tell([1, math.nan, 1], False), r"power_mw\[1\] is nan"),
        (lambda it: it.tell([1, 1, math.inf], None), r"power_mw\[2\] is inf"),
        (lambda it: it.tell([-3, 1, 1], False), "not dBm"),
        (lambda it: it.tell([1, 1, 1], "nack"), "ack is 'nack'"),
        (lambda it: it.tell([1, 1, 1], 1), "ack is 1"),
        (lambda it: it.tell([1, 1, 1], False, learn="no"), "learn is 'no'"),
        (lambda it: it.learn([1, 1, 1], None), "ack is None"),
        (lambda it: it.ask([1, math.nan, 1]), r"cap_mw\[1\] is nan"),
        (lambda it: it.ask([1]), "3 in all"),
        (lambda it: it.update_user(3, weight=1), "from 0 to 2"),
        (lambda it: it.update_user(-1, weight=1), "from 0 to 2"),
        (lambda it: it.update_user(0, weight=2, link_snr=3), "did you mean 'link_snr_db'"),
        (lambda it: it.update_user(0, weight=2, max_power_dbm=None), "max_power_dbm is None"),
        (lambda it: it.add_user(10, min_power_dbm=11), "at most max_power_dbm"),
        (lambda it: it.remove_user(1.0), "index is 1.0"),
        (lambda it: it.forget([0, 7]), "index is 7"),
        (lambda it: it.forget(0), "a list"),
        (lambda it: it.widen(-1), "spread_db is -1"),
        (lambda it: it.limit_intervals_dbm(90), "level is 90"),
    ],
)
def test_a_bad_call_is_named_and_changes_nothing(call, message):
    learner = make()
    drive(learner, 10)
    before = learner.state()
    with pytest.raises(InputError, match=message):
        call(learner)
    assert learner.state() == before


def test_the_number_of_users_stays_in_range():
    with pytest.raises(InputError, match="only user"):
        Learner(20.0).remove_user(0)
    with pytest.raises(InputError, match="256 users"):
        Learner([20.0] * 256).add_user(20.0)


def test_numpy_values_and_letter_case_give_the_same_learner():
    plain = Learner([20.0, 20.0], (-30, 40), 0.99, "track", window=1000, seed=3)
    fancy = Learner(
        np.full(2, 20),
        np.array([-30, 40]),
        np.float32(0.99),
        " Track",
        window=np.int64(1000),
        link_snr_db=np.array(30.0),
        seed=np.uint8(3),
        min_power_dbm=-np.inf,
    )
    plain.tell([1.0, 2.0], False)
    fancy.tell(np.array([1, 2]), np.False_)
    assert through_json(fancy) == through_json(plain)


def test_only_heard_nacks_under_power_are_charged():
    learner = make()
    prior = learner.gains
    for _ in range(20):
        learner.tell([1, 1, 1], None)
        learner.tell([0, 0, 0], False, learn=False)
    for _ in range(10):
        assert learner.ask().any()
        learner.tell([1, 0, 0], False, learn=False)
    assert not learner.ask().any()
    assert learner.gains.tolist() == prior.tolist()


@pytest.mark.parametrize("read", [Learner.ask, Learner.limit_intervals_dbm, Learner.gains.fget])
def test_a_nan_in_the_belief_is_a_broken_invariant(read):
    learner = make()
    learner._receivers[0].method.tracker._settled.means[0, 1] = math.nan
    with pytest.raises(InvariantError):
        read(learner)


def test_the_manual_lists_the_whole_interface_and_its_examples_run():
    page = (ROOT / "docs/python-api.md").read_text(encoding="utf-8").split("## `cbs.Agent`")[0]
    members = [name for name in vars(Learner) if not name.startswith("_")]
    for name in [*inspect.signature(Learner).parameters, *members]:
        assert re.search(rf"`(Learner\.)?{name}[`(]", page), name
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
