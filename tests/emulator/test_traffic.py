from collections import Counter

import numpy as np
import pytest

from cbs.emulator.traffic import OnOff, Schedule


def packets(periods, on_s=1.0, off_s=0.0, poisson=None, shares=(1,)):
    rng = np.random.default_rng(0)
    schedule = Schedule(rng, OnOff(rng, on_s, off_s), poisson, shares)
    return [schedule.next_receiver(float(period)) for period in range(periods)]


def test_poisson_packets_have_a_variance_equal_to_their_mean_and_none_is_dropped():
    counts = (np.array(packets(100_000, poisson=0.6)) == 0).reshape(-1, 200).sum(axis=1)
    assert counts.mean() == pytest.approx(120, rel=0.015)
    assert counts.var() == pytest.approx(120, rel=0.2)


def test_traffic_and_pauses_last_half_to_one_and_a_half_times_their_mean():
    on = np.array(packets(50_000, on_s=40, off_s=100)) == 0
    lengths = np.diff(np.flatnonzero(np.diff(on, prepend=False)))
    for runs, mean in [(lengths[0::2], 40), (lengths[1::2], 100)]:
        assert (runs.min(), runs.mean(), runs.max()) == pytest.approx(
            (mean / 2, mean, 1.5 * mean), rel=0.05
        )


def test_receivers_get_their_shares_in_every_round():
    order = packets(100, shares=(7, 2, 1))
    assert all(Counter(order[k : k + 10]) == {0: 7, 1: 2, 2: 1} for k in range(0, 100, 10))
