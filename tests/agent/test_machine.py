"""No lease, no transmission."""

import itertools

import pytest

from cbs.agent.machine import AgentMachine
from cbs.control.messages import Command
from hw.errors import RadioError
from hw.transmitter import Capabilities


class Radio:
    capabilities = Capabilities(max_power_dbm=7.0)
    interruptions = 0

    def __init__(self):
        self.calls = []
        self.respond = lambda power_mw: power_mw

    def apply(self, power_mw, valid_for_s):
        self.calls.append((power_mw, valid_for_s))
        return self.respond(power_mw)


@pytest.fixture
def radio():
    return Radio()


@pytest.fixture
def agent(radio):
    return AgentMachine("su1", 10.0, radio, map(str, itertools.count()).__next__)


def command(report, power_mw=2.0, seq=1, epoch="a", su="su1"):
    fields = {"su": su, "epoch": epoch, "seq": seq, "power_mw": power_mw, "lease_s": 1.0}
    return Command(version=1, type="command", token=report.token, **fields)


def test_it_starts_by_silencing_the_radio(agent, radio):
    report = agent.tick(0.0)
    assert radio.calls == [(0.0, 0.0)]
    assert (report.power_mw, report.radio.max_power_dbm) == (0.0, 7.0)


def test_the_lease_runs_from_the_token_and_not_from_the_command(agent, radio):
    agent.on_command(command(agent.tick(10.0)), 10.75)
    assert radio.calls[-1] == (2.0, 0.25)
    assert agent.tick(10.99).power_mw == 2.0
    assert agent.next_deadline_s() == 11.0
    report = agent.tick(11.0)
    assert (report.power_mw, report.breaks, radio.calls[-1]) == (0.0, 1, (0.0, 0.0))


def test_a_command_is_clamped_to_the_maximum(agent):
    assert agent.on_command(command(agent.tick(0.0), 1e6), 0.0).power_mw == pytest.approx(10.0)


def test_late_foreign_and_invented_commands_are_ignored(agent, radio):
    report = agent.tick(0.0)
    assert agent.on_command(command(report, su="su2"), 0.0) is None
    assert agent.on_command(command(report.model_copy(update={"token": "guess"})), 0.0) is None
    assert agent.on_command(command(report), 1.0) is None
    assert radio.calls == [(0.0, 0.0)]


def test_a_replayed_or_overtaken_command_does_not_undo_a_silence(agent):
    report = agent.tick(0.0)
    agent.on_command(command(report, seq=1), 0.0)
    agent.on_command(command(report, 0.0, seq=3), 0.1)
    assert agent.on_command(command(report, seq=1), 0.2) is None
    assert agent.on_command(command(report, seq=2), 0.2) is None
    assert agent.grant[0] == 0


def test_a_dead_stations_command_does_not_undo_its_successors(agent):
    old, new = agent.tick(0.0), agent.tick(0.2)
    assert agent.on_command(command(new, 0.0, epoch="b"), 0.2).epoch == "b"
    assert agent.on_command(command(old, seq=99, epoch="a"), 0.3) is None


def test_a_silence_needs_no_valid_lease(agent):
    old = agent.tick(0.0)
    agent.on_command(command(agent.tick(5.0)), 5.0)
    assert agent.on_command(command(old, 0.0, seq=2), 5.1).power_mw == 0


def test_a_clock_that_steps_back_ends_the_lease(agent):
    report = agent.tick(100.0)
    agent.on_command(command(report), 100.0)
    assert agent.tick(50.0).power_mw == 0
    assert agent.on_command(command(report, seq=2), 50.0) is None


@pytest.mark.parametrize("applied_mw", [2.5, float("nan"), -1.0])
def test_a_radio_that_applies_a_wrong_power_is_silenced(agent, radio, applied_mw):
    radio.respond = lambda power_mw: power_mw and applied_mw
    report = agent.on_command(command(agent.tick(0.0)), 0.0)
    assert radio.calls[-1] == (0.0, 0.0)
    assert report.power_mw is None
    assert "asked for 2.0 mW" in report.fault


def test_a_failed_radio_is_reported_as_unknown_until_it_confirms_silence(agent, radio):
    def fail(power_mw):
        raise RadioError("unplugged")

    radio.respond = fail
    assert agent.on_command(command(agent.tick(0.0)), 0.0).fault == "unplugged"
    assert agent.tick(0.2).power_mw is None
    radio.respond = lambda power_mw: power_mw
    assert agent.tick(0.4).power_mw == 0
