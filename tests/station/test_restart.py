"""What a restart keeps, what it drops, and that it never refills the budget."""

import numpy as np
import pytest

from cbs.journal.reader import Journal
from cbs.journal.replay import replay
from cbs.journal.writer import JournalWriter
from cbs.station.records import Record
from tests.station.world import World
from tests.support import run_cbs


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path).warm_up()
    world.run(6)
    return world


def limits(world):
    return dict(
        zip(world.station.state.names, world.station.state.learner.limits_dbm[0], strict=True)
    )


def widths(world):
    low, high = world.station.state.learner.limit_intervals_dbm()
    return high - low


def prior(tmp_path):
    (tmp_path / "prior").mkdir()
    return limits(World(tmp_path / "prior"))


def test_a_clean_stop_resumes_the_belief_and_the_very_window(world):
    station = world.station
    world.stop_station()
    world.start_station()
    learner = world.station.state.learner
    assert learner.limits_dbm == pytest.approx(station.state.learner.limits_dbm, abs=0.01)
    assert learner.budget.state() == station.state.learner.budget.state()
    assert world.station.state.receivers[0].to_listen == 0


def test_a_crash_keeps_the_belief_and_counts_the_unknown_against_the_budget(world):
    before = limits(world)
    world.kill_station()
    world.start_station()
    assert limits(world) == pytest.approx(before, abs=0.01)
    assert world.station.state.receivers[0].to_listen == world.bounds.window


def test_a_crash_charges_only_what_can_have_been_lost_when_the_window_has_room(tmp_path):
    world = World(tmp_path, budget={"protection": 0.5, "window": 200}).warm_up()
    budget = world.station.state.learner.budget
    world.kill_station()
    world.start_station()
    # 25 packets a second, for a second of journal and a lease of 0.4 s; and the reserve.
    assert world.station.state.learner.budget.spent == budget.spent + 35 + world.bounds.reserve
    assert world.station.state.receivers[0].to_listen == 0


@pytest.mark.parametrize("clean", [True, False])
def test_restarting_again_and_again_never_refills_the_budget(world, clean):
    world.pu.gains[:] = 1e12
    for _ in range(6):
        world.run_until(lambda: world.reason == "budget")
        world.stop_station() if clean else world.kill_station(lost_s=1.0)
        world.start_station()
    assert (
        sum(world.judge.harm[""]) > 2 * world.bounds.allowed
    )  # The World has judged every window.


def test_the_belief_widens_with_downtime(world):
    before = widths(world)
    world.stop_station()
    world.start_station(downtime_s=3600)
    assert (widths(world) > before + 3).all()


def test_another_frequency_drops_the_belief(world, tmp_path):
    world.stop_station()
    world.protected = {"frequency_hz": 915e6}
    world.start_station()
    assert limits(world) == prior(tmp_path)
    assert world.station.state.receivers[0].to_listen == world.bounds.window


def test_another_method_drops_the_belief_and_keeps_the_window(world):
    station = world.station
    world.stop_station()
    world.tables["learner"] = {"method": "bisect"}
    world.start_station()
    assert world.station.state.learner.budget.state() == station.state.learner.budget.state()
    assert world.station.state.learner.state()["arguments"]["method"] == "bisect"
    assert len(set(limits(world).values())) == 1, "every SU is at the prior"


def test_a_longer_window_must_be_listened_to(world):
    world.stop_station()
    world.tables["budget"] = {"protection": 0.8, "window": 80}
    world.start_station()
    assert world.station.state.receivers[0].to_listen == 80


def test_a_changed_set_of_sus_keeps_the_others(world):
    station = world.station
    world.stop_station()
    world.tables["su"] = [{"name": name, "max_power_dbm": 20} for name in ("new", "su2")]
    world.start_station()
    assert limits(world).keys() == {"new", "su2"}
    assert limits(world)["su2"] == pytest.approx(station.state.learner.limits_dbm[0, 2], abs=0.01)


def test_another_calibration_drops_that_su_alone(world):
    world.stop_station()
    world.start_agent("su1", calibration="new table")
    world.start_station()
    world.run_until(lambda: world.of_kind("forget"))
    world.run(1)
    assert world.of_kind("forget") == [{"su": "su1"}]


def test_a_ceiling_after_a_jam_survives_a_restart(world):
    world.deafens_mw[:] = 0
    world.run_until(lambda: world.station.status().jams)
    ceilings = [su.ceiling_dbm for su in world.station.status().sus]
    world.kill_station()
    world.start_station()
    assert any(ceiling is not None for ceiling in ceilings)
    assert [su.ceiling_dbm for su in world.station.status().sus] == ceilings


def test_a_hold_off_and_its_doubling_survive_a_restart(tmp_path):
    world = World(tmp_path, timing={"max_lag_s": 0.02, "hold_off_s": 5}).warm_up()
    world.deafens_mw[:] = 0
    world.run_until(lambda: world.station.status().jams)
    world.stop_station()
    world.start_station()
    assert world.run_until(lambda: world.on_air_mw().any()) > 4.5
    world.run_until(lambda: world.station.status().jams)
    assert world.run_until(lambda: world.on_air_mw().any()) > 9.5


@pytest.mark.parametrize("reason", ["pu_loss", "too_fast", "blind"])
def test_a_restart_does_not_transmit_into_a_pu_known_to_be_unfit(tmp_path, reason):
    rate_hz = 15 if reason == "too_fast" else 25
    world = World(tmp_path, budget={"protection": 0.8, "max_feedback_rate_hz": rate_hz})
    world.pu.own_loss, world.blind = 0.6 * (reason == "pu_loss"), reason == "blind"
    world.run(8)
    world.stop_station()
    world.start_station()
    world.run(8)
    assert world.reason == reason
    assert world.of_kind("ask") == []


def test_a_mute_that_would_reach_nobody_is_refused(world, tmp_path):
    world.stop_station()
    (tmp_path / "empty").mkdir()
    for words, message in [
        (["--state-dir", tmp_path / "typo"], "No such file"),
        (["--state-dir", tmp_path / "empty"], "none ever has"),
        (["su22", "--state-dir", tmp_path], "did you mean 'su2'"),
    ]:
        done = run_cbs("mute", *words)
        assert (done.returncode, message in done.stderr) == (2, True)
    assert run_cbs("mute", "su2", "--state-dir", tmp_path).returncode == 0
    assert [path.name for path in tmp_path.rglob("muted*")] == ["muted.su2"]


def test_forgetting_while_stopped_keeps_the_budget(world, tmp_path):
    station = world.station
    world.stop_station()
    assert run_cbs("forget", "--state-dir", tmp_path).returncode == 0
    world.start_station(downtime_s=30)
    assert limits(world) == pytest.approx(prior(tmp_path))
    assert world.station.state.learner.budget.state() == station.state.learner.budget.state()


def test_replay_reproduces_every_decision_of_every_run(world):
    world.deafens_mw[0] = 0.01
    world.tell(world.station.forget, "su2")
    world.run(3)
    world.tell(world.station.reconfigure, world.settings().su[:2])
    world.run(3)
    world.kill_station()
    world.start_station()
    world.run(4)
    world.stop_station()
    with Journal(world.journal_path) as journal:
        outcomes = replay(journal)
    assert [outcome.differing for outcome in outcomes] == [0, 0]
    assert sum(outcome.decisions for outcome in outcomes) == len(world.of_kind("ask")) > 100


def test_replay_notices_a_journal_that_was_changed(world, tmp_path):
    records = list(world.records)
    index = next(
        i for i, r in enumerate(records) if r.kind == "learn" and np.any(r.data.get("power_mw"))
    )
    records[index] = Record(
        "learn", 0.0, records[index].data | {"ack": not records[index].data["ack"]}
    )
    writer = JournalWriter(tmp_path / "changed.sqlite", 100)
    writer.append(records, 0.0)
    writer.close(60)
    done = run_cbs("replay", tmp_path / "changed.sqlite")
    assert done.returncode == 1
    assert "differ, first at record" in done.stdout


def test_a_longer_lease_of_the_last_run_is_waited_out(tmp_path):
    world = World(tmp_path, control={"lease_s": 4.0}).warm_up()
    world.kill_station()
    world.hosts["su0"].machine = None
    world.tables["control"] = {"lease_s": 0.4}
    world.start_station()
    asks = len(world.of_kind("ask"))
    # The World checks that every packet under su0's old lease is charged.
    assert world.run_until(lambda: len(world.of_kind("ask")) > asks) >= 4.0


def test_a_stop_charges_the_packets_in_flight_unless_they_were_heard(tmp_path):
    world = World(tmp_path, limits_dbm=(50, 50, 50)).warm_up()
    assert world.station.events_at_risk() is None
    world.samples = False
    world.stop_station()
    heard = len(world.of_kind("feedback"))
    world.start_station()
    assert list(world.station.receivers[0].budget.charged)[-2:] == [heard, heard + 1]
    assert world.bounds.reserve == 2


def test_neither_joining_agents_nor_jams_write_checkpoints(tmp_path):
    world = World(tmp_path, limits_dbm=[20] * 12)
    world.start_agent("su1", calibration="a table")
    world.warm_up().deafens_mw[:] = 0
    world.run_until(lambda: world.station.status().jams)
    assert len(world.of_kind("checkpoint")) == 1
    world.kill_station()
    world.start_station()
    assert world.station.state.calibrations["su1"] == "a table"
