"""Each safety rule on its own. The World also judges all of them at every step."""

import numpy as np
import pytest

from cbs.errors import InvariantError
from cbs.feedback.events import Event, FeedbackBatch
from cbs.journal.reader import Journal
from cbs.policy.method import METHODS
from cbs.report.gather import gather
from cbs.station.mutes import Mutes
from cbs.station.reasons import Reason
from tests.station.world import LEASE_S, STEP_S, World


@pytest.fixture
def world(tmp_path):
    return World(tmp_path).warm_up()


def silent(world):
    return lambda: not world.on_air_mw().any()


def test_a_new_station_listens_for_one_window_first(tmp_path):
    world = World(tmp_path)
    world.run_until(lambda: world.on_air_mw().any())
    assert len(world.of_kind("feedback")) == world.bounds.window


def test_the_wait_for_the_first_timed_feedback_is_routine_and_short(tmp_path):
    world = World(tmp_path)
    world.pu.idle, now_s = True, world.clock("station")
    world.tell(
        world.station.on_feedback, FeedbackBatch([Event("ack", -np.inf, now_s, timed=False)], None)
    )
    world.run(0.1)
    assert world.reason == "starting"
    world.run(0.2)
    assert world.reason == "no_feedback"


def test_noise_alone_never_earns_a_lease(tmp_path):
    world = World(tmp_path)
    world.pu.idle = True
    world.stays_silent(5)
    assert world.reason == "no_feedback"


def test_unheard_slots_are_no_feedback_and_do_not_move_the_window(world):
    world.pu.idle, heard = True, world.station.state.learner.budget.heard
    for _ in range(100):
        now_s = world.clock("station")
        world.tell(
            world.station.on_feedback,
            FeedbackBatch([Event("unheard", now_s - 0.002, now_s)], now_s),
        )
        world.run(STEP_S)
    assert not world.on_air_mw().any()
    assert world.station.state.learner.budget.heard == heard
    assert world.station.status().feedback.unheard == 100


def test_the_budget_holds_and_is_used_when_every_packet_under_power_is_lost(world):
    world.pu.gains[:] = 1e12
    world.run(10)
    worst = world.worst_window()
    assert world.bounds.allowed - world.bounds.reserve <= worst <= world.bounds.allowed


def test_the_reserve_covers_agents_that_take_all_their_allowed_time(tmp_path):
    world = World(
        tmp_path, timing={"command_latency_s": 0.1, "max_lag_s": 0.005}, budget={"protection": 0.7}
    )
    world.warm_up().pu.gains[:] = 1e12
    for name in world.names:
        world.hosts[name].delay_s = 0.09
    world.run(20)
    worst = world.worst_window()
    assert world.bounds.allowed - world.bounds.reserve < worst <= world.bounds.allowed


def test_stopped_samples_silence_the_sus_within_the_lag_bound(world):
    world.samples = False
    assert world.run_until(silent(world)) <= world.bounds.max_lag_s + 2 * STEP_S
    world.stays_silent(1)
    assert world.reason == "no_samples"
    world.samples = True
    world.run_until(lambda: world.on_air_mw().any())


def test_backlog_is_charged_but_earns_no_lease_and_teaches_nothing(world):
    world.samples, lessons = False, len(world.of_kind("learn"))
    now_s, spent = world.clock("station"), world.station.status().feedback.charged
    world.tell(
        world.station.on_feedback,
        FeedbackBatch([Event("nack", now_s - 1, now_s, timed=False)], None),
    )
    assert world.reason == "backlog"
    assert world.station.status().feedback.charged == spent + 1
    world.run(0.1)
    assert all(lesson["ack"] for lesson in world.of_kind("learn")[lessons:])


def test_an_idle_pu_silences_the_sus_and_teaches_nothing_while_it_is_idle(world):
    world.pu.idle = True
    world.run(world.bounds.deaf_after_s + 2 * STEP_S)
    gains = world.station.state.learner.gains.copy()
    world.stays_silent(4)
    assert np.array_equal(world.station.state.learner.gains, gains)
    assert world.reason == "no_feedback"
    world.pu.idle = False
    world.run_until(lambda: world.reason != "no_feedback")
    assert world.station.status().jams == 0
    assert world.of_kind("learn")[-1]["ack"]


def test_deafness_that_lifts_with_silence_is_a_nack_and_the_hold_off_doubles(world):
    world.deafens_mw[:] = 0.0
    holds_s = []
    for jams in (1, 2, 3):
        since = world.step
        world.run_until(lambda n=jams: world.station.status().jams == n)
        assert world.of_kind("feedback")[-2]["outcome"] == "jam"
        gap = [packet for packet in world.pu.packets if packet.start > since and not packet.heard]
        jammed_mw = np.max([packet.loudest_mw for packet in gap], axis=0)
        holds_s.append(world.run_until(lambda: world.reason != "hold_off"))
        world.run_until(lambda: world.on_air_mw().any())
        assert np.any(np.array(world.of_kind("ask")[-1]["cap_mw"]) <= np.array(jammed_mw) / 2)
    assert holds_s == pytest.approx([0.25, 0.5, 1.0], abs=2 * STEP_S)


def test_a_jam_is_charged_for_the_packets_that_went_unheard(tmp_path):
    world = World(tmp_path, limits_dbm=(50, 50, 50))
    # Each of the PU's gaps that is heard makes it less likely that it would pause by itself.
    world.run(60)
    world.deafens_mw[:] = 0.0
    world.run_until(lambda: world.station.status().jams)
    (jam,) = (data for data in world.of_kind("feedback") if data["outcome"] == "jam")
    lost = sum(not packet.heard for packet in world.pu.packets if packet.start < world.step - 5)
    unheard = jam["count"]
    assert world.station.status().budget.spent == unheard == round(jam["odds"] * lost) >= 4
    world.stop_station()
    with Journal(world.journal_path) as journal:
        (run,) = gather(journal)
    assert (run.heard.jams, run.heard.worst.charged) == (1, unheard)
    world.start_station()
    assert world.station.status().budget.spent == unheard


@pytest.mark.parametrize("seed", range(3))
def test_an_su_that_deafens_the_station_is_held_down_and_the_others_are_not(tmp_path, seed):
    world = World(tmp_path, limits_dbm=(30, 30, 30), seed=seed, learner={"seed": seed})
    world.deafens_mw[1] = 0.5
    world.run(30)
    jams = world.station.status().jams
    world.run(30)
    assert 1 <= jams == world.station.status().jams <= 4
    recent_mw = np.array([ask["power_mw"] for ask in world.of_kind("ask")[-200:]])
    assert 0.03 < np.median(recent_mw[:, 1]) <= 0.5
    assert (np.median(recent_mw[:, [0, 2]], axis=0) > 50).all()


def test_powers_are_learned_as_applied(world):
    world.radios["su0"].step_db = 3.0
    world.run(0.5)
    start = len(world.of_kind("learn"))
    world.run(3)
    learned_mw = [
        r["power_mw"][0] for r in world.of_kind("learn")[start:] if r.get("power_mw", [0])[0]
    ]
    steps = 10 * np.log10(learned_mw) / 3
    assert len(steps) > 10
    assert steps == pytest.approx(np.round(steps))


def test_a_lost_agent_counts_as_on_until_its_lease_ends_and_then_the_others_go_on(world):
    world.pu.gains[:] = 1e-4
    world.run(3)
    world.hosts["su0"].machine = None
    world.run(0.05)
    lessons = len(world.of_kind("learn"))
    world.run(LEASE_S - 0.15)
    assert len(world.of_kind("learn")) == lessons
    assert not world.station.status().sus[0].silent
    world.run(1)
    assert world.station.status().sus[0].silent
    assert len(world.of_kind("learn")) > lessons + 10
    assert list(world.on_air_mw() > 0) == [False, True, True]


def test_an_agent_whose_replies_are_lost_goes_silent(world):
    world.hosts["station"].loss = 1
    assert world.run_until(silent(world)) <= LEASE_S


def test_a_dead_station_leaves_the_sus_one_lease(world):
    world.kill_station()
    assert LEASE_S / 2 < world.run_until(silent(world)) <= LEASE_S


def test_a_radio_with_no_dead_man_counts_as_on_until_it_confirms_silence(tmp_path):
    world = World(tmp_path, without_dead_man=["su2"]).warm_up()
    world.hosts["su2"].machine = None
    world.run(3)
    assert world.reason == "unconfirmed"
    assert world.of_kind("feedback")[-1]["exposed"]
    assert list(world.on_air_mw() > 0) == [False, False, True]
    world.start_agent("su2")
    world.run_until(lambda: world.on_air_mw().all())


@pytest.mark.parametrize("step", range(8))
def test_a_packet_just_before_such_a_radio_confirms_silence_is_charged(tmp_path, step):
    world = World(tmp_path, without_dead_man=["su2"]).warm_up()
    world.radios["su2"].broken = True
    world.run(1 + step * STEP_S)
    assert world.on_air_mw()[2] > 0
    world.radios["su2"].broken = False
    world.run(0.5)  # The World checks each packet.
    assert world.reason != "unconfirmed"


def test_a_new_agent_cannot_give_up_its_predecessors_lease(world):
    world.hosts["su0"].machine = None
    world.radios["su0"].lose_handle()
    world.start_agent("su0")
    world.run_until(lambda: world.station.status().sus[0].agent != "live")
    world.run_until(lambda: world.station.status().sus[0].agent == "live")
    assert world.now_s >= world.radios["su0"].orphan[1]
    assert "another agent is connected as su0" in world.refusals


def test_the_packet_rate_is_the_same_with_the_sus_on_and_silent(tmp_path):
    world = World(tmp_path)
    now_s = world.clock("station")
    world.tell(
        world.station.on_feedback,
        FeedbackBatch([Event("ack", -np.inf, now_s, timed=False)] * 30, None),
    )
    world.run(10)
    world.tell(world.station.set_mutes, Mutes().adding(None))
    world.run(5)
    feedback = world.station.status().feedback
    rates_hz = [seen.packets / seen.seconds for seen in (feedback.sus_on, feedback.sus_silent)]
    assert rates_hz == pytest.approx([25, 25], rel=0.1)


@pytest.mark.parametrize("fault", ["refuses power", "underflows"])
def test_one_unsteady_radio_does_not_stop_the_others_learning(tmp_path, fault):
    world, seen = World(tmp_path), set()
    world.radios["su0"].refuses_power = fault == "refuses power"
    for _ in range(400):
        if fault == "underflows" and world.on_air_mw()[0]:
            world.radios["su0"].underflow()
        world.run(0.05)
        seen.add(world.station.status().sus[0].agent)
    assert "unsteady" in seen
    assert world.station.planner.probes > 300
    assert [su.limit_dbm for su in world.station.status().sus[1:]] == pytest.approx([10, 5], abs=2)
    world.radios["su0"].refuses_power = False
    world.run_until(
        lambda: world.station.fleet.sessions["su0"].breaks.probes_since > 5, seconds=120
    )


def test_a_radio_that_says_it_did_not_stop_counts_as_on_whatever_its_timer(world):
    radio = world.radios["su2"]
    radio.apply = lambda power_mw, valid_for_s: power_mw or 10.0
    world.tell(world.station.set_mutes, Mutes().adding("su2"))
    world.run(3)
    assert world.reason == "unconfirmed"
    assert not world.station.status().sus[2].silent
    assert world.of_kind("feedback")[-1]["exposed"]
    del radio.apply
    world.run_until(lambda: world.on_air_mw()[0])


def test_an_undeclared_radio_with_no_dead_man_is_refused(tmp_path):
    world = World(tmp_path)
    world.radios["su0"].capabilities = type(world.radios["su0"].capabilities)(dead_man=False)
    world.run(4)
    assert "dead_man = false" in world.refusals[0]
    assert all(ask["cap_mw"][0] == 0 for ask in world.of_kind("ask"))
    assert world.station.planner.probes > 0


def test_a_pu_that_loses_its_allowance_unaided_gets_silence_and_that_reason(world):
    world.pu.own_loss = 0.5
    world.run_until(lambda: world.reason == "pu_loss")
    world.stays_silent(3)
    feedback = world.station.status().feedback
    assert feedback.sus_silent.packets / feedback.sus_silent.seconds == pytest.approx(25, rel=0.2)
    world.pu.own_loss = 0
    world.run_until(lambda: world.on_air_mw().any())


def test_acks_whose_losses_would_go_unheard_get_silence(world):
    world.blind = True
    world.run_until(lambda: world.reason == "blind", seconds=1)
    world.stays_silent(3)
    world.blind = False
    world.run_until(lambda: world.on_air_mw().any())


def test_feedback_faster_than_the_reserve_allows_for_gets_silence(tmp_path):
    world = World(tmp_path, budget={"protection": 0.8, "max_feedback_rate_hz": 10})
    world.run_until(lambda: world.reason == "too_fast")
    world.stays_silent(1)


def test_a_failing_journal_and_a_mute_are_live_silent_states(world):
    world.tell(world.station.impose, Reason.JOURNAL, True)
    assert world.run_until(silent(world)) <= STEP_S * 1.01
    assert not world.station.status().healthy
    world.tell(world.station.impose, Reason.JOURNAL, False)
    world.tell(world.station.set_mutes, Mutes().adding("su1"))
    world.run_until(lambda: world.on_air_mw().any())
    assert world.on_air_mw()[1] == 0
    world.tell(world.station.set_mutes, Mutes().adding(None))
    world.run(STEP_S)
    world.stays_silent(1)
    assert world.reason == "muted"


def test_a_nan_from_the_learner_is_never_commanded(world):
    world.station.state.learner.ask = lambda *_: np.array([1.0, np.nan, 1.0])
    with pytest.raises(InvariantError, match="nan"):
        world.run(5)
    assert [command.power_mw for command in world.station.abandon()] == [0, 0, 0]


def test_a_clock_that_goes_back_is_a_broken_invariant(world):
    with pytest.raises(InvariantError, match="clock"):
        world.station.tick(world.clock("station") - 1)


def test_sus_leave_and_join_while_the_others_keep_their_limits(world):
    everyone, before = world.settings().su, world.station.status().sus
    world.tell(world.station.reconfigure, [everyone[0], everyone[2]])
    world.run(0.02)
    after = world.station.status().sus
    assert [su.name for su in after] == ["su0", "su2"]
    assert after[1].limit_dbm == pytest.approx(before[2].limit_dbm, abs=3)
    world.run(1)
    assert world.on_air_mw()[1] == 0
    assert "no [[su]] named su1" in world.refusals[-1]
    world.tell(world.station.reconfigure, everyone)
    world.run_until(lambda: world.on_air_mw().all())


def test_a_reported_link_quality_reaches_the_learner(world):
    world.hosts["su1"].machine.link_snr_db = 12.0
    world.run(0.2)
    assert world.of_kind("user")[-1]["su"] == "su1"
    assert world.of_kind("user")[-1]["values"]["link_snr_db"] == 12.0


@pytest.mark.parametrize("method", METHODS)
def test_every_method_learns_in_the_station(tmp_path, method):
    learner = {"method": method, "limit_range_dbm": [0, 10], "horizon": 60}
    world = World(tmp_path, limits_dbm=(2, 7), learner=learner)
    world.run(12)
    limits_dbm = [su.limit_dbm for su in world.station.status().sus]
    assert limits_dbm == pytest.approx([2, 7], abs=2)
