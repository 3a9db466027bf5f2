"""A report on a million packets of schema 1, and what greedy dashboard clients cost the station."""

import asyncio
import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from cbs.station.records import snapshot_of
from cbs.web.server import Dashboard
from tests.benchmarks.figure import Figure
from tests.report.journals import EPOCH_S, save_as_release
from tests.support import ROOT
from tests.web.statuses import status, su

EVENTS = 1_000_000
RATE_HZ = 25
NAMES = [f"su{number}" for number in range(1, 6)]

# A child's ru_maxrss starts from its parent's, so it reads its own peak.
MEASURED = """
import pathlib, re, sys, time
from cbs.cli.main import main
assert main(sys.argv[1:]) == 0
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(time.process_time(), int(peak_kb) * 1024 / 1e6)
"""

GREEDY = """
import sys, threading
from tests.web.statuses import fetch
def ask(path):
    while True:
        fetch(sys.argv[1], path)
for path in ["/live", "/metrics", "/status", "/"] * 4:
    threading.Thread(target=ask, args=[path], daemon=True).start()
print(flush=True)
sys.stdin.read()
"""


def rows():
    """Yield eleven hours of five SUs, with a new probe at every event: a journal at its heaviest."""
    rng = np.random.default_rng(0)
    power_mw = rng.random(5).tolist()
    sent = [[name, 123_456, mw] for name, mw in zip(NAMES, power_mw, strict=True)]
    others = [
        ("learn", json.dumps({"ack": True, "power_mw": power_mw})),
        ("ask", json.dumps({"cap_mw": [100.0] * 5, "power_mw": power_mw})),
        ("commands", json.dumps({"sent": sent})),
        ("confirmations", json.dumps({"applied": sent})),
    ]
    checkpoint = json.dumps({"memory": {"names": NAMES, "learner": rng.random(5000).tolist()}})
    snapshot = snapshot_of(status(sus=[su(name) for name in NAMES]))
    yield 1, EPOCH_S, "start", json.dumps({"rules": {"window": 100, "protection": 0.9}})
    for event in range(EVENTS):
        time_s, outcome = EPOCH_S + event / RATE_HZ, "ack" if event % 20 else "nack"
        yield 1, time_s, "feedback", f'{{"outcome":"{outcome}","exposed":true}}'
        for kind, data in others:
            yield 1, time_s, kind, data
        if event % 50 == 0:
            yield 1, time_s, "state", '{"state":"transmitting","reason":null}'
        if event % 50 == 45:
            yield 1, time_s, "state", '{"state":"silent","reason":"budget"}'
        if event % RATE_HZ == 0:
            yield 1, time_s, "snapshot", json.dumps(snapshot | {"probes": event})
        if event % (60 * RATE_HZ) == 0:
            yield 1, time_s, "checkpoint", checkpoint


def measure(*words):
    """Return a command's seconds, its processor seconds and its peak memory in MB."""
    started_s = time.monotonic()
    done = subprocess.run([sys.executable, "-c", MEASURED, *words], capture_output=True, check=True)
    return time.monotonic() - started_s, *map(float, done.stdout.split())


def reports():
    with tempfile.TemporaryDirectory() as folder:
        journal, out = save_as_release(Path(folder), rows()), Path(folder) / "out"
        yield Figure("journal of a million events", journal.stat().st_size / 1e6, "MB")
        seconds, processor_s, peak_mb = measure("report", journal, "--out", out)
        assert "held 5 charged NACKs" in out.read_text()
        assert f">{EVENTS:,}<" in out.read_text()
        yield Figure("cbs report: time", seconds, "s", at_most=30)
        yield Figure("cbs report: processor time", processor_s, "s")
        yield Figure("cbs report: peak memory", peak_mb, "MB", at_most=500)
        yield Figure("cbs report: page", out.stat().st_size / 1e6, "MB")
        _, processor_s, peak_mb = measure("export", journal, "--out", out)
        yield Figure("cbs export, feedback as CSV: processor time", processor_s, "s")
        yield Figure("cbs export, feedback as CSV: peak memory", peak_mb, "MB")


async def tick(dashboard, snapshot, seconds):
    """Tick and publish as the station does. Return how late each tick woke."""
    late_s = []
    for step in range(100 * seconds):
        before_s = time.monotonic()
        await asyncio.sleep(0.01)
        late_s.append(time.monotonic() - before_s - 0.01)
        if step % 25 == 0:
            dashboard.publish(snapshot)
    return late_s


def greed():
    snapshot = status(sus=[su(f"su{number}") for number in range(256)])
    with closing(Dashboard("127.0.0.1:0")) as dashboard:
        (thread,) = (thread for thread in threading.enumerate() if thread.name == "web")
        clock = time.pthread_getcpuclockid(thread.ident)
        alone_s = asyncio.run(tick(dashboard, snapshot, 8))
        words, pipe = [sys.executable, "-c", GREEDY, dashboard.url], subprocess.PIPE
        with subprocess.Popen(words, stdin=pipe, stdout=pipe, cwd=ROOT) as clients:
            clients.stdout.readline()
            started_s, used_s = time.monotonic(), time.clock_gettime(clock)
            pressed_s = asyncio.run(tick(dashboard, snapshot, 8))
            share = (time.clock_gettime(clock) - used_s) / (time.monotonic() - started_s)
    yield Figure("dashboard, 256 SUs, 16 greedy clients: processor", 100 * share, "%", at_most=7)
    for label, late_s in (("no client", alone_s), ("16 greedy clients", pressed_s)):
        yield Figure(
            f"a 10 ms tick's lateness, p99, {label}", 1e3 * np.quantile(late_s, 0.99), "ms"
        )


def run():
    yield from reports()
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(0.0005)  # As `cbs run` does.
    try:
        yield from greed()
    finally:
        sys.setswitchinterval(usual_s)
