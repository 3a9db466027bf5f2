"""Plug-ins of every kind. The well-behaved ones are the example package and those in the manual."""

import importlib
import json
import math
import os
import re
import socket
import subprocess
import sys
import time
import tomllib
from collections import deque
from contextlib import closing
from importlib.util import find_spec

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cbs import InputError, Learner
from cbs.cli.main import main
from cbs.config.loading import load_agent, load_station
from cbs.emulator.scenario import Scenario, numbered_sus
from cbs.errors import PluginError
from cbs.plugins import Method
from cbs.policy.attributes import decode, encode
from tests.integration.bed import Bed
from tests.station.world import World
from tests.support import ROOT, free_port, require, run_cbs, wait_for

EXAMPLE = ROOT / "examples/plugin"
PAGE = (ROOT / "docs/plugins.md").read_text()
GAINS = 10 ** (-np.array([0.0, 5.0, 10.0]) / 10)
ENTRY_POINTS = """
[cbs.sources]
datagrams = manual:Datagrams
[cbs.links]
Signs = manual:Signs
[cbs.transmitters]
orders = manual:Orders
[cbs.methods]
ep = missing:Ep
broken = missing:Method
"""


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder on the path of this process and its children, laid out as pip would install to it."""
    folder = tmp_path / "site"
    (info := folder / "some-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: some\nVersion: 1\n")
    points = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]
    lines = [f"{name} = {target}\n" for name, target in points["cbs.methods"].items()]
    (info / "entry_points.txt").write_text(ENTRY_POINTS + "".join(lines))
    (folder / "cbs_ladder.py").write_text((EXAMPLE / "cbs_ladder.py").read_text())
    (folder / "manual.py").write_text("".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    yield folder
    for path in folder.glob("*.py"):
        sys.modules.pop(path.stem, None)


class Loud(Method):
    def start(self):
        self.limits_dbm, self.heard = [0.0] * self.setup.users, 0

    def propose(self, radios):
        radios.cap_mw[:] = radios.max_mw[:] = 1e9
        return radios.cap_mw

    def learn(self, power_mw, ack):
        self.heard += 1
        self.limits_dbm[0] = self.heard


def drive(learner, steps):
    sent = []
    for _ in range(steps):
        sent.append(learner.ask())
        learner.tell(sent[-1], GAINS[: len(sent[-1])] @ sent[-1] <= 1)
    return np.array(sent)


def through_json(data):
    return json.loads(json.dumps(data, allow_nan=False))


def test_the_page_shows_the_example_package_as_it_is():
    assert (EXAMPLE / "pyproject.toml").read_text() in PAGE
    assert (EXAMPLE / "cbs_ladder.py").read_text().partition("\n\n")[2] in PAGE


def test_the_example_works_as_pip_installs_it():
    require(find_spec("cbs_ladder"), "the package in examples/plugin")
    assert drive(Learner([20.0] * 3, method="ladder"), 10).any()


@pytest.mark.parametrize("name", [" Ladder", "cbs_ladder:Ladder"])
def test_the_example_learns_and_is_restored_bit_for_bit(site, name):
    learner = Learner([20.0] * 3, method=name)
    drive(learner, 600)
    np.testing.assert_allclose(learner.limits_dbm, [0, 5, 10], atol=2)
    restored = Learner.from_state(through_json(learner.state()), method=name)
    assert drive(restored, 100).tolist() == drive(learner, 100).tolist()


def test_a_reckless_method_stays_within_the_caps_and_the_budget():
    sent = drive(Learner([20.0, 10.0, 0.0], method=Loud), 500)
    assert sent.max(axis=0).tolist() == [100, 10, 1]
    assert np.convolve(sent.any(axis=1), np.ones(100)).max() == 10


@pytest.mark.parametrize(
    ("step", "fault", "cause"),
    [
        *(
            ("propose", lambda self, radios, value=value: value, "expected 3 finite numbers")
            for value in (None, "1", 1.0, [1, 1], [1, -1, 1], [1, math.nan, 1], [math.inf] * 3)
        ),
        ("propose", lambda self, radios: [[1], 1, 1], "ValueError"),
        ("propose", lambda self, radios: sys.exit(), "SystemExit"),
        ("learn", lambda self, power_mw, ack: 1 / 0, r"test_plugins.py, line \d+: ZeroDivision"),
        ("limits_dbm", property(lambda self: [math.nan] * 3, lambda *_: None), "finite numbers"),
    ],
)
def test_after_a_fault_no_more_powers_are_chosen(step, fault, cause):
    faulty = {"learn": lambda *_: None, step: fault, "__module__": __name__}
    learner = Learner([20.0] * 3, method=type("Faulty", (Loud,), faulty))
    with pytest.raises(PluginError, match=f"Faulty failed in {step}.*{cause}"):
        [*drive(learner, 1), learner.limits_dbm]
    with pytest.raises(PluginError):
        learner.ask()
    assert learner.budget.spent == (step != "propose")


def test_a_change_of_users_starts_the_method_again_and_keeps_the_budget():
    learner = Learner([20.0] * 3, method=Loud)
    drive(learner, 4)
    learner.remove_user(1)
    assert learner.limits_dbm.tolist() == [0, 0]
    assert drive(learner, 20).any(axis=1).sum() == 6


@pytest.mark.parametrize("attribute", [object(), np.zeros(400_000), np.array([None])])
def test_what_cannot_be_saved_starts_afresh_with_a_warning(attribute, caplog):
    class Odd(Loud):
        def learn(self, power_mw, ack):
            super().learn(power_mw, ack)
            self.odd = attribute

    learner = Learner([20.0] * 3, method=Odd)
    drive(learner, 4)
    restored = Learner.from_state(through_json(learner.state()), method=Odd)
    assert (restored.limits_dbm[0], restored.budget.spent) == (0, 4)
    assert "will start afresh" in caplog.text


def test_an_edited_method_does_not_get_the_old_ones_attributes(site):
    learner = Learner([20.0] * 3, method="ladder")
    drive(learner, 50)
    state, path = learner.state(), site / "cbs_ladder.py"
    path.write_text(path.read_text().replace("steps_db", "rungs_in_db"))
    importlib.reload(sys.modules["cbs_ladder"])
    assert Learner.from_state(state).limits_dbm.tolist() == [-30] * 3


LEAVES = st.one_of(
    *(st.none(), st.booleans(), st.integers(), st.floats(), st.text(), st.floats().map(np.float64)),
    arrays(st.sampled_from([bool, np.int8, np.float32, complex]), st.sampled_from([(), 0, (2, 3)])),
)


@given(
    st.recursive(
        LEAVES,
        lambda inner: st.one_of(
            st.lists(inner),
            st.tuples(inner, inner),
            st.lists(inner).map(lambda entries: deque(entries, 3)),
            st.dictionaries(st.text() | st.tuples(st.integers()), inner),
        ),
        max_leaves=8,
    )
)
def test_attributes_survive_strict_json_with_their_types(value):
    assert repr(decode(through_json(encode(value)))) == repr(value)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("lader", "did you mean 'ladder'"),
        ("other", "if it is a plug-in, install its package"),
        ("broken", "missing:Method cannot be loaded .* PYTHONPATH"),
        ("manual:Nothing", "has no attribute 'Nothing'"),
        ("manual:Signs", "expected a subclass of cbs.plugins.Method"),
        ("os:abort", "expected a subclass of cbs.plugins.Method"),
        ("cbs.plugins:Method", "expected it to define learn and propose and start"),
    ],
)
def test_a_name_that_is_no_method_gets_a_clear_error(site, tmp_path, capsys, name, cause):
    with pytest.raises(InputError, match=f"method is '{name}'; .*{cause}"):
        Learner([20.0], method=name)
    assert main(["check", str(station_file(tmp_path, learner={"method": name}))]) == 2
    assert re.search(
        f"station.toml: learner.method is '{name}'; .*{cause}", capsys.readouterr().err
    )


def test_an_entry_point_cannot_replace_a_built_in_name_or_another_packages(site):
    assert Learner([20.0], method="ep").ask().any()
    (info := site / "rival-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: rival\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[cbs.methods]\nladder = manual:Ladder\n")
    with pytest.raises(InputError, match="two packages offer it; write 'cbs_ladder:Ladder' or"):
        Learner([20.0], method="ladder")


def test_a_saved_state_imports_nothing_by_itself(site):
    state = Learner([20.0], method="manual:Ladder").state()
    del sys.modules["manual"]
    with pytest.raises(InputError, match="if you trust it, pass method='manual:Ladder'"):
        Learner.from_state(state)
    assert Learner.from_state(state, method="track").ask().any()
    assert "manual" not in sys.modules


@pytest.mark.parametrize("name", ["ladder", "cbs_ladder:Ladder"])
def test_a_station_resumes_and_replays_it_and_does_without_it(site, tmp_path, capsys, name):
    world = World(tmp_path, learner={"method": name}).warm_up()
    world.run(4)
    learner = world.station.state.learner
    world.stop_station()
    world.start_station()
    assert world.station.state.learner.limits_dbm.tolist() == learner.limits_dbm.tolist()
    world.run(2)
    budget = world.station.state.learner.budget
    world.stop_station()
    journal = str(world.journal_path)
    assert main(["replay", journal, "--method", name]) == 0
    # Now the journal is someone else's: it names a module that must not run, or nothing at all.
    del sys.modules["cbs_ladder"]
    (site / "cbs_ladder.py").write_text("import pathlib; pathlib.Path(__file__).unlink()")
    (site / "some-1.dist-info/entry_points.txt").unlink()
    capsys.readouterr()
    for command, file in (("export", "rows.csv"), ("report", "report.html")):
        assert main([command, journal, "--out", str(tmp_path / file)]) == 0
    if name != "ladder" or not is_installed():
        assert main(["replay", journal]) == 2
        said = capsys.readouterr().err
        assert re.search(f"run 1 is '{name}'.*(install its package|pass it as --method)", said)
    assert main(["forget", "--state-dir", str(tmp_path)]) == 0
    world.tables["learner"] = {"method": "bisect"}
    world.start_station()
    assert world.station.state.learner.budget.state() == budget.state()
    assert (site / "cbs_ladder.py").exists()


def is_installed():
    return bool(importlib.metadata.entry_points(group="cbs.methods", name="ladder"))


def test_simulate_reuses_runs_only_until_the_code_or_what_it_imports_changes(site, tmp_path):
    (site / "mine.py").write_text(
        "import sys; sys.modules['matplotlib'] = None  # Figures would only take time.\n"
        "from cbs_ladder import Ladder\n"
        "class Mine(Ladder):\n"
        "    def start(self):\n"
        "        from tuning import LOAD\n"
        "        self.LOAD = LOAD\n"
        "        super().start()\n"
    )
    words = ["--methods", "mine:Mine", "ladder", "--runs", 1, "--steps", 200]

    def simulate(load, workers):
        (site / "tuning.py").write_text(f"LOAD = {load}\n")
        done = run_cbs("simulate", *words, "--workers", workers, "--out", tmp_path)
        return "already" in done.stderr, done.stdout

    (_, first), (reused, again), (stale, changed) = map(simulate, (0.5, 0.5, 0.005), (2, 1, 1))
    assert (reused, stale) == (True, False)
    assert first == again != changed


def test_the_example_runs_in_the_daemon_and_a_fault_silences_the_sus(site, tmp_path):
    (site / "fused.py").write_text(
        "import os, cbs_ladder\n"
        "class Fused(cbs_ladder.Ladder):\n"
        "    def propose(self, radios):\n"
        "        assert not os.path.exists(__file__ + '.blown'), 'blown'\n"
        "        return super().propose(radios) + 1e-4\n"
    )
    scenario = Scenario(su=numbered_sus(2), protection=0.8, window=50)
    with Bed(tmp_path, scenario, learner={"method": "fused:Fused"}) as bed:
        bed.start()
        bed.wait_on_air()
        (site / "fused.py.blown").touch()
        assert bed.processes["station"].wait(60) == 1
        bed.assert_silent_within_a_lease()
        bed.assert_budget_held()
        assert "fused.py, line 4: AssertionError: blown" in bed.log("station")


def station_file(folder, **tables):
    usual = {
        "receiver": {"driver": "datagrams"},
        "link": {"name": "signs"},
        "su": [{"name": "a", "max_power_dbm": 0}],
    }
    (folder / "station.toml").write_text(tomli_w.dumps(usual | tables))
    return folder / "station.toml"


def test_a_source_a_link_and_a_transmitter_close_the_loop(site, tmp_path):
    port, address = free_port(), f"tcp://127.0.0.1:{free_port()}"
    station = station_file(
        tmp_path,
        receiver={"driver": "datagrams", "port": port},
        budget={"protection": 0.5, "window": 50},
        timing={"max_lag_s": 0.3},
        control={"bind": address},
        web={"enabled": False},
    )
    agent = {"name": "a", "max_power_dbm": 0, "offset_hz": 0, "bandwidth_hz": 1000}
    agent |= {"control": {"connect": address}, "transmitter": {"driver": "orders", "path": "now"}}
    (tmp_path / "a.toml").write_text(tomli_w.dumps(agent))
    assert load_station(station).link_name == "signs"
    assert load_agent(tmp_path / "a.toml").driver == "orders"

    def power_mw():
        return (
            float((tmp_path / "now").read_text().split()[0]) if (tmp_path / "now").exists() else 0
        )

    def power_after_an_ack():
        time.sleep(0.03)  # The link allows 25 packets a second.
        now_s = time.monotonic()
        pu.sendto(f"ack {now_s - 0.01} {now_s}".encode(), ("127.0.0.1", port))
        return power_mw()

    processes = [
        subprocess.Popen([sys.executable, "-m", "cbs", command, "--config", file])
        for command, file in (("run", station), ("agent", tmp_path / "a.toml"))
    ]
    try:
        with closing(socket.socket(type=socket.SOCK_DGRAM)) as pu:
            wait_for(lambda: power_after_an_ack() > 0.1, "the power to rise", timeout_s=120)
        wait_for(lambda: power_mw() == 0, "silence")
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def test_decode_takes_a_link_as_module_and_class(site, tmp_path, capsys):
    samples = np.zeros(300_000, np.complex64)
    samples[[999, 1999, 150_999, 299_999]] = 1, -1, 0.6, 1
    samples.tofile(tmp_path / "toy.cf32")
    words = ["--link", "manual:Signs", "--set", "least_level=0.7", "--sample-rate", "25k", "--json"]
    assert main(["decode", str(tmp_path / "toy.cf32"), *words]) == 0
    records = map(json.loads, capsys.readouterr().out.splitlines())
    heard = [(record["start_sample"], record["outcome"]) for record in records]
    assert heard == [(999, "ack"), (1999, "nack"), (299_999, "ack")]


def test_a_link_that_lists_no_frames_gets_no_hint_while_it_gives_feedback(site, tmp_path, capsys):
    noise = np.random.default_rng(0).normal(scale=0.01, size=(50_000, 2)) @ [1, 1j]
    bursts = np.arange(50_000) % 10_000 // 1000 == 4
    (noise + bursts).astype(np.complex64).tofile(tmp_path / "toy.cf32")
    words = ["decode", str(tmp_path / "toy.cf32"), "--link", "manual:Signs", "--sample-rate", "25k"]
    for least_level, hinted in [(2, True), (0.5, False)]:
        assert main([*words, "--set", f"least_level={least_level}"]) == 0
        assert ("remedy" in capsys.readouterr().err) is hinted
