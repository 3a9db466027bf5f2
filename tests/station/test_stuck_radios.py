"""A radio that says it is on when it should be off silences the others, however it says so."""

import pytest

from tests.station.world import LEASE_S, World


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path).warm_up()
    world.radios["su2"].apply = lambda power_mw, valid_for_s: power_mw or 10.0
    return world


def farewell(world):
    report = world.hosts["su2"].machine.leave(world.clock("su2"))
    assert (report.leaving, report.power_mw) == (True, 10)
    world.tell(world.station.on_report, report)
    world.hosts["su2"].machine = None


def lapse(world):
    """It hears no command, so it reports on one from before it was told to stop."""
    world.hosts["su2"].machine.on_command = lambda command, now_s: None


def restart(world):
    """It has obeyed no command of this station."""
    world.start_agent("su2")
    lapse(world)


@pytest.mark.parametrize("way", [farewell, lapse, restart])
def test_the_others_are_silent_until_it_confirms_silence(world, way):
    way(world)
    world.run(3 * LEASE_S)
    world.stays_silent(1)
    assert world.reason == "unconfirmed"
    assert not world.station.status().sus[2].silent
    assert world.station.silences()["su2"] == "unknown"
    assert world.of_kind("feedback")[-1]["exposed"]
    del world.radios["su2"].apply
    world.start_agent("su2")
    world.run_until(lambda: world.on_air_mw().all())


@pytest.mark.parametrize("stop", [World.stop_station, World.kill_station])
def test_a_restart_remembers_it_until_it_is_taken_out_of_the_file(world, stop):
    farewell(world)
    for _ in range(2):
        stop(world)
        world.start_station()
        world.run(LEASE_S)
        world.stays_silent(2)
        assert world.reason == "unconfirmed"
    world.tell(world.station.reconfigure, world.settings().su[:2])
    world.run_until(lambda: world.on_air_mw()[:2].all())


def test_arrivals_faults_and_departures_are_recorded(tmp_path):
    world = World(tmp_path).warm_up()
    world.radios["su1"].broken = True
    world.run(1)
    world.radios["su1"].broken = False
    world.run(1)
    world.hosts["su1"].machine = None
    world.run(1)
    told = [
        (each["state"], each["fault"]) for each in world.of_kind("agent") if each["su"] == "su1"
    ]
    assert told == [("live", ""), ("fault", "unplugged"), ("live", ""), ("away", "")]


def test_the_departures_of_a_faulty_agent_and_of_a_removed_su_are_recorded(tmp_path):
    world = World(tmp_path).warm_up()
    world.radios["su1"].broken = True
    world.run(1)
    world.hosts["su1"].machine = None
    world.run(1)
    world.tell(world.station.reconfigure, world.settings().su[:2])
    world.run(1)
    told = [(each["su"], each["state"]) for each in world.of_kind("agent")[3:]]
    assert told == [("su1", "fault"), ("su1", "away"), ("su2", "away")]
