"""Commands that come late, and powers that take time to reach the air."""

import pytest

from cbs.feedback.events import Event, FeedbackBatch
from cbs.station.reasons import Reason
from tests.station.world import STEP_S, World


@pytest.mark.parametrize("keeps_order", [False, True])
@pytest.mark.parametrize("late_share", [0.1, 0.3])
def test_the_budget_holds_when_some_commands_are_late(tmp_path, late_share, keeps_order):
    world = World(tmp_path)
    for name in world.names:
        world.hosts[name].late_share, world.hosts[name].keeps_order = late_share, keeps_order
    world.run(4)
    world.pu.gains[:] = 1e12
    world.run(25)  # The World excuses none of these packets.
    assert 0 < world.worst_window() <= world.bounds.allowed


def test_an_agent_too_slow_for_any_budget_is_benched_until_it_is_quick(tmp_path):
    world = World(tmp_path, control={"lease_s": 2.0}).warm_up()
    world.hosts["su0"].delay_s = 0.5
    world.run_until(lambda: world.station.status().sus[0].agent == "slow")
    world.run(4)
    for _ in range(100):
        world.run(0.02)
        assert world.on_air_mw()[0] == 0
    world.run_until(lambda: world.on_air_mw()[1:].all())
    world.hosts["su0"].delay_s = 0
    world.run_until(lambda: world.on_air_mw()[0] > 0, seconds=40)


def test_a_silence_that_is_lost_is_sent_again_within_the_allowed_latency(tmp_path):
    world = World(tmp_path).warm_up()
    world.hosts["su0"].loss = 1
    world.tell(world.station.impose, Reason.JOURNAL, True)
    world.hosts["su0"].loss = 0
    assert world.run_until(lambda: not world.on_air_mw().any()) <= 0.02 + 2 * STEP_S


@pytest.mark.parametrize("settle_s", [0.015, 0.03])
def test_powers_count_only_once_they_have_settled_and_until_they_have_died_away(tmp_path, settle_s):
    world = World(tmp_path, timing={"max_lag_s": 0.02, "settle_s": settle_s})
    for radio in world.radios.values():
        radio.settle_s = settle_s
    world.warm_up()
    # The World checks what each packet was charged and learned under, at every phase of a packet.
    for phase in range(8):
        world.tell(world.station.impose, Reason.JOURNAL, True)
        world.run(0.12)
        world.tell(world.station.impose, Reason.JOURNAL, False)
        world.run(0.2 + STEP_S)
        assert world.station.planner.probes > 30 + phase


def test_a_nack_that_cannot_be_learned_halves_every_power(tmp_path):
    world = World(tmp_path, limits_dbm=(40, 40, 40)).warm_up()
    world.hosts["su0"].machine = None
    world.run_until(lambda: world.station.status().sus[0].agent == "away")
    before_mw, lessons, now_s = (
        world.on_air_mw(),
        len(world.of_kind("learn")),
        world.clock("station"),
    )
    world.tell(
        world.station.on_feedback, FeedbackBatch([Event("nack", now_s - 0.01, now_s)], now_s)
    )
    world.run(STEP_S)
    assert len(world.of_kind("learn")) == lessons
    assert before_mw[1:].all()
    assert world.on_air_mw()[1:] == pytest.approx(before_mw[1:] / 2)


def test_stalls_of_the_station_itself_do_not_count_against_the_agents(tmp_path):
    world = World(tmp_path, control={"lease_s": 1.0}).warm_up()
    for _ in range(4):
        asks = len(world.of_kind("ask"))
        world.run_until(lambda n=asks: len(world.of_kind("ask")) > n)
        world.hosts["station"].frozen_until_s = world.now_s + 0.3
        world.run(0.5)
    assert {su.agent for su in world.station.status().sus} == {"live"}
