"""Several receivers, each near another SU. The World judges every receiver's window."""

import numpy as np
import pytest

from cbs.feedback.events import Event, FeedbackBatch
from cbs.journal.reader import Journal
from cbs.journal.replay import replay
from tests.station.world import World

LIMITS_DBM = [(0, 15, 8), (15, 0, 8)]
TIMING = {"max_lag_s": 0.02, "hold_off_s": 0.25}


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path, LIMITS_DBM, timing=TIMING).warm_up()
    world.run(12)
    return world


def usual_dbm(world):
    return 10 * np.log10(
        np.median([ask["power_mw"] for ask in world.of_kind("ask")[-100:]], axis=0)
    )


def test_each_receiver_binds_the_su_near_it_and_keeps_its_budget(tmp_path):
    world = World(tmp_path, LIMITS_DBM, timing=TIMING)
    for receiver in world.receivers:
        receiver.curve_db = 1.0  # A limit is the middle of a loss curve.
    world.run(20)
    status = world.station.status()
    assert [su.bound_by for su in status.sus[:2]] == ["r0", "r1"]
    assert [su.limit_dbm for su in status.sus] == pytest.approx([0, 0, 8], abs=2)
    assert status.feedback.acks == sum(each.feedback.acks for each in status.receivers)
    world.receivers[1].gains[:] = 1e12
    world.run_until(lambda: world.reason == "budget")
    status = world.station.status()
    assert (status.tightest, status.budget) == ("r1", status.receivers[1].budget)
    assert [each.reason for each in status.receivers] == [None, "budget"]
    world.run(5)
    world.stop_station()
    with Journal(world.journal_path) as journal:
        assert [run.differing for run in replay(journal)] == [0]


def test_a_receiver_may_have_a_protection_of_its_own(tmp_path):
    tables = [{"name": "r0"}, {"name": "r1", "protection": 0.9}]
    world = World(tmp_path, LIMITS_DBM, timing=TIMING, pu=tables).warm_up()
    world.receivers[1].gains[:] = 1e12
    world.run(6)
    assert [each.budget.allowed for each in world.station.status().receivers] == [8, 4]
    assert 0 < world.receivers[1].worst_window(40) <= 4


def test_a_receiver_that_is_seldom_heard_is_safe_and_is_not_waited_for_long(tmp_path):
    world = World(tmp_path, LIMITS_DBM, timing=TIMING)
    world.receivers[1].period_steps, world.receivers[1].random = 300, True
    assert world.run_until(lambda: world.on_air_mw().any(), seconds=40) < 32
    world.run(90)
    assert np.mean([packet.lost for packet in world.receivers[1].packets]) <= 0.2
    assert usual_dbm(world).mean() > -10  # They start at -20 dBm, and known gains allow -2.


def test_a_receiver_that_leaves_stops_holding_back_and_is_safe_when_it_returns(world):
    leaver = world.receivers[1]
    leaver.idle = True
    world.run(20)
    assert world.station.status().receivers[1].activity != "away"
    assert usual_dbm(world)[1] < 0
    world.run(25)
    assert world.station.status().receivers[1].activity == "away"
    assert usual_dbm(world)[1] > 5
    leaver.idle, first = False, len(leaver.packets)
    world.run(0.4)
    assert sum(packet.lost for packet in leaver.packets[first:]) <= 1 + world.bounds.reserve
    assert len(world.of_kind("return")) == 1
    world.run(5)
    assert usual_dbm(world)[1] < 0


def test_a_receiver_that_is_jammed_unheard_is_found_although_another_is_heard(world):
    victim = world.receivers[1]
    victim.no_reply_db = 3
    victim.gains[1] *= 300
    world.run(10)
    assert world.station.status().receivers[1].jams >= 1
    assert victim.worst_window(40) <= 2 * world.bounds.allowed


def test_a_receiver_that_never_appears_delays_the_start_and_no_more(tmp_path):
    world = World(tmp_path, LIMITS_DBM, timing=TIMING)
    world.receivers[1].idle = True
    assert 29 < world.run_until(lambda: world.on_air_mw().any(), seconds=40) < 32


def test_a_loss_that_may_be_anyones_is_charged_to_each_and_such_an_ack_to_none(world):
    world.run_until(lambda: world.on_air_mw().any())
    before = [(each.budget.heard, len(world.of_kind("learn"))) for each in world.station.receivers]
    now_s = world.clock("station")
    events = [Event(outcome, now_s - 0.01, now_s) for outcome in ("ack", "nack")]
    world.tell(world.station.on_feedback, FeedbackBatch(events, now_s))
    for receiver, (heard, lessons) in zip(world.station.receivers, before, strict=True):
        assert (receiver.budget.heard, receiver.budget.charged[-1]) == (heard + 1, heard)
        assert len(world.of_kind("learn")) == lessons


def test_a_receiver_that_is_not_protected_is_listed_with_its_loss(tmp_path):
    world = World(tmp_path, LIMITS_DBM, timing=TIMING, pu=[{"name": "r0"}]).warm_up()
    world.run(5)
    (other,) = world.station.status().unprotected
    assert (other.address, other.sus_silent.nacks) == ("r1", 0)
    assert other.sus_on.nacks == sum(p.lost and p.heard for p in world.receivers[1].packets) > 50
    assert other.sus_on.packets / other.sus_on.seconds == pytest.approx(25, rel=0.1)


def test_receivers_are_added_renamed_and_removed_and_the_rest_keep_what_is_known(world):
    for tables, kept, listens in [
        ([{"name": "phone", "address": "r1"}], {"phone": "r1"}, False),
        ([{"name": "r0"}, {"name": "r1"}], {"r1": "phone"}, True),
    ]:
        world.stop_station()
        known = world.last_status
        world.tables["pu"] = tables
        world.start_station()
        for name, old_name in kept.items():
            (old,) = (each for each in known.receivers if each.name == old_name)
            (new,) = (each for each in world.station.status().receivers if each.name == name)
            assert new.limits_dbm[1] == pytest.approx(old.limits_dbm[1], abs=0.1)
            assert new.budget.spent == old.budget.spent
        assert (world.run_until(lambda: world.on_air_mw().any()) > 1.5) == listens
        world.run(2)
