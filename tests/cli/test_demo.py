"""`cbs demo` on a link that runs in lockstep. The integration tests run it in real time."""

import csv
import json

import pytest

from cbs.cli.main import main
from tests.support import run_cbs


@pytest.mark.slow
def test_the_folder_keeps_the_files_and_a_journal_that_replays(tmp_path):
    words = ("--link", "wifi", "--seconds", "0.5", "--json", "--dir", tmp_path)
    result = json.loads(run_cbs("demo", *words, timeout_s=280).stdout)
    station, table = str(tmp_path / "station.toml"), tmp_path / "feedback.csv"
    assert main(["check", station, str(tmp_path / "emulator.toml")]) == 0
    assert main(["replay", station]) == 0
    assert main(["report", station, "--out", str(tmp_path / "report.html")]) == 0
    assert main(["export", station, "--out", str(table)]) == 0
    rows = csv.DictReader(table.read_text(encoding="utf-8-sig").splitlines())
    acks = sum(int(row["count"]) for row in rows if row["outcome"] == "ack")
    # The last replies may still be in the decoder.
    assert acks == pytest.approx(result["acks"], abs=5)


def test_a_method_for_one_receiver_is_refused_before_anything_starts(capsys):
    assert main(["demo", "--method", "EP", "--receivers", "2"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "protects one receiver only" in line
