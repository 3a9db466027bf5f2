import sqlite3
import time
from contextlib import closing

import pytest

from cbs.errors import InputError
from cbs.journal.reader import Journal
from cbs.journal.resume import recall
from cbs.journal.writer import MAX_LAG_S, JournalWriter
from cbs.station.records import Record
from tests.report.journals import pack
from tests.support import run_cbs, wait_for

ACK = Record("feedback", 0.0, {"outcome": "ack", "exposed": False})


@pytest.fixture
def path(tmp_path):
    writer = JournalWriter(tmp_path / "journal.sqlite", None)
    writer.append(
        [Record("start", 0.0, {"text": "'); DROP TABLE records; --"})] + [ACK] * 3000, 0.0
    )
    writer.close(60)
    return tmp_path / "journal.sqlite"


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute(statement)


def test_records_come_back_as_written_and_runs_are_numbered(path):
    writer = JournalWriter(path, 10)
    writer.append([Record("stop", time.monotonic(), {"x": 0.1 + 0.2})], 0.0)
    writer.close(60)
    with Journal(path.parent) as journal:
        first, last = journal.rows(kinds=["start", "stop"])
    assert (first.run, first.record.data) == (1, {"text": "'); DROP TABLE records; --"})
    assert (last.run, last.record.data) == (2, {"x": 0.1 + 0.2})
    assert last.record.time_s == pytest.approx(time.time(), abs=600)


def test_a_disk_that_does_not_answer_blocks_nobody_and_loses_nothing(path):
    writer = JournalWriter(path, 10)
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        writer.append([ACK], now_s=100.0)
        assert not writer.failing(100.0)
        assert writer.failing(100.01 + MAX_LAG_S)
    wait_for(lambda: not writer.failing(200.0), "the write")
    writer.close(60)
    with Journal(path) as journal:
        assert len(list(journal.rows(run=2))) == 1


def overwrite_middle(path):
    with path.open("r+b") as file:
        file.seek(4096 * 8)
        file.write(b"\xff" * 8192)


def flip_a_bit(path):
    with closing(sqlite3.connect(path)) as db, db:
        (frame,) = db.execute("SELECT frame FROM recent").fetchone()
        spoilt = frame[:-9] + bytes([frame[-9] ^ 1]) + frame[-8:]
        db.execute("UPDATE recent SET frame = ?, has_checkpoint = 1", [spoilt])


def cut_a_summary_short(path):
    execute(pack(path), "UPDATE days SET frame = substr(frame, 1, 40)")


def add_empty_checkpoint(path):
    writer = JournalWriter(path, None)
    writer.append([Record("checkpoint", 0.0, {})], 0.0)
    writer.close(60)


DAMAGES = {
    "text": (lambda path: path.write_text("hello " * 1000), "not a readable journal"),
    "cut short": (
        lambda path: path.write_bytes(path.read_bytes()[:30_000]),
        "not a readable journal",
    ),
    "overwritten": (overwrite_middle, "not a readable journal"),
    "newer": (lambda path: execute(path, "PRAGMA user_version = 99"), "Upgrade cbs"),
    "foreign": (lambda path: execute(path, "PRAGMA application_id = 7"), "another program's"),
    "a summary": (cut_a_summary_short, "cut short"),
    "one bit": (flip_a_bit, "not a readable journal"),
    "bad record": (add_empty_checkpoint, "a record is malformed"),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_an_unfit_journal_is_refused_with_a_remedy_and_left_untouched(path, damage):
    spoil, message = DAMAGES[damage]
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message) as caught:
        recall(path, 0.0)
    assert "move" in str(caught.value)
    assert path.read_bytes() == before


def test_the_station_exits_2_on_a_damaged_journal(tmp_path):
    run_cbs("init", tmp_path)
    (tmp_path / "state").mkdir()
    (tmp_path / "state/journal.sqlite").write_text("hello " * 1000)
    with (tmp_path / "station.toml").open("a") as file:
        file.write("[web]\nenabled = false\n")
    done = run_cbs("run", "--config", tmp_path / "station.toml", "--observe-only")
    assert (done.returncode, "left untouched" in done.stderr) == (2, True)
    assert (tmp_path / "state/journal.sqlite").read_text() == "hello " * 1000


def test_a_journal_whose_creation_never_finished_is_new(tmp_path):
    (tmp_path / "j").touch()
    assert recall(tmp_path / "j", 0.0) is None
