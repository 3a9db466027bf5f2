"""All the agents together: when the PU counts as exposed, and when the powers count as known."""

import math

import pytest

from cbs.control.messages import ProtocolError
from cbs.station.outputs import Step
from cbs.station.sus.fleet import Fleet
from tests.station.exact.parts import (
    BOUNDS,
    COMMAND_S,
    GRANTED_S,
    INSTANT_S,
    SETTLE_S,
    Agent,
    powers,
    su,
)

BOTH = {"a": 0.5, "b": 0.25}


class Driven:
    """A fleet of a and b that starts at 98 s, so that the inherited leases end at 100 s."""

    def __init__(self, old_lease_s=0.0, stuck=(), **settings):
        self.step, self.stuck = Step(98.0), set(stuck)
        sus = [su("a", **settings), su("b")]
        self.fleet = Fleet(sus, BOUNDS, "epoch", old_lease_s, self.stuck, self.step)
        self.agents = {name: Agent(name) for name in "ab"}
        self.last = {}

    def at(self, now_s):
        self.step.begin(now_s)
        self.fleet.review()
        return self.fleet

    def sent(self):
        commands, self.step.outputs.commands = self.step.outputs.commands, []
        self.last |= {command.su: command for command in commands}
        return powers(commands)

    def report(self, name, **changes):
        report = self.agents[name].report(**changes)
        return self.fleet.on_report(self.fleet.session_for(report), report)

    def obey(self, name, **changes):
        self.sent()
        self.agents[name].obey(self.last[name])
        return self.report(name, **changes)

    def conditions(self):
        records = self.step.finish().records
        assert all(record.kind == "agent" for record in records)
        return [(each.data["su"], each.data["state"], each.data["fault"]) for each in records]


def joined(**settings):
    driven = Driven(**settings)
    driven.at(100.0)
    for name in "ab":
        driven.report(name)
        driven.obey(name)
    driven.at(100.25)
    return driven


def sending(**settings):
    driven = joined(**settings)
    driven.fleet.command(BOTH)
    for name in "ab":
        driven.obey(name)
    driven.fleet.open_span()
    driven.step.finish()
    return driven


@pytest.mark.parametrize(("old_lease_s", "until_s"), [(0.0, 100), (1.0, 100), (30.0, 128)])
def test_an_earlier_stations_lease_is_waited_out_and_then_the_settling(old_lease_s, until_s):
    driven = Driven(old_lease_s)
    assert (driven.fleet.unresponsive_until_s, driven.fleet.commanded) == (until_s, False)
    assert driven.at(until_s + SETTLE_S - INSTANT_S).exposure.ongoing
    assert driven.at(until_s + SETTLE_S).exposure.end_s == until_s + SETTLE_S


def test_exposure_runs_from_the_command_until_the_last_silence_has_settled():
    driven = sending()
    driven.at(100.5).silence_all_but(())
    assert (driven.sent(), driven.fleet.commanded) == ([("a", 0), ("b", 0)], False)
    driven.obey("a")
    driven.at(100.75)
    driven.obey("b")
    assert driven.at(100.75 + SETTLE_S - INSTANT_S).exposure.ongoing
    assert driven.at(101.0).exposure.last_before(101.0) == (100.25, 100.75 + SETTLE_S)


def test_a_command_of_silence_exposes_nobody():
    driven = joined()
    driven.report("a")
    assert (driven.sent(), driven.fleet.exposure.end_s) == ([("a", 0)], 100 + SETTLE_S)


def test_powers_count_from_the_last_confirmation_and_its_settling_until_the_next_change():
    driven = joined()
    fleet = driven.fleet
    fleet.open_span()
    fleet.command(BOTH)
    assert driven.obey("a", power_mw=0.375) is False
    fleet.open_span()
    assert fleet.spans.current is None
    driven.at(100.5)
    assert driven.obey("b") is True
    fleet.open_span()
    span = fleet.spans.current
    driven.at(100.625).command(BOTH)
    fleet.open_span()
    assert (fleet.spans.current, fleet.changed_s, fleet.renewed_s) == (span, 100.25, 100.625)
    driven.at(100.75).command({"a": 0.5})
    assert (span.start_s, span.end_s) == (100.5 + SETTLE_S, 100.75)
    assert span.power_mw == {"a": 0.375, "b": 0.25}
    assert (fleet.history.at(100.7), fleet.history.at(100.75)) == (BOTH, {"a": 0.5})


def test_a_command_renews_those_that_send_and_leaves_the_silent_alone():
    driven = joined()
    driven.fleet.command({"b": 0.25})
    assert (driven.sent(), driven.fleet.commanded) == ([("b", 0.25)], True)
    driven.fleet.command({"b": 0.25})
    driven.fleet.silence_all_but(["b"])
    assert driven.sent() == [("b", 0.25)]
    driven.fleet.command(BOTH)
    driven.fleet.silence_all_but(["b"])
    assert driven.sent() == [("a", 0.5), ("b", 0.25), ("a", 0), ("b", 0.25)]


def test_a_span_is_vouched_for_up_to_the_oldest_command_that_its_sus_have_answered():
    driven = sending()
    fleet, span = driven.fleet, driven.fleet.spans.current
    driven.at(100.5).command(BOTH)
    assert not driven.obey("a")
    assert not driven.report("b")
    assert fleet.vouched_s(span) == 100.25
    assert driven.obey("b")
    assert driven.step.outputs.confirmations == [("a", 3, 0.5), ("b", 3, 0.25)]
    assert fleet.vouched_s(span) == 100.5
    span.power_mw = {}
    assert fleet.vouched_s(span) == math.inf


@pytest.mark.parametrize(("power_mw", "awaited"), [(0.25, False), (0.125, True)])
def test_a_round_waits_for_a_slow_agent_only_if_its_power_changes(power_mw, awaited):
    driven = sending()
    driven.fleet.sessions["b"].round_trips.usual_s = 0.25
    driven.fleet.command({"a": 1.0, "b": power_mw})
    assert driven.obey("a") != awaited


def test_a_round_waits_for_no_agent_that_is_lost_or_was_answering_an_older_command():
    driven = sending()
    driven.fleet.command({"a": 1.0, "b": 1.0})
    driven.fleet.dismiss("b")
    driven.sent()
    driven.fleet.command({"a": 2.0})
    driven.agents["a"].obey(driven.last["a"])
    assert not driven.report("a")
    assert driven.obey("a")


def test_a_report_is_answered_when_its_lease_is_due_for_renewal():
    driven = sending()
    driven.at(100.5)
    driven.report("a")
    driven.at(100.75)
    driven.report("b")
    assert driven.sent() == [("b", 0.25)]


def test_a_lost_agent_is_told_to_stop_and_nothing_is_known_until_its_lease_ends():
    driven = sending()
    driven.at(101.0)
    driven.report("b")
    driven.obey("b")
    fleet = driven.at(101.25 + INSTANT_S)
    assert (driven.sent(), driven.conditions()) == ([("a", 0)], [("a", "away", "")])
    assert (fleet.take_disturbance(), fleet.take_disturbance()) == (True, False)
    assert (fleet.unresponsive_until_s, fleet.commanded) == (100 + GRANTED_S, True)
    driven.at(102.0).open_span()
    assert fleet.spans.current is None
    driven.report("b")
    driven.at(100 + GRANTED_S).open_span()
    assert fleet.spans.current.power_mw == {"b": 0.25}


def test_losing_an_agent_disturbs_only_if_it_may_have_been_on():
    driven = joined()
    driven.fleet.dismiss("a")
    assert driven.fleet.take_disturbance() is False
    driven = sending()
    driven.fleet.silence_all_but(())
    driven.fleet.dismiss("a")
    assert driven.fleet.take_disturbance()
    driven.sent()
    driven.fleet.dismiss("a")
    driven.fleet.dismiss("nobody")
    assert driven.sent() == []


def test_an_unconfirmed_silence_is_sent_again():
    driven = sending()
    driven.fleet.silence_all_but(())
    driven.obey("a")
    driven.at(100.25 + COMMAND_S)
    assert driven.sent() == [("b", 0)]


@pytest.mark.parametrize("third", ["break", "loss"])
def test_three_breaks_under_power_rest_an_su(third):
    driven = sending()
    for breaks in (1, 2):
        assert driven.report("a", breaks=breaks)
        assert driven.fleet.spans.covering(100.3, 100.3) is None
    if third == "break":
        driven.report("a", breaks=3)
    else:
        driven.at(101.5)
    assert driven.fleet.sessions["a"].breaks.rests_until_s == (
        104.25 if third == "break" else 105.5
    )


@pytest.mark.parametrize("way", ["idle", "silenced", "lost in silence"])
def test_other_stops_do_not_count_towards_a_rest(way):
    driven = sending()
    for breaks in (1, 2):
        driven.report("a", breaks=breaks)
    if way == "idle":
        driven.report("a", breaks=3, idle=True, power_mw=0.0)
    else:
        driven.fleet.silence_all_but(())
        driven.obey("a", breaks=2 + (way == "silenced"))
    assert driven.at(102.0).sessions["a"].breaks.rests_until_s == -math.inf


def test_a_probe_counts_for_the_sus_that_sent_in_it():
    driven = joined()
    driven.fleet.command({"a": 0.5})
    driven.obey("a")
    driven.fleet.on_probe()
    driven.fleet.on_probe()
    assert [each.breaks.probes_since for each in driven.fleet.sessions.values()] == [2, 0]


def test_going_idle_and_waking_are_news_for_the_whole_fleet():
    driven = joined()
    assert [driven.report("a", idle=idle) for idle in (True, True, False)] == [True, False, True]


@pytest.mark.parametrize("stopping", ["a", "ab"])
def test_an_su_that_has_gone_idle_is_not_blamed_for_what_follows(stopping):
    driven = sending()
    driven.at(100.5)
    for name in stopping:
        driven.report(name, idle=True, power_mw=0.0, breaks=1)
    history = driven.at(100.5).history
    for _ in range(512):
        driven.at(100.5)
    assert history.at(100.375) == BOTH
    assert history.at(100.5) == ({"b": 0.25} if stopping == "a" else {})


def test_a_lost_su_may_be_blamed_until_its_lease_ends():
    driven = sending()
    driven.at(101.5)
    driven.at(100 + GRANTED_S)
    history = driven.at(103.0).history
    assert (history.at(102.0), history.at(100 + GRANTED_S)) == (BOTH, {})


@pytest.mark.parametrize("tail_s", [None, COMMAND_S, 0.25])
def test_powers_are_unknown_for_too_long_once_they_should_have_settled(tail_s):
    driven = sending()
    fleet = driven.fleet
    assert not fleet.unknown_for_too_long(200.0)
    fleet.sessions["b"].round_trips.tail_s = 0.5
    if tail_s:
        fleet.sessions["a"].round_trips.tail_s = tail_s
        fleet.command(BOTH | {"a": 1.0})
    else:
        fleet.dismiss("a")
    due_s = 100.25 + (tail_s or COMMAND_S) + SETTLE_S
    assert not fleet.unknown_for_too_long(due_s)
    assert fleet.unknown_for_too_long(due_s + INSTANT_S)
    fleet.silence_all_but(())
    assert not fleet.unknown_for_too_long(200.0)


def test_the_slowest_agent_that_is_changing_decides_when_that_is():
    fleet = joined().fleet
    fleet.sessions["b"].round_trips.tail_s = 0.25
    fleet.command(BOTH)
    assert not fleet.unknown_for_too_long(100.5 + SETTLE_S)


def test_the_fleet_takes_as_long_to_stop_as_the_slowest_agent_that_may_have_power():
    assert Driven().fleet.stopping_s() == COMMAND_S + SETTLE_S
    fleet = joined().fleet
    fleet.sessions["a"].round_trips.tail_s = 0.25
    assert fleet.stopping_s() == 0.25 + SETTLE_S
    fleet.sessions["a"].round_trips.tail_s = 0.5
    assert fleet.stopping_s() == COMMAND_S + SETTLE_S


def test_a_leap_drops_every_agent_and_begins_their_leases_again():
    driven = sending()
    driven.step.begin(200.0)
    driven.fleet.on_leap(100.25)
    assert driven.sent() == [("a", 0), ("b", 0)]
    assert driven.at(200.0).unresponsive_until_s == 200 + GRANTED_S


def test_abandoning_silences_every_agent_that_has_spoken():
    assert powers(sending().fleet.abandon()) == [("a", 0), ("b", 0)]
    driven = Driven()
    driven.report("b")
    assert powers(driven.fleet.abandon()) == [("b", 0)]


def test_a_stuck_radio_exposes_the_pu_and_is_remembered_until_it_confirms_silence():
    driven = joined()
    assert driven.conditions() == [("a", "live", ""), ("b", "live", "")]
    driven.report("a", power_mw=4.0, fault="relay")
    assert (driven.stuck, driven.at(100.5).unresponsive_until_s) == ({"a"}, math.inf)
    assert driven.fleet.exposure.last_before(100.5) == (100.25, math.inf)
    driven.obey("a", fault="")
    assert driven.conditions() == [("a", "stuck", "relay"), ("a", "live", "")]
    assert (driven.stuck, driven.at(100.5).unresponsive_until_s) == (set(), -math.inf)


def test_a_radio_that_an_earlier_run_left_stuck_still_counts_as_on():
    driven = Driven(stuck="a")
    assert driven.at(200.0).unresponsive_until_s == math.inf
    driven.report("a")
    assert (driven.conditions(), driven.stuck) == ([], {"a"})


def test_a_fault_is_recorded_once_and_its_end_only_as_the_return():
    driven = sending()
    for _ in range(2):
        driven.report("a", power_mw=None, fault="unplugged")
    driven.report("a", power_mw=0.0, fault="")
    driven.at(100.5)
    driven.report("a")
    driven.obey("a")
    assert driven.conditions() == [("a", "fault", "unplugged"), ("a", "live", "")]


def test_an_unknown_su_is_refused_with_the_names_that_are_known():
    with pytest.raises(ProtocolError, match=r"no \[\[su\]\] named c; .*a.*b"):
        Driven().fleet.session_for(Agent("c").report())


def test_a_retired_su_goes_once_it_is_known_to_be_silent_and_still_settles():
    driven = sending()
    fleet = driven.fleet
    fleet.reconfigure([su("b")])
    assert (fleet.take_disturbance(), fleet.remove_retired()) == (True, [])
    fleet.silence_all_but(())
    driven.obey("b")
    assert driven.at(100.5).remove_retired() == []
    driven.obey("a")
    assert (fleet.remove_retired(), fleet.take_disturbance()) == (["a"], True)
    assert (list(fleet.sessions), fleet.transmits_until_s()) == (["b"], 100.5)


def test_a_round_does_not_wait_for_an_su_that_was_removed():
    driven = joined()
    driven.report("a")
    driven.fleet.reconfigure([su("b")])
    driven.fleet.remove_retired()
    driven.fleet.command({"b": 0.25})
    assert driven.obey("b")


def test_an_su_that_is_added_has_an_epoch_of_its_own_each_time():
    driven = joined()
    for _ in range(2):
        driven.fleet.reconfigure([su("b")])
        driven.fleet.remove_retired()
        driven.fleet.reconfigure([su("a"), su("b")])
        assert driven.fleet.transmits_until_s() == 100
        epoch, driven.agents["a"] = driven.last["a"].epoch, Agent("a")
        driven.conditions()
        driven.report("a")
        driven.obey("a")
        assert driven.last["a"].epoch not in (epoch, "epoch")
        assert driven.conditions() == [("a", "live", "")]


def test_adding_a_radio_with_no_dead_man_timer_exposes_the_pu_at_once():
    fleet = joined().fleet
    fleet.reconfigure([su("a"), su("b"), su("c", dead_man=False)])
    assert fleet.exposure.last_before(101.0) == (100.25, math.inf)
