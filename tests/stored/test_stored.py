"""What earlier releases stored must open. Never regenerate these files: add a folder beside them."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import cbs
from cbs.journal.resume import recall
from tests.support import run_cbs

V1 = Path(__file__).parent / "v1"
LEARNERS = json.loads((V1 / "learners.json").read_text())
LEARNERS_V2 = json.loads((V1.with_name("v2") / "learners.json").read_text())


@pytest.mark.parametrize("method", LEARNERS)
def test_a_saved_learner_opens_whole_and_goes_on(method):
    saved = LEARNERS[method]
    learner = cbs.Learner.from_state(saved["state"])
    assert learner.limits_dbm == pytest.approx(saved["limits_dbm"], abs=0.2)
    assert learner.budget.spent == saved["spent"]
    assert learner.ask().shape == (2,)


def test_the_journal_of_a_crashed_run_resumes_and_exports(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db:
        db.executescript((V1 / "journal.sql").read_text())
    memory = recall(tmp_path / "journal.sqlite", 0.0).state
    assert memory.names == ["su0", "su1"]
    # The run's true limits; the belief has been widened for an unknown downtime.
    assert memory.learner.limits_dbm[0] == pytest.approx([2, 7], abs=1.5)
    assert memory.learner.budget.state() == {"heard": 65, "charged": [45, 49, 50, 54, 58, 61, 64]}
    assert len(run_cbs("export", tmp_path).stdout.splitlines()) == 1 + 65


@pytest.mark.parametrize("name", LEARNERS_V2)
def test_a_saved_learner_of_version_2_opens_whole_and_goes_on(name):
    saved = LEARNERS_V2[name]
    learner = cbs.Learner.from_state(saved["state"])
    assert learner.limits_dbm == pytest.approx(np.array(saved["limits_dbm"]), abs=0.2)
    assert [[budget.spent, budget.allowed] for budget in learner.budgets] == saved["budgets"]
    assert learner.ask().shape == (2,)


@pytest.mark.parametrize("method", LEARNERS)
def test_a_saved_learner_of_the_release_is_taken_up_as_one_receiver(method):
    saved = LEARNERS[method]
    learner = cbs.Learner.from_state(saved["state"], receivers=1, protection=[0.7])
    assert learner.limits_dbm == pytest.approx(np.array([saved["limits_dbm"]]), abs=0.2)
    assert [budget.spent for budget in learner.budgets] == [saved["spent"]]
    assert learner.ask().tolist() == cbs.Learner.from_state(saved["state"]).ask().tolist()


def test_a_journal_of_version_2_resumes_each_receiver_and_exports(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db:
        db.executescript((V1.with_name("v2") / "journal.sql").read_text())
    state = recall(tmp_path / "journal.sqlite", 0.0).state
    assert [receiver.name for receiver in state.receivers] == ["r0", "r1"]
    assert [budget.state() for budget in state.learner.budgets] == [
        {"heard": 137, "charged": [98, 113, 125]},
        {"heard": 129, "charged": [103, 113, 115, 116, 117, 118, 119]},
    ]
    assert [bool(receiver.jams["hold_off"]) for receiver in state.receivers] == [False, True]
    assert ",r1" in run_cbs("export", tmp_path).stdout
