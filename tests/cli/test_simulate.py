import csv
import json
import os
import re
import signal
import subprocess
import sys
from importlib.util import find_spec

import pytest

from cbs.cli import simulate
from cbs.cli.main import main
from tests.support import CBS, ROOT, free_port, require, wait_for

SMALL = ["--methods", "ep,staircase", "--steps", "60", "--runs", "3", "--drift-db", "0.1"]
TABLES = ["summary.json", "summary.csv", "runs.csv", "curves.csv"]


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(simulate, "find_spec", lambda name: None)


def play(folder, *words):
    assert main(["simulate", "--out", str(folder), *map(str, words)]) == 0
    return [(folder / name).read_text() for name in TABLES]


def rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_numbers_depend_on_the_seed_and_not_on_the_workers(tmp_path, no_plots, capsys):
    alone = play(tmp_path / "a", *SMALL, "--workers", 1)
    assert play(tmp_path / "b", *SMALL, "--workers", 2) == alone
    assert play(tmp_path / "a", *SMALL, "--workers", 1, "--seed", 1)[2] != alone[2]
    said = capsys.readouterr().err
    assert "6 of 6 runs" in said
    assert "needs the 'plot' extra" in said


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_same_numbers(tmp_path, no_plots):
    require(find_spec("distributed"), "the 'dask' extra")
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **loopback) as cluster:
        there = play(tmp_path / "a", *SMALL, "--scheduler", cluster.scheduler_address)
    assert there == play(tmp_path / "b", *SMALL, "--workers", 1)


def test_a_scheduler_that_cannot_be_used_gets_a_message(tmp_path, capsys, monkeypatch):
    require(find_spec("distributed"), "the 'dask' extra")
    monkeypatch.setattr("cbs.sim.workers._PATIENCE_S", 0.2)
    words = ["simulate", *SMALL, "--out", str(tmp_path), "--scheduler", f"127.0.0.1:{free_port()}"]
    assert main(words) == 2
    assert "expected the address of a running Dask scheduler" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(words) == 2
    assert "needs the 'dask' extra" in capsys.readouterr().err


def test_a_file_gives_what_flags_give_and_flags_override_it(tmp_path, no_plots):
    (tmp_path / "gains.csv").write_text("\ufeffOur lab;\r\nLimit (dBm);\r\n-3,5;\r\n12;\r\n")
    (tmp_path / "clean.csv").write_text("limit_dbm\n-3.5\n12\n")
    config = tmp_path / "experiment.toml"
    config.write_text('Methods = "EP"\ngains = "gains.csv"\nsteps = 40\nruns = 9\n', "utf-16")
    flags = ["--methods", "ep", "--gains", tmp_path / "clean.csv", "--steps", 40]
    both = ["--runs", 2, "--workers", 1, "--protection", 0.5, 0.9]
    assert play(tmp_path / "a", "--config", config, *both) == play(tmp_path / "b", *flags, *both)
    summary = rows(tmp_path / "a" / "summary.csv")
    assert [(r["users"], r["runs"], r["window_budget"]) for r in summary] == [
        ("2", "2", "50"),
        ("2", "2", "10"),
    ]


def test_users_are_reported_under_their_own_names(tmp_path, no_plots, capsys):
    text = "Name;Limit (dBm)\r\nBüro;-3,5\r\n=roof\x1b;12\r\n;7\r\n"
    (tmp_path / "gains.csv").write_bytes(text.encode("cp1252"))
    words = [
        "--gains",
        tmp_path / "gains.csv",
        "--methods",
        "track",
        "--steps",
        400,
        "--workers",
        1,
    ]
    # With fewer users than rows, each run draws its own, and the names must follow them.
    for users, runs in ((3, 1), (2, 6)):
        play(tmp_path, *words, "--users", users, "--runs", runs)
        found = {row["name"]: row for row in rows(tmp_path / "users.csv")}
        true_dbm = {name: float(row["true_limit_dbm"]) for name, row in found.items()}
        assert true_dbm == {"Büro": -3.5, "'=roof\x1b": 12, "su3": 7}
        assert all(abs(float(found[n]["limit_dbm"]) - true_dbm[n]) < 2.5 for n in found)
    shown = capsys.readouterr().out
    assert re.search(r"Büro +pu1 +-3.5 ", shown)
    assert "\x1b" not in shown


def test_several_receivers_get_the_methods_that_can_protect_them(tmp_path, no_plots):
    play(tmp_path, "--receivers", 2, "--runs", 1, "--steps", 600, "--workers", 1)
    share = {row["method"]: float(row["oracle_share"]) for row in rows(tmp_path / "summary.csv")}
    assert list(share) == ["track", "staircase", "oracle"]
    assert 0.6 < share["track"] < share["oracle"] == 1
    assert {row["receiver"] for row in rows(tmp_path / "users.csv")} == {"pu1", "pu2"}


def test_the_paper_gets_its_four_figures_and_its_numbers_beside_ours(tmp_path, capsys):
    require(find_spec("matplotlib"), "the 'plot' extra")
    play(tmp_path, "--paper", "--quick", "--runs", 10, "--methods", "ep", "--workers", 1)
    assert len(list(tmp_path.glob("error-*.png"))) == len(list(tmp_path.glob("error-*.pdf"))) == 4
    assert len(rows(tmp_path / "runs.csv")) == 4 * 2
    assert re.search(r"5 +0.5 +ep +72 +\d\d .* 0.49 ", capsys.readouterr().out)


def test_the_example_compares_track_with_the_yardsticks_over_time(tmp_path):
    require(find_spec("matplotlib"), "the 'plot' extra")
    play(tmp_path, "--config", ROOT / "examples/experiment.toml", "--runs", 1, "--workers", 1)
    share = {row["method"]: float(row["oracle_share"]) for row in rows(tmp_path / "summary.csv")}
    assert share["staircase"] < share["track"] < share["oracle"]
    assert (tmp_path / "throughput-n5-alpha0.9.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "killed"])
def test_an_interrupted_experiment_keeps_its_runs_and_leaves_no_worker(tmp_path, no_plots, stop):
    words = ["--methods", "staircase", "--steps", "5000"]
    command = [*CBS, "simulate", *words, "--runs", "2000", "--workers", "2", "--out", tmp_path]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        wait_for(lambda: len(list(tmp_path.glob("runs/*-[01].npz"))) == 2, "two finished runs")
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        said = process.communicate(timeout=60)[1]  # The workers hold this pipe too.
    finally:
        process.kill()
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert "runs are kept" in said
        assert "Traceback" not in said
        assert len(rows(tmp_path / "runs.csv")) >= 2
        assert not json.loads((tmp_path / "summary.json").read_text())["complete"]
    (kept,), (damaged,) = tmp_path.glob("runs/*-0.npz"), tmp_path.glob("runs/*-1.npz")
    damaged.write_bytes(damaged.read_bytes()[:100])
    written = kept.stat().st_ino, kept.stat().st_mtime_ns
    words += ["--runs", 3, "--workers", 1]
    assert play(tmp_path, *words) == play(tmp_path / "fresh", *words)
    assert (kept.stat().st_ino, kept.stat().st_mtime_ns) == written


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--methods bisec", "did you mean 'bisect'?"),
        ("--protection 90", "protection[1] is '90'; expected less than 1"),
        ("--protection 90%", "'90%'; expected a fraction between 0 and 1"),
        ("--protection 0,9", "decimals with a point"),
        ("--horizon 1000000", "less than or equal to 100000"),
        ("--methods mcmc --users 256 --samples 1000000", "with 256 users; expected at most 6,814"),
        ("--receivers 2 --methods ep", "'ep', which protects one receiver only"),
        ("--receivers 2 --traffic 1 2 3", "one for each receiver, 2 in all"),
        ("--protection 0.99", "loses 0.02 of its packets with no interference"),
        ("--protection 0.999 --own-loss 0", "a window of at least 1000"),
        ("--users 0", "users[1] is '0'"),
        ("--drift-db nan", "drift_db is 'nan'"),
        ("--feedback exact --own-loss 0.1", "own_loss has no effect"),
        ("--true-range-dbm 30 -20", "the lower end first"),
        ("--limit-range-dbm 3 3", "limit_range_dbm"),
        ("--jump-at 1000", "less than the 1000 steps"),
        ("--runs 10000 --users 1 2 3", "the limit is 100,000"),
        ("--paper --users 3", "--paper sets users itself"),
        ("--gains none.csv", "none.csv: cannot be read"),
        ("--config none.toml", "none.toml: cannot be read"),
        ("--workers 0", "--workers is 0"),
        ("--methods oracle --out /dev/null/x", "nothing can be written"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())
