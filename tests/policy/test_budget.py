from hypothesis import given
from hypothesis import strategies as st

from cbs.policy.budget import Budget, allowed_nacks, smallest_window


@given(st.integers(10, 30), st.integers(0, 3), st.lists(st.booleans(), max_size=80))
def test_it_permits_exactly_when_the_worst_case_fits_every_window(window, reserve, wishes):
    budget, history = Budget(0.6, window, reserve), []
    for wish in wishes:
        worst = history + [True] * (1 + reserve)
        ends = range(len(history) + 1, len(worst) + 1)
        fits = all(sum(worst[max(0, end - window) : end]) <= budget.allowed for end in ends)
        assert budget.permits() == fits
        history.append(wish and fits)
        budget.record(history[-1])
        assert budget.spent == sum(history[-window:])


@given(st.floats(0.01, 0.99999), st.integers(1, 1000))
def test_the_smallest_window_is_the_first_that_works(protection, nacks):
    window = smallest_window(protection, nacks)
    assert allowed_nacks(protection, window - 1) < nacks <= allowed_nacks(protection, window)
