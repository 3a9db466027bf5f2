"""This version against the last release itself, which is taken from the repository's history."""

import io
import json
import os
import subprocess
import sys
import tarfile

import pytest

import cbs
from cbs.emulator.scenario import EmulatedSu, Scenario
from cbs.journal.reader import Journal
from tests.integration.bed import Bed
from tests.support import CBS, ROOT, require, run_cbs

RELEASE = "80f58b4"
SCENARIO = Scenario(
    su=(EmulatedSu(name="su1", limit_dbm=3), EmulatedSu(name="su2", limit_dbm=8)),
    protection=0.8,
    window=60,
)


class Release:
    def __init__(self, folder):
        self.folder = folder
        self.env = os.environ | {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}

    def run(self, *words):
        done = subprocess.run(list(map(str, words)), env=self.env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    require(archive.returncode == 0, "the release in the repository's history")
    release = Release(tmp_path_factory.mktemp("release"))
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(release.folder)
    assert str(release.folder) in release.run(
        sys.executable, "-c", "import cbs; print(cbs.__file__)"
    )
    return release


def holds(new, old):
    """Is every key of the old tables in the new, with its value, unless it had none?"""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return old is None or new == old


def test_its_configuration_files_mean_the_same(release, tmp_path):
    release.run(*CBS, "init", tmp_path / "lab")
    release.run(*CBS, "init", tmp_path / "keyed", "--keys")
    files = [*tmp_path.glob("*/*.toml"), *release.folder.glob("examples/gnuradio/*.toml")]
    assert len(files) == 18
    old, new = release.run(*CBS, "check", "--json", *files), ""
    for folder in dict.fromkeys(file.parent for file in files):
        done = run_cbs("check", "--json", *(file for file in files if file.parent == folder))
        assert done.returncode == 0, done.stderr
        new += done.stdout
    for before, after in zip(*map(documents, (old, new)), strict=True):
        assert holds(after, before)
    assert run_cbs("check", release.folder / "deploy/station.toml").returncode == 0


def documents(text):
    decoder, text = json.JSONDecoder(), text.strip()
    while text:
        document, end = decoder.raw_decode(text)
        yield document
        text = text[end:].strip()


SAVING = """
import json, cbs, numpy as np
gains, saved = 10 ** (-np.array([0.0, 10.0]) / 10), []
for method in ("track", "ep", "bisect"):
    learner = cbs.Learner([20.0, 20.0], (-5, 15), method=method, horizon=60, window=100)
    for step in range(110):
        if step == 30:
            state, powers = learner.state(), []
        power_mw = learner.ask()
        learner.tell(power_mw, ack=bool(gains @ power_mw <= 1))
        if step >= 30:
            powers.append((power_mw.tolist(), bool(gains @ power_mw <= 1)))
    saved.append((state, powers))
print(json.dumps(saved))
"""


def test_its_learners_go_on_with_the_same_decisions(release):
    for state, steps in json.loads(release.run(sys.executable, "-c", SAVING)):
        learner = cbs.Learner.from_state(state)
        for power_mw, ack in steps:
            assert learner.ask() == pytest.approx(power_mw, rel=1e-6)
            learner.tell(power_mw, ack=ack)


def test_either_station_works_with_either_agent_and_its_journal_is_taken_over(release, tmp_path):
    with Bed(tmp_path, SCENARIO, with_keys=True) as bed:
        bed.tables["station"]["timing"] = {"deaf_after_s": 0.2}
        bed.write()
        bed.start("emulator", "su2")
        bed.start("station", "su1", env=release.env)
        bed.wait_on_air(probes=150)
        before = bed.status()
        bed.stop("station")
        state = tmp_path / "state"
        tables = [
            ("--kind", kind)
            for kind in ("feedback", "snapshot", "ask", "learn", "state", "commands")
        ]
        commands = [("export", state, *words) for words in [*tables, ("--format", "jsonl")]]
        exported = {words: release.run(*CBS, *words) for words in commands}
        assert {words: run_cbs(*words).stdout for words in commands} == exported
        bed.start("station")
        bed.wait_on_air()
        after = bed.status()
        bed.assert_budget_held()
        assert "the belief and the budget are resumed" in bed.log("station")
    limits_dbm = [su.limit_dbm for su in after.sus]
    assert limits_dbm == pytest.approx([su.limit_dbm for su in before.sus], abs=2)
    # The new station has packed the old journal, and it still gives the release's rows.
    with Journal(state) as journal:
        assert "records" not in journal.store.tables
    for words, old_rows in exported.items():
        assert run_cbs(*words, "--run", 1).stdout == old_rows
    assert run_cbs("replay", state).stdout.count("all reproduced") == 2
