"""A journal of release 0.1.0 is taken over whole, wherever that is interrupted."""

import json
import random
import sqlite3
from contextlib import closing

import pytest

from cbs.cli.main import main
from cbs.errors import BusyError
from cbs.journal import writer as writing
from cbs.journal.reader import Journal
from cbs.journal.resume import recall
from cbs.journal.upkeep import Upkeep
from cbs.station.records import Record
from tests.report.journals import Script, change, writable
from tests.support import ROOT, wait_for


@pytest.fixture
def path(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db:
        db.executescript((ROOT / "tests/stored/v1/journal.sql").read_text())
    return tmp_path / "journal.sqlite"


def old_rows(path):
    with Journal(path) as journal:
        if "records" in journal.store.tables:
            return journal.store.db.execute("SELECT count(*) FROM records").fetchone()[0]
    return None


def all_that_is_read(path, capfd):
    """Return what each command that reads gives, and see that none changes the file."""
    before = path.read_bytes()
    tables = [
        ["export", "--kind", kind] for kind in ("feedback", "learn", "ask", "state", "reasons")
    ]
    for words in (["export", "--format", "jsonl"], *tables, ["report", "--out", "-"], ["replay"]):
        main([*words, str(path)])
    budget = recall(path, 0.0).state.learner.budget.state()
    assert path.read_bytes() == before
    return capfd.readouterr(), budget


def test_every_command_gives_the_same_before_during_and_after(path, capfd, monkeypatch):
    monkeypatch.setattr("cbs.journal.store._OLD_ROWS_PER_BLOCK", 60)
    monkeypatch.setattr("cbs.journal.upkeep._STEP_BYTES", 1)
    before, left = all_that_is_read(path, capfd), [old_rows(path)]
    while left[-1] is not None:
        # Each step has a connection of its own, as after a crash.
        with writable(path) as store:
            Upkeep(store, 1000).step()
        left.append(old_rows(path))
        assert all_that_is_read(path, capfd) == before
    assert len(left) > 4


def test_the_rows_are_those_of_the_old_table_to_the_last_bit(path):
    with closing(sqlite3.connect(path)) as db:
        old = db.execute("SELECT id, run, kind, time_s, data FROM records").fetchall()
    writer = writing.JournalWriter(path, 1000)
    writer.append([Record("stop", 0.0, {"at_risk": 0})], 0.0)
    wait_for(lambda: old_rows(path) is None, "the upgrade")
    writer.close(60)
    with Journal(path) as journal:
        *rows, new = journal.rows()
    assert [(row.id, row.run, *row.record) for row in rows] == [
        (*row[:4], json.loads(row[4])) for row in old
    ]
    assert (new.id, new.run) == (len(old) + 1, 2)


def test_nothing_of_a_journal_that_is_over_the_limit_is_dropped_before_it_has_shrunk(tmp_path):
    path = Script().start().hear("AN" * 10_000).save_as_release(tmp_path)
    assert path.stat().st_size > 1e6
    with writable(path) as store:
        Upkeep(store, 1).finish()
    with Journal(path) as journal:
        assert sum(1 for _ in journal.rows()) == 20_001
    assert path.stat().st_size < 0.2e6


def test_a_disk_that_is_full_at_the_start_or_half_way_loses_nothing(path, capfd, monkeypatch):
    noise = json.dumps({"sent": random.Random(0).randbytes(20_000).hex()})
    change(
        path,
        "INSERT INTO records SELECT max(id) + 1, run, time_s, 'commands', ? FROM records",
        noise,
    )
    before, connect = all_that_is_read(path, capfd), sqlite3.connect

    def with_no_room(*words, **options):
        db = connect(*words, **options)
        db.execute("PRAGMA max_page_count = 1")
        return db

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", with_no_room)
        with pytest.raises(BusyError, match="full; check its permissions and the free space"):
            writing.JournalWriter(path, 1000)
    with writable(path) as store:
        store.db.execute("PRAGMA max_page_count = 1")
        upkeep = Upkeep(store, 1000)
        with pytest.raises(sqlite3.OperationalError, match="full"):
            upkeep.finish()
        assert all_that_is_read(path, capfd) == before
        store.db.execute("PRAGMA max_page_count = 1000")
        upkeep.finish()
    assert (old_rows(path), all_that_is_read(path, capfd)) == (None, before)


@pytest.mark.parametrize(
    "damage", ["data = '{'", "data = x'ff'", "time_s = 'soon'", "data = '1,2'"]
)
def test_a_damaged_old_record_is_counted_as_lost_and_stops_nothing(tmp_path, capfd, damage):
    path = Script().start().hear("AAAA").save_as_release(tmp_path)
    change(path, f"UPDATE records SET {damage} WHERE id = 4")
    with writable(path) as store:
        Upkeep(store, 1000).finish()
    assert main(["report", str(path), "--out", "-"]) == 0
    assert "1 record never reached the disk" in capfd.readouterr().out
