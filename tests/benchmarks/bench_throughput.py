"""`protects = "throughput"` on modelled access points, and the daemon's time at Wi-Fi rates."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbs.control import keys
from cbs.feedback.events import FeedbackBatch
from cbs.service import set_up_logging
from tests.benchmarks.bench_station import Pu, with_daemon
from tests.benchmarks.figure import Figure
from tests.station.adaptive.access_point import RECEIVER, TRANSMITTER, AccessPoint, Link
from tests.station.adaptive.cases import LINKS, loop_of
from tests.station.adaptive.scores import pu_shares, su_share

SEEDS, SECONDS = (0, 1, 2), 40
EVENTS_HZ, BATCH_S = 10_000, 0.005
TIME_SCALE = 2.2
"""The modelled link is run so much faster, which brings it to the link's default limit."""


def share_figures():
    for name in LINKS:
        loops = [loop_of(name, seed).run(SECONDS) for seed in SEEDS]
        share, worst_2s = np.min(list(map(pu_shares, loops, SEEDS)), axis=0)
        yield Figure(f"{name}: PU's share, worst seed", share, at_least=0.89)
        yield Figure(f"{name}: PU's worst 2 s", worst_2s, at_least=0.7)
        yield Figure(f"{name}: SUs' share, mean", np.mean(list(map(su_share, loops))))


def play(daemon):
    """Return the time of all the daemon's threads for each event, once it is probing."""
    access_point, gains, fleet = (
        AccessPoint(Link(aggregates=True)),
        Pu(daemon).gains,
        Pu(daemon).fleet,
    )
    start_s, events, marks = time.monotonic(), 0, []
    until_s = start_s + 120
    while (now_s := time.monotonic()) < until_s:
        load = sum(gains[name] * p for name, p in fleet.wanted_mw().items())
        # An exchange lasts 4 ms of the model's time, and must have ended by now.
        heard = access_point.run_until((now_s - start_s) * TIME_SCALE - 0.005, 6 * load, 0.0)
        batch = [
            replace(
                event,
                start_s=start_s + event.start_s / TIME_SCALE,
                end_s=min(now_s, start_s + event.end_s / TIME_SCALE),
            )
            for event in heard
        ]
        daemon._listener.deliver(FeedbackBatch(batch, now_s))
        events += len(batch)
        # The first probes spend the budget, and silence costs little, so they are left out.
        if daemon._machine.planner.probes > 200:
            until_s = min(until_s, now_s + 7)
            marks.append(
                (time.process_time() - time.thread_time(), events, daemon._machine.planner.probes)
            )
        time.sleep(max(0.0, now_s + BATCH_S - time.monotonic()))
    return np.subtract(marks[-1], marks[0])


def daemon_figures():
    set_up_logging("error")
    with tempfile.TemporaryDirectory() as name:
        keys.create(Path(name), [f"su{i}" for i in range(5)])
        for protects in ("throughput", "packets"):
            cpu_s, events, probes = with_daemon(
                Path(name),
                5,
                play,
                receiver={"driver": "pcap", "path": "unused.pcap"},
                link={"name": "wifi", "pu_transmitter": TRANSMITTER, "pu_receiver": RECEIVER},
                budget={"protects": protects, "max_feedback_rate_hz": 1.1 * EVENTS_HZ},
                timing={"receiver_latency_s": 0.01},
            )
            yield Figure(f"daemon, {protects}: events a second", events / 7, at_least=9000)
            yield Figure(f"daemon, {protects}: probes a second", probes / 7, at_least=10)
            yield Figure(
                f"daemon, {protects}: time per event", 1e6 * cpu_s / events, "µs", at_most=15
            )


def run():
    yield from daemon_figures()
    yield from share_figures()
