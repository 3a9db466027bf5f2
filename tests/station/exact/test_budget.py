"""Rule 2, the budget is hard, on every history of a small window."""

import itertools

import pytest

from cbs.errors import InputError
from cbs.policy.budget import Budget, allowed_nacks, smallest_window


def test_it_permits_exactly_when_the_next_packet_and_the_reserve_could_be_lost():
    for history in itertools.product([False, True], repeat=7):
        budget = Budget(0.5, 6, 1)
        for charged in history:
            budget.record(charged)
        assert budget.spent == sum(history[-6:])
        fits = [sum((history + (True,) * (1 + reserve))[-6:]) <= 3 for reserve in range(5)]
        assert [budget.permits(reserve) for reserve in range(5)] == fits
        assert budget.permits() == fits[1]


def test_a_run_of_events_counts_as_each_of_them_would():
    budget = Budget(0.5, 6)
    assert (budget.reserve, budget.planned_share) == (0, 0.2)
    for charged, count, expected in [
        (1, 2, [0, 1]),
        (0, 5, [1]),
        (1, 0, [1]),
        (1, 9, range(10, 16)),
    ]:
        budget.record(charged, count)
        assert budget.state() == {"heard": budget.heard, "charged": list(expected)}


@pytest.mark.parametrize(
    ("protection", "window", "allowed"),
    [(0.9, 100, 10), (0.9, 99, 9), (0.99, 300, 3), (0.25, 2, 1)],
)
def test_the_budget_is_rounded_down_but_not_for_the_error_of_a_float(protection, window, allowed):
    assert allowed_nacks(protection, window) == allowed
    assert smallest_window(protection, allowed) == (90 if window == 99 else window)


@pytest.mark.parametrize(
    ("window", "reserve", "words"),
    [
        (9, 0, "allows 0 NACKs; expected a window of at least 10$"),
        (29, 2, "allows 2 NACKs but needs more than the 2 reserved .*at least 30$"),
    ],
)
def test_a_window_with_no_room_beside_the_reserve_is_refused(window, reserve, words):
    with pytest.raises(InputError, match=words):
        Budget(0.9, window, reserve)
    assert Budget(0.9, window + 1, reserve).permits()


@pytest.mark.parametrize(("spent", "wanted", "got"), [(0, 5, 5), (5, 5, 4), (8, 5, 2), (0, 1, 2)])
def test_the_reserve_is_raised_for_a_while_as_far_as_the_budget_permits(spent, wanted, got):
    budget = Budget(0.75, 40, 2)
    budget.record(True, spent)
    with budget.reserving(wanted):
        assert budget.reserve == got
    assert budget.reserve == 2


def test_a_saved_window_is_taken_up_as_far_as_this_one_reaches():
    budget = Budget(0.5, 6)
    budget.restore({"heard": 10, "charged": [0, 3, 4, 9]})
    assert budget.state() == {"heard": 10, "charged": [4, 9]}
    budget.restore({"heard": 2**62, "charged": []})


@pytest.mark.parametrize(
    ("heard", "charged"),
    [(5, [3, 2]), (5, [2, 2]), (5, [-1]), (5, [5]), (5, [1.5]), (2**62 + 1, [])],
)
def test_an_impossible_window_is_refused(heard, charged):
    with pytest.raises(ValueError, match="rising order"):
        Budget(0.9, 100).restore({"heard": heard, "charged": charged})
