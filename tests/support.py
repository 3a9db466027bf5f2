"""What tests in every folder share."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
CBS = [sys.executable, "-m", "cbs"]


def require(present, what):
    """Skip the test if something outside the project is missing; in CI, fail instead."""
    if present:
        return
    if os.environ.get("CBS_REQUIRE_ALL"):
        pytest.fail(f"{what} is missing, and CBS_REQUIRE_ALL is set")
    pytest.skip(f"{what} is missing")


def shared(relative):
    """Return a path in the reference folder beside the checkout. Call it inside a test."""
    path = SHARED / relative
    require(path.exists(), f"../shared/{relative}")
    return path


def run_cbs(*words, timeout_s=120, **options):
    """Run the command in a process of its own, and see that it shows no traceback."""
    done = subprocess.run(
        [*CBS, *map(str, words)], capture_output=True, text=True, timeout=timeout_s, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def wait_for(condition, what, timeout_s=60):
    """Poll until `condition()` is true, and return its value."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def free_port():
    """Return a loopback TCP port that nobody is using."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
