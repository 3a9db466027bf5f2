import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.feedback.clock import ANCHOR_S, SampleClock
from cbs.station.sus.timeline import Exposure

RATE_HZ, BLOCK, MAX_LAG_S = 1e6, 5000, 0.05
BLOCK_S = BLOCK / RATE_HZ


def feed(clock, blocks, arrival_s, gap_at=None):
    """Return whether the clock was anchored after each block."""
    anchored = []
    for block in blocks:
        clock.on_block(block * BLOCK, arrival_s(block), gap=block == gap_at)
        anchored.append(clock.anchored)
    return anchored


@pytest.fixture
def clock():
    clock = SampleClock(RATE_HZ, MAX_LAG_S)
    assert feed(clock, range(-400, 100), lambda block: 7 + block * BLOCK_S)[-1]
    return clock


@given(st.integers(0, 2**32), st.floats(-100e-6, 100e-6))
def test_times_lie_between_the_truth_and_the_fastest_arrivals(seed, drift):
    clock, jitter_s = (
        SampleClock(RATE_HZ, MAX_LAG_S),
        np.random.default_rng(seed).uniform(0.001, 0.005, 4000),
    )
    taken_s = 7 + np.arange(4000) * BLOCK_S * (1 + drift)
    assert all(feed(clock, range(4000), lambda block: taken_s[block] + jitter_s[block])[500:])
    assert 0.001 <= clock.time_s(3999 * BLOCK) - taken_s[-1] <= 0.002


def test_old_backlog_at_the_start_is_not_taken_for_the_present():
    clock = SampleClock(RATE_HZ, MAX_LAG_S)
    # Two seconds of samples wait, and are read at twice the pace of real time.
    anchored = feed(clock, range(1300), lambda block: max(2 + block * BLOCK_S / 2, block * BLOCK_S))
    assert not any(anchored[:800])
    assert anchored[-1]
    assert clock.time_s(0) == pytest.approx(0, abs=1e-6)


def test_a_stall_is_backlog_until_it_is_caught_up(clock):
    anchored = feed(clock, range(100, 200), lambda block: 7 + max(0.8, block * BLOCK_S))
    assert not any(anchored[:50])
    assert all(anchored[60:])
    assert clock.time_s(0) == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize(("lost_s", "gap_at"), [(0.02, 100), (3.0, 100), (3.0, None)])
def test_lost_samples_reported_or_not_need_a_new_anchor(clock, lost_s, gap_at):
    anchored = feed(clock, range(100, 600), lambda block: 7 + lost_s + block * BLOCK_S, gap_at)
    assert not any(anchored[: round(ANCHOR_S / BLOCK_S) - 1])
    assert anchored[-1]
    assert clock.time_s(0) == pytest.approx(7 + lost_s, abs=1e-3)
    assert clock.losses == (gap_at is None)


@settings(max_examples=40)
@given(
    st.integers(0, 2**32), st.floats(0.003, 0.03), st.sampled_from([1, 2, 4]), st.integers(100, 160)
)
def test_a_small_unreported_loss_misdates_nothing_and_is_made_up_within_a_second(
    seed, lost_s, blocks_per_burst, lost_at
):
    clock, rng = SampleClock(RATE_HZ, 2 * MAX_LAG_S), np.random.default_rng(seed)
    feed(clock, range(-900, 0), lambda block: 7 + block * BLOCK_S)
    blocks = np.arange(lost_at + round(1 / BLOCK_S))
    taken_s = 7 + blocks * BLOCK_S + lost_s * (blocks >= lost_at)
    burst_ends = np.minimum(blocks | (blocks_per_burst - 1), blocks[-1])
    arrival_s = np.maximum.accumulate((taken_s + rng.exponential(0.002, len(blocks)))[burst_ends])
    for block in blocks:
        clock.on_block(block * BLOCK, arrival_s[block], gap=False)
        if block >= lost_at - 10:
            assert clock.anchored
            for earlier in (block, block - 8):
                assert clock.time_s(earlier * BLOCK) - 0.002 <= taken_s[earlier]
                assert taken_s[earlier] <= clock.latest_s(earlier * BLOCK) + 1e-9
    assert clock.time_s(blocks[-1] * BLOCK) == pytest.approx(taken_s[-1], abs=0.002)
    assert clock.losses == 1


def test_a_busy_host_is_not_taken_for_lost_samples(clock):
    # A minute in which one block in ten is held up by some 20 ms, and those behind it wait.
    rng, blocks = np.random.default_rng(0), np.arange(12_100)
    late_s = rng.exponential(0.02, len(blocks)) * (rng.random(len(blocks)) < 0.1)
    arrival_s = np.maximum.accumulate(7 + blocks * BLOCK_S + late_s)
    feed(clock, blocks[100:], arrival_s.__getitem__)
    assert (clock.losses, clock.time_s(0)) == (0, pytest.approx(7, abs=1e-3))


def test_a_reader_that_falls_behind_never_takes_its_backlog_for_the_present(clock):
    # It runs at 87% for three seconds, keeps pace for one, and then catches up. No sample is lost.
    late_s = np.interp(np.arange(1200) * BLOCK_S, [0.5, 3.5, 4.5, 5], [0, 0.45, 0.45, 0])
    for block in range(100, 1200):
        feed(clock, [block], lambda block: 7 + block * BLOCK_S + late_s[block])
        assert clock.time_s(0) == pytest.approx(7, abs=1e-3)
        assert not (clock.anchored and late_s[block] > 1.1 * MAX_LAG_S)
    assert clock.anchored


def test_exposure_too_old_to_be_kept_counts_as_exposed():
    exposure = Exposure()
    exposure.end(0.0)
    for second in range(1, 2000):
        exposure.begin(second)
        exposure.end(second + 0.5)
    assert exposure.overlaps(3.6, 3.9)
    assert not exposure.overlaps(1998.6, 1998.9)
    assert exposure.overlaps(1998.6, 1999.0)
