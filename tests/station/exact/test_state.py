"""What a restart keeps: the state, rebuilt from a checkpoint and the records after it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from cbs.config.bounds import Pu
from cbs.config.station import LearnerSettings
from cbs.station.records import Record
from cbs.station.state import PersistentState, SavedReceiver, fresh_state, method_of, widening_db
from tests.station.exact.parts import BOUNDS, TWO, Scripted, state_of, su

BOTH = replace(BOUNDS, pu=TWO)


def redo(state, kind, /, **data):
    return state.redo(Record(kind, 0.0, data))


@pytest.fixture(autouse=True)
def _no_real_learner(monkeypatch):
    """A Learner takes seconds to load its kernels. This stand-in is only its arguments."""

    class Learner(dict):
        def state(self):
            return {"arguments": dict(self)}

        @classmethod
        def from_state(cls, saved, receivers, method):
            return cls(saved["arguments"], receivers=receivers, method=method)

    monkeypatch.setattr("cbs.station.state.Learner", Learner)


def fresh(bounds=BOUNDS, **settings):
    sus = [su("a"), su("b", max_power_dbm=7.0, link_snr_db=12.0, weight=3.0)]
    return fresh_state(sus, LearnerSettings(**settings), bounds, {"frequency_hz": 868e6})


def test_limits_drift_by_1_db_in_a_minute_as_a_random_walk_and_by_10_db_at_most():
    assert [widening_db(time_s) for time_s in (60, 240, 1e9)] == [1, 2, 10]


@pytest.mark.parametrize(
    ("address", "transmitter", "same"),
    [("x", "y", 1), ("x", "", 0), ("z", "y", 0), ("x", None, 1), ("", None, 1), ("z", None, 0)],
)
def test_a_saved_receiver_is_known_by_its_addresses_and_not_its_name(address, transmitter, same):
    saved = SavedReceiver("old", address, transmitter, 0)
    assert saved.is_same_as(Pu("new", "x", "y", 0.75, 10, True)) == same


def test_a_fresh_state_has_the_files_figures_and_a_whole_window_to_listen_to():
    bounds = replace(BOTH, pu=(TWO[0], replace(TWO[1], protection=0.5, transmitter="t")))
    settings = {"limit_range_dbm": [-5, 25], "horizon": 9, "samples": 200}
    state = fresh(bounds, seed=3, objective="proportional-fair", **settings)
    assert state.receivers == [
        SavedReceiver("r0", "r0", "", 40),
        SavedReceiver("r1", "r1", "t", 40),
    ]
    formed = settings | {"method": "track"}
    assert state.basis == {"protected": {"frequency_hz": 868e6}, "formed": formed}
    assert (state.names, state.planned_share) == (["a", "b"], 0.3)
    assert json.loads(json.dumps(state.learner)) == formed | {
        "max_power_dbm": [20, 7],
        "link_snr_db": [30, 12],
        "weights": [1, 3],
        "protection": [0.75, 0.5],
        "window": 40,
        "reserve": 2,
        "receivers": 2,
        "seed": 3,
        "objective": "proportional-fair",
        "find_ranges": True,
    }
    slots = fresh(replace(BOUNDS, protects="throughput"))
    assert slots.basis["protected"] == {"frequency_hz": 868e6, "protects": "throughput"}


def test_a_checkpoint_brings_back_all_of_it():
    state = fresh(BOTH)
    state.calibrations["a"], state.stuck, state.receivers[1].to_listen = "table", {"b"}, 7
    saved = state.checkpoint()
    assert PersistentState.from_checkpoint(saved, method_of(saved)) == state


@pytest.mark.parametrize("address", [{}, {"pu_receiver": "x"}])
def test_a_checkpoint_of_schema_1_opens_as_one_receiver(address):
    saved, jams = fresh().checkpoint(), {"ceilings": {"a": {}}, "hold_off": {"left_s": 3}}
    basis = saved["basis"] | {"protected": saved["basis"]["protected"] | address}
    old = {key: saved[key] for key in ("learner", "names", "calibrations")}
    state = PersistentState.from_checkpoint(old | jams | {"to_listen": 7, "basis": basis}, "track")
    assert state.receivers == [
        SavedReceiver("pu", address.get("pu_receiver", ""), None, 7, jams=jams)
    ]
    assert (state.basis, state.stuck, state.planned_share) == (saved["basis"], set(), 0.2)


def test_the_records_of_a_run_repeat_all_that_it_told_its_learner():
    run = Scripted(pu=TWO).joined()
    for outcome, count in [("ack", 1), ("ack", 2), ("nack", 1), ("unheard", 1), ("nack", 2)]:
        run.hear(outcome, count)
        run.answer()
    run.station.receivers[1].belief.learn_gap({"b": 3.0}, 0.5)
    run.station.receivers[1].belief.widen(2.0)
    run.tell(run.station.forget, "b")
    run.tell(run.station.forget, None)
    run.report("a", power_mw=4.0, leaving=True)
    state = state_of(BOTH)
    for record in run.records:
        chosen_mw = state.redo(record)
        assert (chosen_mw is None) or chosen_mw.tolist() == record.data["power_mw"]
    assert state.learner.calls == run.learner.calls
    assert [each.state() for each in state.learner.budgets] == [
        {"heard": 6, "charged": [3, 4, 5]}
    ] * 2
    assert (state.stuck, state.calibrations) == ({"a"}, {"a": "", "b": ""})
    redo(state, "agent", su="a", state="live")
    assert state.stuck == set()


def test_powers_are_recorded_only_when_they_are_new_or_follow_a_checkpoint():
    state, power_mw = state_of(), {"b": 3.0}
    assert state.learn(power_mw, True, 0, 1) == {"ack": True, "power_mw": [0, 3]}
    assert state.learn(power_mw, False, 0, 2) == {"ack": False, "count": 2}
    state.checkpoint()
    with pytest.raises(ValueError, match="under no powers"):
        redo(state, "learn", ack=True)
    assert "power_mw" in state.learn(power_mw, True, 0, 1)


def test_a_jam_is_charged_again_and_a_nack_in_silence_is_not():
    state = state_of(BOTH)
    redo(state, "feedback", outcome="nack", exposed=False, receiver="r1")
    redo(state, "feedback", outcome="jam", exposed=True, count=2, receiver="r1")
    redo(state, "jams", jams={"ceilings": {}}, receiver="r1")
    redo(state, "reference", unaided={"rate_bps": 1.0}, receiver="r1")
    assert state.learner.budgets[1].state() == {"heard": 3, "charged": [1, 2]}
    assert (state.receivers[1].jams, state.receivers[1].unaided) == (
        {"ceilings": {}},
        {"rate_bps": 1},
    )
    assert (state.receivers[1].to_listen, state.learner.budget.heard) == (0, 0)


def test_under_throughput_only_charges_move_the_window():
    state = state_of()
    state.basis["protected"]["protects"] = "throughput"
    redo(state, "feedback", outcome="nack", exposed=True)
    redo(state, "charge", slots=5, charged=2)
    assert state.learner.budget.state() == {"heard": 5, "charged": [3, 4]}


def test_a_question_reaches_the_learner_whole():
    state = state_of(BOTH)
    chosen_mw = redo(state, "ask", cap_mw=[1.0, 9.0], pinned_mw=[None, 8.0], absent=[1], reserve=4)
    np.testing.assert_equal(state.learner.told("asked"), [([1, 9], [np.nan, 8], [1], [4, 4])])
    assert (chosen_mw.tolist(), state.learner.budget.reserve) == ([1, 8], 2)
    assert [budget.planned_share for budget in state.learner.budgets] == [0.3, 0.3]


def test_nothing_is_kept_of_an_su_that_is_removed_and_no_ceiling_of_one_that_is_forgotten():
    state = state_of(BOTH)
    state.add(su("c", max_power_dbm=7.0, link_snr_db=12.0, weight=3.0))
    state.receivers[1].jams = {"ceilings": {"a": 1, "b": 2, "c": 3}, "hold_off": 4}
    state.calibrations, state.stuck = {"b": "table"}, {"b"}
    state.remove("b")
    state.forget(["c"])
    state.remove("c")
    assert state.learner.calls == [
        ("add_user", 7, {"link_snr_db": 12, "weight": 3}),
        ("remove_user", 1),
        ("forget", [1]),
        ("remove_user", 1),
    ]
    assert (state.names, state.calibrations, state.stuck) == (["a"], {}, set())
    assert state.receivers[1].jams == {"ceilings": {"a": 1}, "hold_off": 4}
    state.forget(["a"])
    assert state.receivers[1].jams["ceilings"] == {}
