"""PUs that pause or are jammed unheard, and SUs that come and go. Harm is counted at the PU."""

import numpy as np
import pytest

from cbs.journal.reader import Journal
from cbs.journal.replay import replay
from cbs.station.pu.jams import JamGuard
from hw.transmitter import Capabilities
from tests.station.world import STEP_S, World

LEARNED = {"max_lag_s": 0.02, "hold_off_s": 0.25}
HOLD = LEARNED | {"idle_hold_s": 5}
ROOMY = {"protection": 0.9, "window": 100}


def on_air_share(world, seconds, names=slice(None)):
    looks = []
    for _ in range(round(seconds / STEP_S)):
        world.run(STEP_S)
        looks.append(any(world.powers_mw[names]))
    return np.mean(looks)


def unheard_charges(world):
    return sum(data["count"] for data in world.of_kind("feedback") if data["outcome"] == "jam")


@pytest.mark.parametrize("timing", [LEARNED, HOLD, LEARNED | {"deaf_after_s": 0.2}])
def test_random_traffic_is_not_taken_for_jams(tmp_path, timing):
    budget = {"protection": 0.8, "max_feedback_rate_hz": 36}
    world = World(tmp_path, limits_dbm=(46, 46, 46), timing=timing, budget=budget)
    world.pu.random, world.pu.period_steps = True, 33
    world.run(30)
    # Gaps of over 0.2 s are 30% of the time at six packets a second.
    assert on_air_share(world, 20) > (0.6 if "deaf_after_s" in timing else 0.95)
    assert world.station.status().jams == 0
    assert unheard_charges(world) <= 0.02 * len(world.pu.packets)


def test_a_probe_ends_when_its_feedback_is_overdue_and_proven_powers_go_on(tmp_path):
    world = World(tmp_path, timing=HOLD)
    world.run(0.5)
    world.pu.idle = True
    world.run(8)
    world.pu.idle = False
    world.warm_up().run(4)
    acked_mw = [p.loudest_mw for p in world.pu.packets if not p.lost]
    world.pu.idle = True
    world.run(0.13)
    for _ in range(50):
        world.run(0.05)
        assert world.pu.gains @ world.on_air_mw() < 1
        assert (world.on_air_mw() < np.max(acked_mw, axis=0)).all()
    assert 0.7 < on_air_share(world, 2) < 0.95
    assert {"quiet_check"} == {data["reason"] for data in world.of_kind("state")[-6:]} - {None}
    assert world.station.status().healthy
    world.run(0.5)
    world.stays_silent(1)


def test_a_pause_unlike_any_known_gets_one_long_check_and_then_the_hold(tmp_path):
    world = World(tmp_path, limits_dbm=(50, 50, 50), timing=HOLD).warm_up()
    world.pu.idle = True
    world.run(0.4)
    world.stays_silent(0.9)
    world.run(0.3)
    assert on_air_share(world, 3) > 0.8


def test_without_a_hold_a_known_pause_is_routine_and_an_unknown_one_is_not(tmp_path):
    world = World(tmp_path, timing=LEARNED).warm_up()
    for expected in ("no_feedback", "pu_idle"):
        world.pu.idle = True
        world.run(0.3)
        world.stays_silent(1.5)
        status = world.station.status()
        assert (status.reason, status.healthy) == (expected, expected == "pu_idle")
        world.pu.idle = False
        world.run_until(lambda: world.on_air_mw().any())


def test_a_hold_needs_a_receiver_that_is_known_to_work(tmp_path):
    world = World(tmp_path, timing=HOLD).warm_up()
    world.pu.idle = True
    world.run(1)
    world.samples = False
    world.run(0.03)
    world.stays_silent(1)


def test_a_probe_ends_even_while_a_lost_agent_holds_up_new_ones(tmp_path):
    world = World(tmp_path, timing=HOLD, control={"lease_s": 2.0}).warm_up()
    world.hosts["su0"].machine = None
    world.run_until(lambda: world.station.status().sus[0].agent == "away")
    world.pu.idle = True
    world.run(0.13)
    proven = world.station.receivers[0].proven
    assert all(0 < world.radios[n].on_air_mw() <= proven.cap_mw(n) for n in ("su1", "su2"))


@pytest.mark.parametrize("timing", [LEARNED, HOLD, LEARNED | {"deaf_after_s": 12}])
@pytest.mark.parametrize("outage_s", [0, 0.3])
def test_a_jam_that_is_never_heard_is_bounded_and_charged(tmp_path, timing, outage_s):
    world = World(tmp_path, timing=timing, budget=ROOMY)
    world.pu.no_reply_db, world.pu.outage_s = 3, outage_s
    world.run(15)
    world.pu.gains[2] *= 100
    world.run(25)
    unheard = sum(packet.lost and not packet.heard for packet in world.pu.packets)
    assert world.station.status().jams >= 1
    assert 0.7 * unheard <= unheard_charges(world) <= 1.1 * unheard
    # The packets that the PU itself holds back come on top.
    assert world.pu.worst_window(100) <= 2 * world.bounds.allowed + 25 * outage_s
    assert np.mean([packet.lost for packet in world.pu.packets]) <= 0.1
    world.run_until(lambda: 0.1 < world.pu.gains @ world.on_air_mw() < 1)


def test_a_pu_that_returns_into_a_changed_channel_is_found_by_a_quiet_check(tmp_path):
    world = World(tmp_path, timing=LEARNED | {"idle_hold_s": 60}, budget=ROOMY)
    world.pu.no_reply_db = 3
    world.run(15)
    world.pu.idle = True
    world.run(3)
    world.pu.gains *= 100
    world.pu.idle, first = False, len(world.pu.packets)
    world.run_until(lambda: world.station.status().feedback.age_s < 0.1, seconds=1)
    assert sum(p.lost for p in world.pu.packets[first:]) <= 1.5 * world.bounds.allowed
    world.run(10)
    assert world.station.status().jams >= 1
    assert world.pu.worst_window(100) <= 2.5 * world.bounds.allowed


def test_on_a_link_whose_losses_get_no_reply_they_count_as_nacks_do(tmp_path):
    world = World(tmp_path, timing=LEARNED, budget=ROOMY)
    world.pu.no_reply_db, world.pu.curve_db = -99, 1.0
    world.run(40)
    assert on_air_share(world, 10) > 0.8
    assert np.mean([packet.lost for packet in world.pu.packets]) <= 0.1
    limits_dbm = [su.limit_dbm for su in world.station.status().sus]
    assert limits_dbm == pytest.approx([0, 10, 5], abs=3)
    world.stop_station()
    with Journal(world.journal_path) as journal:
        assert [run.differing for run in replay(journal)] == [0]


@pytest.mark.parametrize("stall", ["the source", "the station"])
def test_a_stall_of_our_own_is_no_jam(tmp_path, stall):
    world = World(tmp_path, limits_dbm=(50, 50, 50), timing=LEARNED).warm_up()
    for _ in range(10):
        if stall == "the source":
            world.stalled_until_s = world.now_s + 0.15
        else:
            world.hosts["station"].frozen_until_s = world.now_s + 0.15
        world.run(0.5)
    assert (world.station.status().jams, unheard_charges(world)) == (0, 0)
    assert world.of_kind("gap") == []


def test_ceilings_under_the_radios_minimum_lift_with_time_even_across_a_restart(tmp_path):
    world = World(tmp_path, limits_dbm=(50, 50, 50), timing=LEARNED)
    for radio in world.radios.values():
        radio.capabilities = Capabilities(min_power_dbm=10)
    world.warm_up().deafens_mw[:] = 0
    world.run_until(lambda: all((su.ceiling_dbm or 99) < 10 for su in world.station.status().sus))
    world.deafens_mw[:] = np.inf
    world.stop_station()
    world.start_station()
    world.run_until(lambda: world.on_air_mw().any(), seconds=60)


def test_even_the_ceiling_of_an_su_that_was_blamed_lifts_with_time():
    guard = JamGuard(1.0, {}, -1.0)
    guard.on_jam({"a": 10.0}, -1.0)
    guard.on_jam({"a": 1.0}, -1.0)
    ceiling_mw = guard.ceiling_mw("a")
    for now_s in range(1, 200):
        guard.on_time(now_s)
        assert (guard.ceiling_mw("a") == ceiling_mw) == (now_s < 121)
    guard.release("a", 100.0)
    assert guard.ceiling_mw("a") == np.inf


def test_a_silence_that_cannot_end_by_itself_is_unhealthy(tmp_path):
    world = World(tmp_path, limits_dbm=(-10,), timing=LEARNED)
    world.radios["su0"].capabilities = Capabilities(min_power_dbm=19)
    world.run_until(lambda: world.reason == "too_loud", seconds=200)
    assert not world.station.status().healthy


def test_an_idle_su_gives_up_its_share_keeps_its_limit_and_gets_power_when_it_wakes(tmp_path):
    world = World(tmp_path, limits_dbm=(5, 5)).warm_up()
    world.run(10)
    shared_mw = np.median([ask["power_mw"][1] for ask in world.of_kind("ask")[-50:]])
    world.set_idle("su0", True)
    world.run(4)
    su = world.station.status().sus[0]
    assert (su.agent, su.silent, su.limit_dbm) == ("idle", True, pytest.approx(5, abs=1.5))
    assert np.median([ask["power_mw"][1] for ask in world.of_kind("ask")[-50:]]) > 1.5 * shared_mw
    for _ in range(10):
        world.set_idle("su0", False)
        assert world.run_until(lambda: world.on_air_mw()[0] or world.reason == "budget") <= 0.03
        world.set_idle("su0", True)
        world.run(0.05)
    world.set_idle("su1", True)
    world.run(0.05)
    assert (world.reason, world.station.status().healthy) == ("sus_idle", True)


def test_a_slow_agent_gets_a_fair_power_that_seldom_changes_and_slows_nobody(tmp_path):
    world = World(
        tmp_path, limits_dbm=(5, 5, 5), budget={"protection": 0.9, "window": 200}, control={}
    )
    vars(world.hosts["su0"]).update(least_delay_s=0.03, delay_s=0.05, keeps_order=True)
    world.run(30)
    asks, probes = len(world.of_kind("ask")), world.station.planner.probes
    world.run(10)
    power_mw = np.array([ask["power_mw"] for ask in world.of_kind("ask")[asks:]])
    assert world.station.status().sus[0].agent == "slow"
    assert world.station.planner.probes - probes > 150  # of 250 packets
    assert len(set(power_mw[:, 0])) < 25
    assert np.median(power_mw[:, 0]) > np.median(power_mw[:, 1:]) / 2
    world.stop_station()
    with Journal(world.journal_path) as journal:
        assert [run.differing for run in replay(journal)] == [0]


@pytest.mark.parametrize("probes", [2, 5, 10, 20])
def test_a_first_pause_under_untested_powers_never_shows_the_budget_as_broken(tmp_path, probes):
    world = World(tmp_path, timing=HOLD, budget=ROOMY)
    world.run_until(lambda: world.station.planner.probes >= probes)
    world.pu.idle = True
    world.run(3)
    world.pu.idle = False
    world.run(0.2)
    assert world.station.status().budget.worst <= world.bounds.allowed
