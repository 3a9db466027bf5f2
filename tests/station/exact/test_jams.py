"""After a jam: the hold-off, the ceilings and the proven powers."""

import math

import pytest

from cbs.station.pu.jams import JamGuard
from cbs.station.pu.proven import ProvenPowers
from tests.station.exact.parts import INSTANT_S


def guard_with(**users):
    """Each SU is given as its ceiling, its highest ACKed power and its convictions."""
    keys = ("ceiling_mw", "proven_mw", "convictions")
    ceilings = {name: dict(zip(keys, user, strict=False)) for name, user in users.items()}
    return JamGuard(1.5, {"ceilings": ceilings}, 100.0)


def ceilings(guard):
    return [guard.ceiling_mw(name) for name in "ab"]


def hold_off_s(guard, now_s=100.0):
    guard.on_jam({"a": 1.0}, now_s)
    return guard.hold_until_s - now_s


def test_the_hold_off_doubles_up_to_300_s():
    guard = guard_with()
    assert guard.hold_until_s == -math.inf
    assert [hold_off_s(guard) for _ in range(10)] == [1.5, 3, 6, 12, 24, 48, 96, 192, 300, 300]


@pytest.mark.parametrize(("acks", "next_s"), [(24, 6), (25, 3), (50, 1.5), (75, 1.5)])
def test_the_hold_off_halves_with_every_25_acked_probes(acks, next_s):
    guard = guard_with()
    for acked in (7, acks):
        hold_off_s(guard)
        for _ in range(acked):
            guard.on_ack({}, 100.0)
    assert hold_off_s(guard) == next_s


@pytest.mark.parametrize(("calm_s", "next_s"), [(3600, 3), (3600.5, 1.5)])
@pytest.mark.parametrize("restart", [False, True])
def test_the_hold_off_starts_small_again_after_a_calm_hour(calm_s, next_s, restart):
    guard, now_s = guard_with(), 101.5 + calm_s
    hold_off_s(guard)
    if restart:
        guard = JamGuard(1.5, guard.state(now_s), now_s)
        assert guard.hold_until_s in (now_s, -math.inf)
    assert hold_off_s(guard, now_s) == next_s


def test_a_restart_keeps_the_ceilings_and_the_rest_of_the_hold_off():
    guard = guard_with()
    hold_off_s(guard)
    resumed = JamGuard(1.5, guard.state(101.0), 7.0)
    assert (resumed.hold_until_s, ceilings(resumed)) == (7.5, [0.1, math.inf])


@pytest.mark.parametrize(
    ("users", "expected"),
    [
        ({"a": (None, 3.0), "b": (None, 8.0)}, [3, math.inf]),
        ({"a": (None, 6.0), "b": (None, 1.0)}, [4, 1]),
        ({"a": (9.0, 6.0), "b": (None, 1.0)}, [2, math.inf]),
        ({"a": (None, 8.0), "b": (None, 9.0)}, [0.8, 0.8]),
    ],
    ids=["one was louder", "both were", "one was on its way up", "none was"],
)
def test_each_su_that_was_louder_than_in_any_acked_probe_gets_a_ceiling(users, expected):
    guard = guard_with(**users)
    guard.on_jam({"a": 8.0, "b": 8.0}, 100.0)
    assert ceilings(guard) == expected


def test_with_no_ack_between_jams_the_ceiling_falls_by_10_20_and_30_db():
    guard, found = guard_with(), []
    for acked in (False, False, False, False, True):
        if acked:
            guard.on_ack({}, 100.0)
        guard.on_jam({"a": 1000.0}, 100.0)
        found.append(guard.ceiling_mw("a"))
    assert found == pytest.approx([100, 10, 1, 1, 100])


@pytest.mark.parametrize(("again_mw", "expected"), [(8.0, [0.08, 0.08]), (8.5, [2.125, math.inf])])
def test_a_second_jam_at_powers_near_the_acked_ones_shows_that_the_channel_changed(
    again_mw, expected
):
    guard = guard_with(a=(None, 6.0), b=(None, 8.0))
    guard.on_jam({"a": 8.0, "b": 8.0}, 100.0)
    guard.on_jam({"a": again_mw, "b": 8.0}, 100.0)
    assert ceilings(guard) == pytest.approx(expected)


def test_ceilings_rise_by_3_db_every_5_s_from_the_end_of_the_hold_off():
    guard = guard_with(b=(None, 8.0))
    guard.on_time(101.0)
    guard.on_jam({"a": 30.0}, 100.0)
    for now_s, ceiling_mw in [(106.5 - INSTANT_S, 3), (106.5, 6), (111.0, 6), (111.5, 12)]:
        guard.on_time(now_s)
        assert ceilings(guard) == [ceiling_mw, math.inf]


def test_ceilings_rise_one_at_a_time_with_every_second_ack_near_them():
    guard, found = guard_with(a=(3.0,), b=(6.0,)), []
    for _ in range(8):
        guard.on_ack({"a": 1.5, "b": 6.0}, 100.0)
        found.append(ceilings(guard))
        guard.on_nack({}, 100.0)
    assert found[::2] == [[3, 6], [3, 12], [6, 12], [6, 24]]
    assert found[-1] == [6, 24]


def is_held_until(guard, until_s):
    before_mw = guard.ceiling_mw("a")
    guard.on_time(until_s - 5)
    held = guard.ceiling_mw("a") == before_mw
    guard.on_ack({"a": before_mw}, until_s - INSTANT_S)
    guard.on_ack({"a": before_mw}, until_s - INSTANT_S)
    guard.on_time(until_s)
    return held and guard.ceiling_mw("a") == 2 * before_mw


@pytest.mark.parametrize(("before", "held_s"), [(0, 120), (1, 240), (3, 960), (9, 3600)])
def test_an_su_that_alone_jams_again_is_held_for_two_minutes_doubling_up_to_an_hour(before, held_s):
    guard = guard_with(a=(8.0, 3.0, before))
    guard.on_jam({"a": 8.0}, 200.0)
    assert is_held_until(JamGuard(1.5, guard.state(200.0), 900.0), 900 + held_s)
    assert is_held_until(guard, 200 + held_s)


@pytest.mark.parametrize(
    ("convictions", "sent_mw", "risen_mw"), [(0, 8.0, 6), (1, 2.0, 0.4)], ids=["two", "the channel"]
)
def test_no_ceiling_is_held_unless_the_jam_is_one_sus_alone(convictions, sent_mw, risen_mw):
    guard = guard_with(a=(8.0, 3.0, convictions), b=(8.0, 3.0))
    guard.on_jam({"a": sent_mw, "b": sent_mw}, 100.0)
    guard.on_time(106.5)
    assert ceilings(guard) == [risen_mw, risen_mw]


def test_an_su_that_is_forgotten_loses_its_ceiling_and_its_hold():
    guard = guard_with(a=(8.0, 3.0, 1), b=(8.0, 3.0))
    guard.forget("a")
    guard.forget("unknown")
    assert ceilings(guard) == [math.inf, 8]
    guard.on_jam({"a": 10.0}, 100.0)
    guard.on_time(106.5)
    assert guard.ceiling_mw("a") == 2


@pytest.mark.parametrize(("acks", "lowered"), [(2, True), (3, False)])
def test_three_nacks_in_five_probes_lower_the_ceilings_that_sus_send_near(acks, lowered):
    guard, sent_mw = guard_with(a=(8.0, 3.0), b=(8.0, 3.0)), {"a": 4.0, "b": 3.5}
    guard.on_nack(sent_mw, 100.0)
    for _ in range(acks):
        guard.on_ack({}, 100.0)
    guard.on_nack(sent_mw, 100.0)
    assert ceilings(guard) == [8, 8]
    guard.on_nack(sent_mw, 100.0)
    assert ceilings(guard) == [0.4 if lowered else 8, 8]
    assert guard.untested({"a": 1.0}) is lowered


def test_such_nacks_are_laid_first_to_the_ceiling_that_rose_last():
    guard, found = guard_with(a=(10.0, 10.0), b=(10.0, 10.0)), []
    guard.on_ack({}, 100.0)
    guard.on_ack({}, 100.0)
    for _ in range(6):
        guard.on_nack({"a": 10.0, "b": 20.0}, 100.0)
        found.append(ceilings(guard))
    assert found[1:] == [[10, 20], [10, 2], [10, 2], [10, 2], [1, 2]]


def test_a_ceiling_is_lifted_once_it_reaches_the_sus_maximum():
    guard = guard_with(a=(8.0,), b=(7.5,))
    for name in "abc":
        guard.release(name, 8.0)
    assert ceilings(guard) == [math.inf, 7.5]


def test_proven_powers_are_a_running_mean_of_those_acked():
    proven = ProvenPowers()
    proven.on_ack({"a": 3.0, "b": 5.0})
    proven.on_ack({"a": 27.0})
    proven.forget("b")
    proven.forget("unknown")
    assert (proven.cap_mw("a"), proven.cap_mw("b")) == (6, 0)


@pytest.mark.parametrize(("nacked_mw", "left_mw"), [(100.0, 7.25), (4.0, 7.125)])
def test_a_nack_counts_as_an_ack_6_db_under_it_and_under_the_mean(nacked_mw, left_mw):
    proven = ProvenPowers()
    proven.on_ack({"a": 8.0})
    proven.on_nack({"a": nacked_mw, "b": 1.0})
    assert (proven.cap_mw("a"), proven.cap_mw("b")) == (left_mw, 0)


def test_for_two_minutes_after_a_jam_probes_stay_near_the_proven_powers():
    proven = ProvenPowers()
    proven.on_ack({"a": 8.0, "b": 2.0})
    assert proven.reach_mw("a", 100.0) == math.inf
    proven.on_jam({"a": 4.0, "b": 4.0}.get, 100.0)
    assert [proven.reach_mw(name, 100.0) for name in "abc"] == [10, 5, math.inf]
    assert [proven.reach_mw("a", now_s) for now_s in (120, 220, 220.5)] == [20, 640, math.inf]


@pytest.mark.parametrize("unexplained", [False, True])
def test_only_nacks_that_the_belief_cannot_explain_hold_the_lowered_ceiling(unexplained):
    guard = guard_with(a=(4.0, 4.0), b=(None, 8.0))
    for _ in range(2):
        guard.on_ack({"a": 4.0, "b": 8.0}, 100.0)
    for _ in range(3):
        guard.on_nack({"a": 8.0, "b": 8.0}, 100.0, unexplained)
    guard.on_time(200.0)
    assert ceilings(guard) == pytest.approx([0.8 if unexplained else 1.6, math.inf])


def test_jams_that_keep_coming_hold_one_su_after_another_and_free_the_first():
    guard = guard_with()
    for _ in range(2):
        guard.on_jam({"a": 1000.0, "b": 1000.0}, 100.0)
    for now_s, held in ((200.0, "a"), (230.0, "b")):
        # Both were ACKed at these very powers, as happens at the edge of a jam.
        guard.on_ack({"a": 1.0, "b": 1.0}, now_s)
        guard.on_jam({"a": 1.0, "b": 1.0}, now_s)
        guard.on_time(now_s + 20)
        assert [name for name in "ab" if guard.ceiling_mw(name) == 0.25] == [held]
