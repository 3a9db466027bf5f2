"""Quiet checks, and when a receiver counts as away."""

import math
from dataclasses import replace
from types import SimpleNamespace

import pytest

from cbs.policy.budget import Budget
from cbs.station.outputs import Step
from cbs.station.pu.quiet import QuietChecks
from cbs.station.sus.timeline import Exposure
from tests.station.exact.parts import BOUNDS, COMMAND_S, INSTANT_S, TWO

STOPPING_S = 0.125
CHECK_S = 0.375
"""A long gap and a packet."""


class Unheard:
    """A receiver of 4 packets a second, last heard at 100 s, with the SUs on since before then."""

    def __init__(self, spent=0, longest_s=1000.0, pu=BOUNDS.pu, **changes):
        rhythm = SimpleNamespace(long_s=0.25, longest_s=longest_s)
        facts = {"packet_s": 100.0, "heard_s": 100.0, "hold_s": 0.5, "airtime_s": 0.125}
        self.activity = SimpleNamespace(
            overdue=True, spending_hz=4, rhythm=rhythm, **facts | changes
        )
        budget, self.step, self.exposure = Budget(0.75, 40, 2), Step(50.0), Exposure()
        budget.record(True, spent)
        fleet = SimpleNamespace(exposure=self.exposure, stopping_s=lambda: STOPPING_S)
        self.checks = QuietChecks(self.activity, budget, fleet, replace(BOUNDS, pu=pu), self.step)

    def silent(self, from_s, to_s):
        self.exposure.end(from_s)
        self.exposure.begin(to_s)
        return self

    def due(self, now_s, after_jam=False, may_wait=True):
        self.step.now_s = now_s
        return self.checks.due(after_jam, may_wait)

    def falls_due(self, now_s, after_jam=False):
        return not self.due(now_s - INSTANT_S, after_jam) and self.due(now_s, after_jam)


@pytest.mark.parametrize(("spent", "left_s"), [(0, 2.5), (6, 1.0)])
def test_the_sus_are_silent_before_the_rest_of_the_budget_could_be_lost(spent, left_s):
    assert Unheard(spent).falls_due(100 + left_s - STOPPING_S)


def test_no_check_is_made_while_feedback_is_not_overdue():
    unheard = Unheard(spent=10)
    unheard.activity.overdue = False
    assert not unheard.due(200.0)


@pytest.mark.parametrize(
    ("long_s", "airtime_s", "check_s"), [(0.25, 0.125, CHECK_S), (0, 0, COMMAND_S)]
)
def test_a_check_lasts_for_one_packet_and_at_least_a_round_of_commands(long_s, airtime_s, check_s):
    unheard = Unheard(airtime_s=airtime_s)
    unheard.activity.rhythm.long_s = long_s
    unheard.exposure.end(103.0)
    assert unheard.due(103 + check_s - INSTANT_S)
    assert not unheard.due(103 + check_s)


@pytest.mark.parametrize(("to_s", "due_s"), [(100.25, 102.5), (100 + CHECK_S, 104.125)])
def test_a_silence_is_a_check_only_for_its_part_after_the_last_packet(to_s, due_s):
    assert Unheard().silent(99.0, to_s).falls_due(due_s - STOPPING_S)


def test_later_checks_come_every_one_and_a_half_budgets_of_packets():
    assert Unheard(spent=6).silent(102.5, 103.0).falls_due(103 + 15 / 4 - STOPPING_S)


def test_the_sus_get_at_least_the_length_of_a_check_between_two():
    unheard = Unheard().silent(102.5, 103.0)
    unheard.activity.spending_hz = 1000
    assert unheard.falls_due(103 + CHECK_S)


@pytest.mark.parametrize(("after_jam", "longest_s"), [(True, 1000.0), (False, 3.0)])
def test_after_a_jam_or_the_longest_pause_a_check_lasts_1_1_s(after_jam, longest_s):
    unheard = Unheard(longest_s=longest_s)
    unheard.exposure.end(102.5)
    assert unheard.due(103.0, after_jam) == after_jam
    assert unheard.due(103.599, after_jam)
    assert unheard.due(103.599, after_jam, may_wait=False) == after_jam
    assert not unheard.due(103.601, after_jam)


def test_a_long_check_is_repeated_when_the_gap_is_four_times_as_long():
    unheard = Unheard().silent(102.5, 104.0).silent(114.0, 115.0)
    assert unheard.falls_due(116 + INSTANT_S, after_jam=True)


def test_a_receiver_that_was_never_heard_gets_only_the_short_checks():
    unheard = Unheard(packet_s=-math.inf).silent(102.5, 103.0)
    assert unheard.falls_due(103 + 15 / 4 - STOPPING_S, after_jam=True)


@pytest.mark.parametrize(
    ("facts", "away_s"),
    [
        ({}, 130),
        ({"longest_s": 25.0}, 150),
        ({"longest_s": 1000.0}, 700),
        ({"hold_s": 45.0}, 145),
        ({"spent": 8}, 700),
        ({"heard_s": -math.inf}, 80),
    ],
)
def test_a_receiver_is_away_after_30_s_or_longer_if_it_pauses_or_its_budget_is_spent(facts, away_s):
    unheard = Unheard(**{"pu": TWO, "longest_s": 1.0} | facts)
    for now_s, away in [(away_s - INSTANT_S, False), (away_s, True)]:
        unheard.step.now_s = now_s
        assert unheard.checks.away is away


def test_the_only_receiver_is_never_away():
    unheard = Unheard()
    unheard.step.now_s = 1e6
    assert not unheard.checks.away


@pytest.mark.parametrize(("now_s", "spacing"), [(115.0, 1), (220.0, 4), (1000.0, 20)])
def test_checks_for_a_receiver_that_is_away_are_up_to_20_times_further_apart(now_s, spacing):
    checked_s = now_s - (spacing * 15 / 4 - STOPPING_S)
    for early_s, due in [(0, True), (INSTANT_S, False)]:
        assert Unheard(pu=TWO, longest_s=1.0).silent(101.0, checked_s + early_s).due(now_s) is due
