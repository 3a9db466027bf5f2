"""A SIGHUP asks for a reload, at any moment of a service's life."""

import subprocess
import sys

import pytest

# The signal comes with each import after `cbs.cli.main` has begun, whatever the machine's speed.
PROGRAM = """
import os, signal, sys
from cbs.cli.main import main
sys.addaudithook(lambda event, _: event == "import" and os.kill(os.getpid(), signal.SIGHUP))
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("command", ["run", "agent"])
def test_a_sighup_during_start_up_kills_nothing(tmp_path, command):
    words = [sys.executable, "-c", PROGRAM, command, "--config", tmp_path / "missing.toml"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert (done.returncode, "missing.toml" in done.stderr) == (2, True)
