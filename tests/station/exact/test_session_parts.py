"""What a session is made of: its lease, round trips, breaks, states and abilities."""

import math

import pytest

from cbs.control.messages import Radio
from cbs.errors import InvariantError
from cbs.station.sus.abilities import learner_values
from cbs.station.sus.breaks import Breaks
from cbs.station.sus.lease import Lease
from cbs.station.sus.round_trips import RoundTrips
from cbs.station.sus.session import Session
from cbs.station.sus.states import State, Trigger, following
from tests.station.exact.parts import BOUNDS, Agent, su


def test_a_lease_runs_from_the_newest_token_until_silence_is_confirmed():
    lease = Lease(2.0, -50.0)
    assert (lease.until_s, lease.proven_silent) == (-50, False)
    lease.grant(100.0)
    lease.grant(99.0)
    assert lease.until_s == pytest.approx(102.002)
    lease.give_up(101.0)
    lease.give_up(101.5)
    assert (lease.until_s, lease.proven_silent) == (101, True)
    lease.grant(101.0)
    assert lease.proven_silent is False


def test_a_lease_that_was_handed_over_cannot_be_given_up():
    lease = Lease(2.0, 50.0)
    lease.extend_to(102.0)
    lease.hand_over()
    lease.give_up(101.0)
    assert lease.until_s == 102


@pytest.mark.parametrize(
    ("granted_s", "inherited_s", "expected_s"),
    [(100.0, 100.0, (100, 100)), (100.5, 90.0, (202.002, 90)), (90.0, 130.0, (230, 230))],
)
def test_after_a_leap_only_the_leases_that_were_running_run_on(granted_s, inherited_s, expected_s):
    lease = Lease(2.0, inherited_s)
    lease.extend_to(granted_s)
    lease.after_leap(100.0, 200.0)
    assert (lease.until_s, lease.inherited_until_s) == pytest.approx(expected_s)


def rests_s(probes_between):
    breaks, rests = Breaks(0.25), []
    for probes in probes_between:
        breaks.probes_since += probes
        breaks.add(100.0)
        rests.append(max(0, breaks.rests_until_s - 100))
    return rests


def test_a_third_break_in_a_row_brings_a_rest_that_doubles_up_to_a_minute():
    assert rests_s([0] * 11) == [0, 0, 0.5, 1, 2, 4, 8, 16, 32, 60, 60]
    assert rests_s([0] * 2000)[-1] == 60
    assert (Breaks(0.25).rests_until_s, Breaks(0.25).probes_since) == (-math.inf, 0)


def test_two_probes_clear_the_count_of_breaks_and_one_does_not():
    assert rests_s([0, 1, 1]) == [0, 0, 0.5]
    assert rests_s([0, 0, 2, 0, 0]) == [0, 0, 0, 0, 0.5]


def taking(*delays_s):
    trips, now_s = RoundTrips(0.25), 100.0
    for delay_s in delays_s:
        seq = trips.on_send(now_s)
        now_s += delay_s
        trips.on_answer(seq, now_s, timed=True)
    return trips


@pytest.mark.parametrize(
    ("delays_s", "tail_s"),
    [
        ([], 0.25),
        ([0.125], 0.25),
        ([0.125, 0.125, 0.75], 0.75),
        ([0.75] + [0.125] * 9, 0.75),
        ([0.75] + [0.125] * 10, 0.25),
        ([0.5, 0.375, 0.75] + [0.125] * 10, 0.5),
        ([0.5, 0.75] + [0.125] * 198, 0.5),
        ([0.5, 0.75] + [0.125] * 199, 0.25),
    ],
)
def test_the_tail_is_the_worst_of_10_delays_or_the_second_worst_of_200(delays_s, tail_s):
    assert taking(*delays_s).tail_s == tail_s


@pytest.mark.parametrize(
    ("delays_s", "usual_s"),
    [([], 0), ([0.5], 0.5), ([0.25, 0.5], 0), ([0.75, 0.125, 0.5], 0.5), ([4, 3, 2, 1], 2)],
)
def test_an_agent_is_usually_slow_if_most_of_its_delays_are_too_long(delays_s, usual_s):
    assert taking(*delays_s).usual_s == usual_s


def test_an_agent_is_timed_until_30_delays_are_known_and_while_it_is_slow():
    assert taking(*[0.25] * 29).needs_timing
    assert not taking(*[0.25] * 30).needs_timing
    assert taking(*[0.25] * 30, 0.5).needs_timing


def test_a_new_process_is_timed_afresh():
    trips = taking(*[0.5] * 30)
    trips.forget_delays()
    assert (trips.tail_s, trips.usual_s, trips.needs_timing) == (0.25, 0, True)


def test_a_lost_command_waits_until_a_later_one_is_obeyed():
    trips = RoundTrips(0.25)
    assert (trips.vouched_s, trips.last_sent_s) == (-math.inf, -math.inf)
    assert [trips.on_send(now_s) for now_s in (100.0, 100.5)] == [1, 2]
    assert trips.on_answer(2, 100.625, timed=True) == 100.5
    assert trips.on_answer(1, 105.0, timed=True) == 100
    assert (trips.tail_s, trips.answered_seq, trips.vouched_s) == (0.625, 2, 100.5)


def test_one_hold_up_counts_once_and_an_untimed_answer_or_a_heartbeat_never():
    trips = RoundTrips(0.25)
    trips.on_answer(trips.on_send(90.0), 99.0, timed=False)
    first, second = trips.on_send(100.0), trips.on_send(100.0)
    trips.on_answer(first, 100.5, timed=True)
    trips.on_answer(second, 101.0, timed=True)
    trips.on_send(101.0)
    trips.on_answer(second, 109.0, timed=True)
    assert trips.tail_s == 0.5


def test_a_stall_of_the_station_leaves_only_the_commands_in_flight_untimed():
    trips = RoundTrips(0.25)
    before = trips.on_send(100.0)
    trips.skip_timing(101.0)
    trips.on_answer(before, 101.0, timed=True)
    trips.on_answer(trips.on_send(101.0), 101.5, timed=True)
    assert trips.tail_s == 0.5


def test_only_the_last_256_commands_can_be_answered():
    trips = RoundTrips(0.25)
    for now_s in range(1, 301):
        trips.on_send(now_s)
    assert trips.on_answer(44, 300.0, timed=True) is None
    assert trips.on_answer(301, 300.0, timed=True) is None
    assert (trips.on_answer(45, 300.0, timed=True), trips.tail_s) == (45, 255)


@pytest.mark.parametrize("state", [State.JOINING, State.STUCK])
def test_giving_power_to_a_session_that_is_not_live_is_a_broken_invariant(state):
    with pytest.raises(InvariantError, match=f"{state.name} cannot be COMMANDED"):
        following(state, Trigger.COMMANDED)


def values_of(settings, **fields):
    session = Session(settings, BOUNDS, "epoch", 0.0)
    session.report = Agent("a").report(**fields) if fields else None
    return learner_values(session)


def test_until_an_agent_reports_the_learner_has_the_stations_figures():
    assert values_of(su("a", link_snr_db=12.3, weight=3)) == {
        "max_power_dbm": 20,
        "link_snr_db": 12.25,
        "weight": 3,
        "min_power_dbm": None,
        "power_step_db": 0,
    }


@pytest.mark.parametrize(
    ("own_dbm", "reported_db", "expected"),
    [
        (14.0, None, (14, 24, 14)),
        (26.0, 17.0, (20, 11, 16)),
        (100.0, -50.0, (20, -50, 16)),
        (20.0, 150.0, (20, 150, 16)),
    ],
)
def test_the_lower_maximum_holds_and_the_links_snr_is_for_it(own_dbm, reported_db, expected):
    radio = Radio(max_power_dbm=own_dbm, dead_man=True, min_power_dbm=16.0, power_step_db=2.0)
    values = values_of(su("a"), radio=radio, link_snr_db=reported_db)
    assert (values["max_power_dbm"], values["link_snr_db"], values["min_power_dbm"]) == expected
    assert values["power_step_db"] == 2
