import csv
import io
import json
import os
import signal
import subprocess

import pytest

from cbs.cli.main import main
from cbs.report.output import writing
from cbs.station.records import snapshot_of
from tests.report.journals import EPOCH_S, Script, change
from tests.support import CBS, run_cbs
from tests.web.statuses import AWKWARD, by_throughput, harmless, several, su

COMMANDS = pytest.mark.parametrize("command", ["report", "export"])


@pytest.fixture
def script():
    script = Script().start().checkpoint(["a", "b"]).state().hear("ANnJ", gap_s=0.25)
    script.add("feedback", outcome="unheard", exposed=False, count=9)
    script.add("ask", cap_mw=[100.0, 0.0], power_mw=[1.5, 0.0])
    script.add("commands", sent=[["a", 7, 1.5], ["b", 3, 0.0]])
    script.add("learn", ack=True, power_mw=[1.5, 0.0]).add("learn", ack=False)
    script.snapshot(su("a"), harmless("b")).stop()
    return script.start().checkpoint(["b"]).add("learn", ack=True, power_mw=[2.0]).hear("a")


@pytest.fixture
def table(capfd):
    def export(path, *words):
        """Return the rows, less their first four columns."""
        assert main(["export", str(path), *words]) == 0
        return [row[4:] for row in csv.reader(io.StringIO(capfd.readouterr().out, newline=""))]

    return export


def test_by_default_it_is_the_feedback_as_csv(script, tmp_path):
    script.save(tmp_path)
    assert run_cbs("export", tmp_path, "--run", 1).stdout.splitlines() == [
        "id,run,time_s,time_utc,outcome,exposed,charged,count",
        "4,1,1700000000.25,2023-11-14T22:13:20.250+00:00,ack,true,false,1",
        "5,1,1700000000.5,2023-11-14T22:13:20.500+00:00,nack,true,true,1",
        "6,1,1700000000.75,2023-11-14T22:13:20.750+00:00,nack,false,false,1",
        "7,1,1700000001.0,2023-11-14T22:13:21.000+00:00,jam,true,true,1",
        "8,1,1700000001.0,2023-11-14T22:13:21.000+00:00,unheard,false,false,9",
    ]


def test_tables_have_a_row_for_each_su(script, tmp_path, table):
    path = script.save(tmp_path)
    assert table(path, "--kind", "commands")[1:] == [["a", "7", "1.5"], ["b", "3", "0.0"]]
    assert table(path, "--kind", "ask")[1:] == [
        ["0", "a", "1.5", "100.0"],
        ["1", "b", "0.0", "0.0"],
    ]
    assert table(path, "--kind", "LEARN")[1:] == [
        ["0", "a", "1.5", "true"],
        ["1", "b", "0.0", "true"],
        ["0", "a", "1.5", "false"],
        ["1", "b", "0.0", "false"],
        ["0", "b", "2.0", "true"],
    ]
    headings, *rows = table(path, "--kind", "snapshot")
    a, b = (dict(zip(headings, row, strict=True)) for row in rows)
    assert (a["power_dbm"], a["limit_dbm"], a["above_maximum"]) == ("-10.0", "3.0", "false")
    assert (b["su"], b["limit_dbm"], b["above_maximum"]) == ("b", "", "true")


def test_receivers_and_idle_sus_get_columns_in_a_journal_that_has_them(tmp_path, table, capfd):
    script = Script().start(laptop=0.7, phone=0.7).checkpoint(["su1", "su2"])
    script.hear("A", receiver="laptop").hear("J", receiver="phone", odds=0.4, count=2)
    script.add("learn", ack=True, power_mw=[1.5, 0.0], receiver="laptop", count=8)
    script.add("gap", power_mw=[1.5, 0.0], pause_chance=0.1, receiver="phone")
    path = script.add("snapshot", **snapshot_of(several())).save(tmp_path)
    assert [row[3:] for row in table(path)] == [
        ["count", "receiver", "odds"],
        ["1", "laptop", ""],
        ["2", "phone", "0.4"],
    ]
    assert table(path, "--kind", "learn")[1] == ["0", "su1", "1.5", "true", "laptop", "8"]
    assert table(path, "--kind", "gap")[1] == ["0", "su1", "1.5", "0.1", "phone"]
    assert [row[-2:] for row in table(path, "--kind", "snapshot")] == [
        ["bound_by", "idle"],
        ["laptop", "false"],
        ["phone", "true"],
    ]
    headings, row = table(path, "--kind", "unprotected")
    heard = dict(zip(headings, row, strict=True))
    assert (heard["address"], heard["nacks_on"], heard["packets_silent"]) == (
        "a00009",
        "208",
        "100",
    )
    assert main(["export", str(path), "--kind", "unprotected", "--format", "jsonl"]) == 2
    assert "use --kind snapshot" in capfd.readouterr().err


def test_throughput_and_its_charges_are_tables(tmp_path, table):
    script = Script().start().add("snapshot", **snapshot_of(by_throughput()))
    path = script.add("charge", slots=500, charged=20).save(tmp_path)
    link = dict(zip(*table(path, "--kind", "throughput"), strict=True))
    assert (link["receiver"], link["unaided_rate_bps"], link["share"]) == (
        "pu",
        "54000000.0",
        "0.9",
    )
    assert table(path, "--kind", "charge")[1] == ["500", "20", "", ""]


def test_what_retention_dropped_is_left_blank(script, tmp_path, table):
    path = script.save_as_release(tmp_path)
    change(path, "DELETE FROM records WHERE id < 11")
    assert table(path, "--kind", "learn")[1] == ["0", "", "1.5", "true"]
    change(path, "DELETE FROM records WHERE id < 12")
    assert table(path, "--kind", "learn")[1] == ["", "", "", "false"]


def test_json_lines_hold_every_record_whole(script, tmp_path):
    script.add("operator", action="reload", error="".join(AWKWARD) + "\u2028\ud800é")
    path, out = script.save_as_release(tmp_path), tmp_path / "all.JSONL"
    assert main(["export", str(path), "--out", str(out)]) == 0
    lines = [json.loads(line) for line in out.read_text().splitlines()]
    assert [(x["run"], x["time_s"], x["kind"], x["data"]) for x in lines] == script.rows
    main(["export", str(path), "--out", str(out), "--kind", "stop", "--kind", "state"])
    assert [json.loads(line) for line in out.read_text().splitlines()] == [lines[2], lines[13]]
    assert lines[2]["time_s"] == EPOCH_S


def test_text_is_never_a_formula(tmp_path, table):
    formulas = ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1", "\r=1"]
    plain = [text for text in AWKWARD if text not in formulas]
    path = Script().start().snapshot(*map(su, formulas + plain)).save(tmp_path)
    names = [row[0] for row in table(path, "--kind", "snapshot")[1:]]
    assert names == [f"'{text}" for text in formulas] + plain


@pytest.mark.parametrize("name", AWKWARD)
def test_the_configuration_refuses_awkward_names(tmp_path, capsys, name):
    assert main(["init", str(tmp_path)]) == 0
    path = tmp_path / "station.toml"
    path.write_text(f"{path.read_text()}\n[[su]]\nname = {json.dumps(name)}\nmax_power_dbm = 0\n")
    assert main(["check", str(path)]) == 2
    assert "expected up to 32 letters" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["export", "--kind", "start"], "use --format jsonl"),
        (["export", "--kind", "ask", "--kind", "learn"], "a CSV file holds one of"),
        (["export", "--run", "3"], "holds runs 1 to 2"),
        (["report", "--run", "9" * 30], "holds runs 1 to 2"),
        (["report", "--out", "."], "--out is '.': Is a directory"),
        (["report", "--out", "no/r.html"], "No such file or directory"),
    ],
)
def test_bad_arguments_say_what_would_work(script, tmp_path, monkeypatch, capfd, words, message):
    monkeypatch.chdir(script.save(tmp_path).parent)
    assert main([*words, "."]) == 2
    out, err = capfd.readouterr()
    assert (out, message in err) == ("", True)
    assert [file for file in tmp_path.iterdir() if not file.name.startswith("journal")] == []


@COMMANDS
@pytest.mark.parametrize(
    "name", ["journal.sqlite", "journal.sqlite-wal", "journal.sqlite-shm", "soft", "hard", "copy"]
)
def test_no_journal_is_overwritten(script, tmp_path, capsys, command, name):
    path = script.save(tmp_path)
    before = path.read_bytes()
    (tmp_path / "soft").symlink_to(path)
    (tmp_path / "hard").hardlink_to(path)
    (tmp_path / "copy").write_bytes(before)
    assert main([command, str(tmp_path), "--out", str(tmp_path / name)]) == 2
    assert "would destroy" in capsys.readouterr().err
    assert path.read_bytes() == (tmp_path / "copy").read_bytes() == before


@COMMANDS
def test_a_file_that_is_no_journal_is_refused(tmp_path, capsys, command):
    (tmp_path / "notes.txt").write_text("observe_only = true\n" * 20)
    for name, message in (("notes.txt", "not a readable journal"), ("none", "no such file")):
        assert main([command, str(tmp_path / name), "--out", str(tmp_path / "out")]) == 2
        assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_old_output_is_replaced_through_its_link_and_stays_private(
    script, tmp_path, monkeypatch
):
    monkeypatch.chdir(script.save(tmp_path).parent)
    (tmp_path / "private.html").touch(0o600)
    (tmp_path / "report.html").symlink_to("private.html")
    assert main(["report", "."]) == 0
    assert (tmp_path / "private.html").read_text().startswith("<!doctype html>")
    assert (tmp_path / "private.html").stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to_and_not_replaced(script, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    words = [*CBS, "export", script.save(tmp_path), "--out", tmp_path / "pipe"]
    with subprocess.Popen(words) as process:
        assert len((tmp_path / "pipe").read_text().splitlines()) == 7
    assert process.returncode == 0


def test_being_told_to_end_leaves_no_file(tmp_path):
    def write():
        with writing(tmp_path / "out.csv", tmp_path / "journal.sqlite") as out:
            out.write("half")
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt):
        write()
    assert list(tmp_path.iterdir()) == []
