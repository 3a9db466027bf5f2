"""No lease, no transmission."""

import itertools
import math

import pytest

from cbs.agent.machine import AgentMachine
from cbs.control.messages import MAX_POWER_MW, Command, encode, parse_report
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


def failing(text):
    def fail(power_mw):
        raise RadioError(text)

    return fail


def command(report, power_mw=2.0, seq=1, epoch="a", su="su1", lease_s=1.0):
    fields = {"su": su, "epoch": epoch, "seq": seq, "power_mw": power_mw, "lease_s": lease_s}
    return Command(version=1, type="command", token=report.token, **fields)


def test_it_starts_by_silencing_the_radio(agent, radio):
    assert radio.calls == [(0.0, 0.0)]
    report = agent.tick(0.0)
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


def test_the_maximum_is_in_decibels(radio):
    agent = AgentMachine("su1", -20.0, radio, map(str, itertools.count()).__next__)
    assert agent.on_command(command(agent.tick(0.0)), 0.0).power_mw == pytest.approx(0.01)


def test_late_foreign_and_invented_commands_are_ignored(agent, radio):
    report = agent.tick(0.0)
    assert agent.on_command(command(report, su="su2"), 0.0) is None
    assert agent.on_command(command(report.model_copy(update={"token": "guess"})), 0.0) is None
    assert agent.on_command(command(report, 0.5), 1.0) is None
    assert radio.calls == [(0.0, 0.0)]


def test_a_replayed_or_overtaken_command_does_not_undo_a_silence(agent):
    report = agent.tick(0.0)
    agent.on_command(command(report, seq=1), 0.0)
    agent.on_command(command(report, 0.0, seq=3), 0.1)
    assert agent.on_command(command(report, seq=1), 0.2) is None
    assert agent.on_command(command(report, seq=2), 0.2) is None
    assert agent.on_command(command(report, seq=3), 0.2) is None
    assert agent.grant[0] == 0


def test_a_dead_stations_command_does_not_undo_its_successors(agent):
    old, new = agent.tick(0.0), agent.tick(0.2)
    assert agent.on_command(command(new, 0.0, epoch="b"), 0.2).epoch == "b"
    assert agent.on_command(command(old, seq=99, epoch="a"), 0.3) is None


def test_a_silence_needs_no_valid_lease(agent, radio):
    old = agent.tick(0.0)
    agent.on_command(command(agent.tick(5.0)), 5.0)
    assert agent.on_command(command(old, 0.0, seq=2), 5.1).power_mw == 0
    assert (radio.calls[-1], agent.grant) == ((0.0, 0.0), (0.0, -math.inf))


def test_a_lease_ends_on_a_clock_that_reads_below_zero(agent):
    agent.on_command(command(agent.tick(-10.0), 0.5), -10.0)
    report = agent.tick(-9.0)
    assert (report.power_mw, report.breaks) == (0, 1)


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


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("unplugged", "unplugged"),
        ("", "the radio failed"),
        (" \n", "the radio failed"),
        ("x" * 301, "x" * 300),
        ("/dev/\udcff", "/dev/?"),
    ],
    ids=["plain", "empty", "blank", "long", "not UTF-8"],
)
def test_a_failed_radio_is_reported_as_unknown_until_it_confirms_silence(agent, radio, text, fault):
    agent.on_command(command(agent.tick(0.0)), 0.0)
    radio.respond = failing(text)
    report = parse_report(encode(agent.on_command(command(agent.tick(0.1), seq=2), 0.1)))
    assert (report.power_mw, report.fault, report.breaks, agent.grant[0]) == (None, fault, 1, 0)
    for now_s in (0.25, 100.0):
        radio.calls.clear()
        assert agent.tick(now_s).power_mw is None
        assert radio.calls == [(0.0, 0.0)]
    radio.respond = lambda power_mw: power_mw
    report = agent.tick(101.0)
    assert (report.power_mw, report.fault) == (0, "")


def test_a_failed_power_is_reported_even_if_the_silence_after_it_worked(agent, radio):
    radio.respond = lambda power_mw: power_mw and failing("")(power_mw)
    report = agent.on_command(command(agent.tick(0.0)), 0.0)
    assert (report.power_mw, report.fault) == (None, "the radio failed")
    assert agent.tick(0.1).power_mw == 0


STOPS = {
    "command": lambda agent, report: agent.on_command(command(report, 0.0, seq=2), 0.5),
    "lease": lambda agent, report: agent.tick(1.0),
    "clock": lambda agent, report: agent.tick(-1.0),
    "idle": lambda agent, report: agent.set_idle(True, 0.5),
    "leave": lambda agent, report: agent.leave(0.5),
}


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize(
    ("respond", "reported_mw"),
    [
        (failing(""), None),
        (lambda _: 0.5, 0.5),
        (lambda _: math.inf, MAX_POWER_MW),
        (lambda _: math.nan, None),
        (lambda _: -0.5, None),
    ],
    ids=["fails", "stays on", "infinite", "nan", "negative"],
)
def test_a_radio_that_does_not_stop_is_never_reported_silent(
    agent, radio, stop, respond, reported_mw
):
    report = agent.on_command(command(agent.tick(0.0)), 0.0)
    radio.respond = respond
    report = STOPS[stop](agent, report)
    assert (report.power_mw, report.idle, agent.grant[0]) == (reported_mw, False, 0)
    assert report.fault
    radio.respond = lambda power_mw: power_mw
    assert agent.tick(2.0).power_mw == 0


def test_a_radio_that_is_stuck_above_its_command_is_reported_at_that_power(agent, radio):
    radio.respond = lambda _: 50.0
    assert agent.on_command(command(agent.tick(0.0)), 0.0).power_mw == 50.0


def test_a_radio_that_fails_from_the_start_is_not_reported_silent(radio):
    radio.respond = failing("")
    assert AgentMachine("su1", 10.0, radio, lambda: "token").tick(0.0).power_mw is None


@pytest.mark.parametrize("applied_mw", [0.0, 0.5, 2.000001])
def test_the_power_is_reported_as_the_radio_applied_it(agent, radio, applied_mw):
    radio.respond = lambda power_mw: power_mw and applied_mw
    report = agent.on_command(command(agent.tick(0.0)), 0.0)
    assert (report.power_mw, report.fault, agent.grant) == (applied_mw, "", (applied_mw, 1.0))


def test_a_power_that_works_clears_the_fault(agent, radio):
    radio.respond = failing("unplugged")
    report = agent.on_command(command(agent.tick(0.0)), 0.0)
    radio.respond = lambda power_mw: power_mw
    report = agent.on_command(command(report, seq=2), 0.0)
    assert (report.power_mw, report.fault, report.breaks) == (2.0, "", 1)


def test_each_power_that_fails_is_a_break(agent, radio):
    radio.respond = failing("unplugged")
    first = agent.on_command(command(agent.tick(0.0)), 0.0)
    assert agent.on_command(command(first, seq=2), 0.0).breaks == 2


def test_leaving_silences_the_radio_for_good(agent, radio):
    report = agent.on_command(command(agent.tick(0.0)), 0.0)
    farewell = agent.leave(0.1)
    assert (report.leaving, farewell.leaving, farewell.power_mw) == (False, True, 0)
    assert agent.on_command(command(farewell, seq=2), 0.1) is None
    assert radio.calls[-1] == (0.0, 0.0)


def test_a_lease_that_ends_as_an_ignored_command_arrives_is_reported_at_once(agent, radio):
    first = agent.tick(0.0)
    agent.on_command(command(first), 0.95)
    assert agent.on_command(command(first), 1.0) is None
    assert radio.calls[-1] == (0.0, 0.0)
    assert agent.tick(1.0).breaks == 1


def test_breaks_count_lapses_and_the_radios_own_but_no_commanded_silence(agent, radio):
    report = agent.on_command(command(agent.tick(0.0), 0.5), 0.0)
    report = agent.on_command(command(report, 0.0, seq=2), 0.0)
    assert agent.tick(-1.0).breaks == report.breaks == 0
    for seq, now_s in [(3, 10.0), (4, 20.0)]:
        agent.on_command(command(agent.tick(now_s), 0.5, seq), now_s)
    radio.interruptions = 5
    assert agent.tick(21.0).breaks == 7


@pytest.mark.parametrize(("lease_s", "heartbeat_s"), [(0.5, 0.0625), (30.0, 0.1)])
def test_it_reports_eight_times_a_lease_and_ten_times_a_second(agent, radio, lease_s, heartbeat_s):
    agent.on_command(command(agent.tick(0.0), 0.0, lease_s=lease_s), 0.0)
    radio.calls.clear()
    assert agent.next_deadline_s() == heartbeat_s
    assert agent.tick(0.99 * heartbeat_s) is None
    assert agent.tick(heartbeat_s).power_mw == 0
    assert radio.calls == []


def test_reports_say_who_sends_them_and_what_was_obeyed(radio):
    radio.capabilities = Capabilities(dead_man=False, min_power_dbm=-20, power_step_db=2)
    agent = AgentMachine("su1", 10.0, radio, map(str, itertools.count()).__next__, "table 7")
    first = agent.tick(0.0)
    agent.link_snr_db = 17.0
    second = agent.on_command(command(first, seq=5), 0.0)
    assert (first.su, first.epoch, first.seq, first.link_snr_db) == ("su1", None, 0, None)
    assert (second.epoch, second.seq, second.link_snr_db) == ("a", 5, 17.0)
    assert (second.session, second.serial) == (first.session, first.serial + 1)
    assert second.token != first.token
    assert second.radio.model_dump() == {
        "max_power_dbm": 10.0,
        "dead_man": False,
        "min_power_dbm": -20,
        "power_step_db": 2,
        "calibration": "table 7",
    }


def test_another_station_needs_a_later_token_than_every_command_obeyed(agent):
    first, second, third = (agent.tick(now_s) for now_s in (0.0, 0.2, 0.4))
    agent.on_command(command(second), 0.4)
    agent.on_command(command(first, seq=2), 0.4)
    unknown = first.model_copy(update={"token": "guess"})
    agent.on_command(command(unknown, 0.0, seq=3), 0.4)
    for report in (first, second, unknown):
        assert agent.on_command(command(report, 0.0, epoch="b"), 0.4) is None
    assert agent.on_command(command(third, epoch="b"), 0.4).power_mw == 2.0


def test_only_the_latest_1024_tokens_are_kept(agent):
    reports = [agent.tick(0.0)]
    for seq in range(1, 1025):
        reports.append(agent.on_command(command(reports[-1], 0.0, seq), 0.0))
    assert agent.on_command(command(reports[0], seq=2000), 0.0) is None
    assert agent.on_command(command(reports[1], seq=2000), 0.0).power_mw == 2.0


def test_going_idle_gives_up_the_power_and_counts_as_a_break(agent, radio):
    report = agent.on_command(command(agent.tick(0.0)), 0.0)
    assert agent.set_idle(False, 0.0) is None
    assert not report.idle
    report = agent.set_idle(True, 0.01)
    assert (report.idle, report.power_mw, report.breaks) == (True, 0, 1)
    assert (radio.calls[-1], agent.grant[0]) == ((0.0, 0.0), 0)
    assert agent.set_idle(True, 0.02) is None


def test_an_idle_agent_confirms_commands_with_no_power(agent, radio):
    report = agent.on_command(command(agent.set_idle(True, 0.0), seq=4), 0.0)
    assert (report.idle, report.power_mw, report.seq, report.breaks) == (True, 0, 4, 0)
    assert set(radio.calls) == {(0.0, 0.0)}


def test_a_woken_agent_waits_for_a_command_that_answers_its_waking(agent):
    before = agent.on_command(command(agent.tick(0.0)), 0.0)
    idle = agent.on_command(command(agent.set_idle(True, 0.1), seq=2), 0.1)
    woken = agent.set_idle(False, 0.2)
    assert (woken.idle, woken.power_mw) == (False, 0)
    assert agent.on_command(command(before, seq=3), 0.2) is None
    assert agent.on_command(command(idle, seq=4), 0.2) is None
    assert agent.on_command(command(woken, seq=5), 0.2).power_mw == 2.0


def test_a_token_issued_on_going_idle_ends_if_the_clock_steps_back(agent):
    agent.set_idle(True, 0.0)
    woken = agent.set_idle(False, 100.0)
    assert agent.on_command(command(woken), 50.0) is None
