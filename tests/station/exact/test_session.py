"""One agent's session: rules 1 and 5, and the station's side of docs/protocol.md."""

import math

import pytest

from cbs.control.messages import ProtocolError, Radio
from cbs.station.sus.session import Session
from cbs.station.sus.states import State
from tests.station.exact.parts import BOUNDS, COMMAND_S, GRANTED_S, INSTANT_S, Agent, su


def joining(inherited_until_s=100.0, **settings):
    session, agent = Session(su("a", **settings), BOUNDS, "epoch", inherited_until_s), Agent("a")
    session.on_report(agent.report(), 100.0)
    return session, agent


def joined(**settings):
    session, agent = joining(**settings)
    session.on_report(agent.obey(session.command(100.0)), 100.0)
    return session, agent


def sending(**settings):
    session, agent = joined(**settings)
    session.want(0.5, 100.0)
    session.on_report(agent.obey(session.command(100.0)), 100.0)
    return session, agent


def test_an_su_that_has_not_spoken_is_away_and_gets_no_power():
    session = Session(su("a"), BOUNDS, "epoch", 102.0)
    assert (session.condition, session.transmits_until_s) == (("away", ""), 102)
    assert session.want(4.0, 100.0) is False
    assert (session.wanted_mw, session.applied_mw, session.idle) == (0, 0, False)
    assert not any([session.present(100.0), session.ready(100.0), session.needs_command(100.0)])


def test_a_command_echoes_the_last_token_and_its_lease_runs_from_that_report():
    session, _ = joined()
    assert session.want(0.5, 100.5) is True
    assert session.want(0.5, 100.75) is False
    assert session.command(100.75).model_dump() == {
        "version": 1,
        "type": "command",
        "su": "a",
        "epoch": "epoch",
        "seq": 2,
        "token": "token 2",
        "power_mw": 0.5,
        "lease_s": 2.0,
    }
    assert (session.transmits_until_s, session.changed_s) == (pytest.approx(102.002), 100.5)


@pytest.mark.parametrize(("inherited_s", "live"), [(100.0, True), (100 + INSTANT_S, False)])
def test_only_a_silence_sent_after_the_inherited_lease_lets_it_join(inherited_s, live):
    session, agent = joining(inherited_s)
    assert not session.on_report(agent.obey(session.command(100.0)), 100.5)
    assert (session.live, session.ready(100.5)) == (live, live)
    assert (session.transmits_until_s, session.round_trips.tail_s) == (inherited_s, COMMAND_S)


@pytest.mark.parametrize("wrong", [{"epoch": "another"}, {"seq": 0}, {"seq": 2}])
def test_an_answer_to_no_command_of_ours_confirms_nothing(wrong):
    session, agent = joining()
    session.on_report(agent.obey(session.command(100.0), **wrong), 100.0)
    assert session.state is State.JOINING


def test_only_the_answer_to_the_latest_power_confirms_it_and_as_it_was_applied():
    session, agent = sending()
    renewal = session.command(100.0)
    session.want(0.25, 100.0)
    change = session.command(100.0)
    assert not session.on_report(agent.obey(renewal), 100.0)
    assert (session.state, session.applied_mw) == (State.CHANGING, 0.5)
    assert not session.on_report(agent.obey(change, power_mw=0.125), 100.0)
    assert (session.state, session.applied_mw) == (State.STEADY, 0.125)
    assert (session.condition, session.transmits_until_s) == (("live", ""), 100 + GRANTED_S)


def test_an_overtaken_silence_does_not_end_the_lease_and_the_latest_one_does():
    session, agent = joined()
    early = session.command(100.0)
    session.want(0.5, 100.0)
    session.command(100.0)
    session.want(0.0, 100.0)
    late = session.command(100.0)
    session.on_report(agent.obey(early), 100.25)
    assert session.transmits_until_s == 100 + GRANTED_S
    session.on_report(agent.obey(late), 100.5)
    assert (session.transmits_until_s, session.applied_mw) == (100.5, 0)


@pytest.mark.parametrize(
    ("applied_mw", "state"), [(4.000003, State.STEADY), (4.00001, State.STUCK)]
)
def test_a_power_above_the_one_commanded_is_one_that_it_should_not_have(applied_mw, state):
    session, agent = joined()
    session.want(4.0, 100.0)
    session.on_report(agent.obey(session.command(100.0), power_mw=applied_mw), 100.0)
    assert session.state is state


@pytest.mark.parametrize("way", ["answers a silence", "leaves", "outlives its lease"])
def test_a_radio_that_is_on_when_it_should_be_off_counts_as_on_until_it_confirms_silence(way):
    session, agent = sending()
    if way == "answers a silence":
        session.want(0.0, 100.0)
        agent.obey(session.command(100.0), power_mw=0.5)
    now_s = 103.0 if way == "outlives its lease" else 100.0
    assert session.on_report(agent.report(leaving=way == "leaves", fault="relay"), now_s)
    assert (session.condition, session.transmits_until_s) == (("stuck", "relay"), math.inf)
    assert session.present(now_s) == (way != "leaves")
    assert not session.on_report(agent.report(), now_s)
    session.on_report(agent.obey(session.command(110.0), leaving=False), 110.5)
    assert (session.state, session.transmits_until_s) == (State.STEADY, 110.5)


def test_a_power_under_an_earlier_stations_lease_is_in_order_until_that_ends():
    session, agent = joining(102.0)
    assert not session.on_report(agent.report(power_mw=4.0, epoch="earlier", seq=7), 102.0)
    assert session.state is State.JOINING
    assert session.on_report(agent.report(), 102 + INSTANT_S)
    assert session.state is State.STUCK


@pytest.mark.parametrize("news", [{"power_mw": None, "fault": "unplugged"}, {"epoch": "another"}])
def test_an_agent_with_a_fault_or_another_station_is_dropped_and_keeps_its_lease(news):
    session, agent = sending()
    assert session.on_report(agent.report(**news), 100.5)
    assert (session.state, session.wanted_mw, session.applied_mw) == (State.JOINING, 0, 0)
    assert session.condition == (("fault", "unplugged") if "fault" in news else ("away", ""))
    assert (session.transmits_until_s, session.present(100.5)) == (100 + GRANTED_S, True)
    assert not session.on_report(agent.report(power_mw=None), 100 + GRANTED_S)


def test_a_fault_disturbs_a_power_that_was_applied_even_past_its_lease():
    session, agent = sending()
    assert session.on_report(agent.report(power_mw=None), 103.0)


def test_a_dropped_agent_must_answer_a_silence_that_was_sent_since():
    session, agent = sending()
    before = session.command(100.0)
    session.drop()
    since = session.command(100.0)
    session.drop()
    session.on_report(agent.obey(before, power_mw=0.0), 100.0)
    assert not session.live
    session.on_report(agent.obey(since), 100.0)
    assert session.live


@pytest.mark.parametrize(("power_mw", "until_s"), [(0.0, 100.5), (None, 100 + GRANTED_S)])
def test_a_farewell_ends_the_lease_only_if_it_shows_silence(power_mw, until_s):
    session, agent = sending()
    assert session.on_report(agent.report(leaving=True, power_mw=power_mw), 100.5)
    assert (session.state, session.transmits_until_s) == (State.JOINING, until_s)
    assert session.is_news(Agent("a", "second").report(), 100.5)


@pytest.mark.parametrize(("now_s", "state"), [(101.0, State.STUCK), (102.0, State.JOINING)])
def test_a_silent_farewell_frees_a_stuck_radio_once_the_inherited_lease_is_over(now_s, state):
    session, agent = joining(102.0)
    session.on_report(agent.report(leaving=True, power_mw=4.0), 100.0)
    session.on_report(agent.report(power_mw=0.0), now_s)
    assert session.state is state


@pytest.mark.parametrize("news", [{"breaks": 1}, {"power_mw": 0.25}])
def test_a_break_or_a_drop_in_power_needs_a_new_command_and_vouches_for_nothing(news):
    session, agent = sending()
    renewal = session.command(100.25)
    assert session.on_report(agent.obey(renewal, **news), 100.25) is True
    assert (session.round_trips.vouched_s, session.needs_command(100.25)) == (100, True)
    session.on_report(agent.report(), 100.25)
    assert session.state is State.CHANGING


def test_a_break_that_is_reported_with_silence_matters_only_if_it_was_on():
    session, agent = sending()
    session.want(0.0, 100.0)
    assert session.on_report(agent.obey(session.command(100.0), breaks=1), 100.0)
    assert session.state is State.STEADY
    assert not session.on_report(agent.report(breaks=2), 100.0)


def test_going_idle_gives_up_the_power_but_not_yet_the_lease():
    session, agent = sending()
    assert session.on_report(agent.report(idle=True, power_mw=0.0), 100.5)
    assert (session.idle, session.wanted_mw, session.changed_s) == (True, 0, 100.5)
    assert session.transmits_until_s == 100 + GRANTED_S
    session.on_report(agent.obey(session.command(100.5)), 100.5)
    assert session.transmits_until_s == 100.5


def test_an_old_report_is_no_news_and_a_second_agent_waits_half_a_lease():
    session, agent = joined()
    assert not session.is_news(session.report, 100.0)
    assert session.is_news(agent.report(), 100.0)
    with pytest.raises(ProtocolError, match="another agent is connected as a"):
        session.is_news(Agent("a", "second").report(), 101.0)
    assert session.is_news(Agent("a", "second").report(), 101 + INSTANT_S)


def test_a_new_process_inherits_the_lease_and_neither_the_delays_nor_the_rest():
    session, agent = sending()
    session.on_report(agent.obey(session.command(100.0)), 100.5)
    session.breaks.rests_until_s = 150.0
    second = Agent("a", "second", breaks=7)
    assert not session.on_report(second.report(), 101.75)
    session.on_report(second.obey(session.command(101.75)), 101.75)
    assert (session.live, session.transmits_until_s) == (False, 100 + GRANTED_S)
    session.on_report(second.obey(session.command(103.0)), 103.0)
    assert (session.ready(103.0), session.reserve) == (True, 2)


def test_a_radio_with_no_dead_man_timer_must_be_declared():
    report = Agent("a").report(radio=Radio(max_power_dbm=20.0, dead_man=False))
    with pytest.raises(ProtocolError, match=r"dead_man = false in its \[\[su\]\] table"):
        joined()[0].is_news(report, 100.0)
    assert Session(su("a", dead_man=False), BOUNDS, "epoch", 0.0).is_news(report, 100.0)


def test_such_a_radio_counts_as_on_whenever_it_has_not_confirmed_silence():
    assert joining(dead_man=False)[0].transmits_until_s == math.inf
    session, agent = sending(dead_man=False)
    assert session.transmits_until_s == math.inf
    session.drop()
    session.on_report(agent.obey(session.command(150.0)), 150.5)
    assert session.transmits_until_s == 150.5


@pytest.mark.parametrize("settings", [None, su("a")])
def test_such_a_radio_counts_as_on_until_it_is_taken_out_or_declared_safe(settings):
    session, _ = sending(dead_man=False)
    session.reconfigure(settings, 150.0)
    assert (session.transmits_until_s, session.ready(150.0)) == (150, settings is not None)


def test_an_agent_is_overdue_after_half_a_lease_with_no_report_or_no_confirmation():
    session, agent = joined()
    assert (session.overdue(101.0), session.overdue(101 + INSTANT_S)) == (False, True)
    session.want(0.5, 100.25)
    session.want(0.25, 100.5)
    session.on_report(agent.report(), 101.0)
    assert (session.overdue(101.25), session.overdue(101.25 + INSTANT_S)) == (False, True)
    session.on_report(agent.obey(session.command(101.0)), 101.0)
    assert not session.overdue(102.0)


def due_after(session, wait_s):
    """Is a command due just so long after one, and no sooner?"""
    session.command(0.0)
    return session.needs_command(wait_s) and not session.needs_command(wait_s - INSTANT_S)


def test_commands_are_repeated_renewed_and_sent_for_timing_each_at_its_own_pace():
    assert due_after(joining()[0], 2 / 16)
    assert due_after(sending()[0], 2 / 5)
    session, agent = joined()
    assert due_after(session, 0.08)
    for _ in range(31):
        session.on_report(agent.obey(session.command(100.0)), 100.0)
    session.round_trips.tail_s = COMMAND_S
    assert not session.needs_command(200.0)
    assert not joining()[0].needs_command(101 + INSTANT_S)


def test_only_an_unconfirmed_silence_is_sent_again_after_the_command_latency():
    session, _ = joined()
    assert not session.silence_is_overdue(200.0)
    session.want(0.5, 100.0)
    assert not session.silence_is_overdue(200.0)
    session.want(0.0, 100.0)
    session.command(100.0)
    assert not session.silence_is_overdue(100 + COMMAND_S - INSTANT_S)
    assert session.silence_is_overdue(100 + COMMAND_S)


@pytest.mark.parametrize(
    ("late_s", "reserve", "ready"),
    [(0, 2, True), (4 / 16, 6, True), (4 / 16 + INSTANT_S, 7, False)],
)
def test_a_slow_agent_has_its_own_reserve_up_to_half_of_what_can_be_spent(late_s, reserve, ready):
    session, agent = joined()
    session.on_report(agent.obey(session.command(100.0)), 100 + COMMAND_S + late_s)
    assert (session.reserve, session.ready(101.0)) == (reserve, ready)


def test_a_resting_su_is_not_ready_until_its_rest_ends():
    session, _ = joined()
    session.breaks.rests_until_s = 104.0
    assert (session.ready(104 - INSTANT_S), session.ready(104.0)) == (False, True)
