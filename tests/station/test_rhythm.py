"""The learned rhythm against the closed forms of steady, Poisson and on/off traffic."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.station.pu.rhythm import Rhythm


def learned(gaps_s, events=1):
    rhythm = Rhythm(0.001, {})
    for gap_s in gaps_s:
        rhythm.add(gap_s, events)
    return rhythm


def test_steady_traffic_has_its_period_and_next_to_no_chance_of_a_missed_packet():
    rhythm = learned([0.04] * 1000, events=8)
    assert (rhythm.usual_s, rhythm.long_s, rhythm.pace_hz) == pytest.approx((0.04, 0.04, 200))
    assert 0 < rhythm.survival(0.06) < 2e-3
    assert 0 < rhythm.density_hz(0.08) * 0.04 < 1e-3


@pytest.mark.parametrize("rate_hz", [6, 2500])
def test_poisson_traffic_has_exponential_gaps(rate_hz):
    rhythm = learned(np.random.default_rng(0).exponential(1 / rate_hz, 1600))
    assert rhythm.pace_hz == pytest.approx(rate_hz, rel=0.2)
    assert rhythm.long_s * rate_hz == pytest.approx(math.log(20), rel=0.25)
    for means in (0.5, 1, 3):
        assert rhythm.survival(means / rate_hz) == pytest.approx(math.exp(-means), rel=0.2)
    # The last of these lies past the longest gap that was seen.
    for means in (1, 3, 5, 10):
        ratio = rhythm.density_hz(means / rate_hz) / (rate_hz * math.exp(-means))
        assert 0.5 < ratio < 10


def test_pauses_are_remembered_and_leave_the_pace_alone():
    rhythm = learned(([0.04] * 99 + [5.0]) * 10)
    assert rhythm.pace_hz == pytest.approx(25)
    assert rhythm.survival(1.0) == pytest.approx(0.01, abs=2e-3)
    assert 5.0 <= rhythm.longest_s < 6.0
    assert Rhythm(0.001, rhythm.saved()).survival(1.0) == pytest.approx(0.01, abs=2e-3)


def test_a_new_pace_is_followed_and_an_old_pause_is_forgotten():
    rhythm = learned([0.04] * 500 + [60.0] + [0.5] * 4000)
    assert rhythm.pace_hz == pytest.approx(2)
    assert rhythm.longest_s < 1


def test_a_gap_that_we_caused_is_not_taken_for_a_habit():
    rhythm = learned([0.04] * 200)
    before = rhythm.density_hz(0.3)
    for _ in range(100):
        rhythm.add(0.3, 1, weight=0.0)
    assert (rhythm.density_hz(0.3), rhythm.pace_hz) == pytest.approx((before, 25))


@given(st.lists(st.floats(1e-9, 1e5), max_size=60), st.floats(1e-9, 1e5), st.floats(1, 100))
def test_whatever_the_gaps_no_length_is_impossible_and_survival_falls(gaps_s, gap_s, factor):
    rhythm = learned(gaps_s)
    assert 0 < rhythm.survival(gap_s * factor) <= rhythm.survival(gap_s) <= 1
    assert 0 < rhythm.density_hz(gap_s) < math.inf
