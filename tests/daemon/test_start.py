"""What the daemon passes on from the journal to a new machine."""

from types import SimpleNamespace

import pytest

from cbs.config.station import LearnerSettings
from cbs.daemon import start
from cbs.daemon.state_dir import StateDir
from cbs.journal.resume import Recalled
from tests.station.exact.parts import BOUNDS, LEASE_S, state_of, su


@pytest.mark.parametrize(("old_lease_s", "wait_s"), [(None, LEASE_S), (30.0, 30)])
def test_the_lease_of_the_last_run_is_waited_out(tmp_path, monkeypatch, old_lease_s, wait_s):
    state = state_of()
    old = old_lease_s and Recalled(state, {"lease_s": old_lease_s}, 0.0)
    monkeypatch.setattr(start, "recall", lambda *_: old)
    monkeypatch.setattr(start, "adapt", lambda *_: (state, "resumed"))
    monkeypatch.setattr(start, "time", SimpleNamespace(monotonic=lambda: 100.0, time=lambda: 0.0))
    settings = SimpleNamespace(su=[su("a"), su("b")], learner=LearnerSettings())
    config = SimpleNamespace(settings=settings, bounds=BOUNDS, protected=dict)
    with StateDir(tmp_path) as folder:
        assert start.build_machine(config, folder).fleet.unresponsive_until_s == 100 + wait_s
