"""A program that is not reading its power is not transmitting."""

import pytest

from cbs.agent.demand import Demand


def read_steadily(demand, gap_s, start_s=0.0, wait_s=None):
    """Play a program with such bursts, and an agent that follows it. Return its reads."""
    now_s, reads = start_s, []
    for _ in range(20):
        reads.append((now_s, demand.read(2.0, now_s)))
        demand.paused = False
        now_s += gap_s if reads[-1][1] else wait_s or gap_s
    return reads


@pytest.mark.parametrize(("burst_s", "pause_s"), [(0.001, 0.05), (0.1, 0.3), (2.0, 6.0)])
@pytest.mark.parametrize("wait_s", [1e-6, 1.0])
def test_bursts_of_any_length_keep_their_power_and_a_pause_ends_it(burst_s, pause_s, wait_s):
    demand = Demand(polled=True)
    reads = read_steadily(demand, burst_s, wait_s=wait_s)
    assert all(power_mw == 2.0 for _, power_mw in reads[4:])
    last_s = reads[-1][0]
    assert not demand.idle(last_s + 0.99 * pause_s)
    assert demand.idle(last_s + 1.01 * pause_s)
    assert demand.read(2.0, last_s + 1.01 * pause_s) == 0
    assert demand.paused
    assert not demand.idle(last_s + 1.01 * pause_s)


def test_pauses_do_not_come_to_pass_for_bursts():
    demand = Demand(polled=True)
    for start_s in range(0, 100, 5):
        last_s = read_steadily(demand, 0.001, start_s)[-1][0]
        assert demand.idle(last_s + 0.06)


def test_a_program_that_never_reads_is_idle_soon_after_its_first_grant():
    demand = Demand(polled=True)
    assert not demand.idle(10.0)
    demand.on_grant(10.0)
    demand.on_grant(10.04)
    assert [demand.idle(10.04), demand.idle(10.06)] == [False, True]


def test_reads_say_nothing_of_a_radio_that_the_agent_drives():
    demand = Demand(polled=False)
    demand.on_grant(0.0)
    assert [demand.read(2.0, now_s) for now_s in (0.0, 100.0)] == [2.0, 2.0]
    assert not demand.idle(1000.0)


def test_a_program_that_said_it_is_idle_stays_so_until_it_says_otherwise():
    demand = Demand(polled=True)
    demand.say(True, 0.0)
    demand.paused = False
    assert (demand.read(2.0, 1.0), demand.idle(1.0)) == (0, True)
    demand.say(False, 9.0)
    assert (demand.idle(9.0), demand.read(2.0, 9.0)) == (False, 2.0)
