"""The daemon's delay against bare ZeroMQ, its stop, the demo, and a soak of a million events."""

import asyncio
import json
import multiprocessing
import secrets
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import zmq
import zmq.asyncio

from cbs.agent.machine import AgentMachine
from cbs.config.loading import station_config
from cbs.control import keys
from cbs.control.messages import encode, parse_reply
from cbs.daemon.run import Run
from cbs.daemon.state_dir import StateDir
from cbs.emulator.scenario import Scenario
from cbs.feedback.events import Event, FeedbackBatch
from cbs.service import Notifier, set_up_logging
from hw.transmitter import Capabilities
from tests.benchmarks.figure import Figure
from tests.benchmarks.memory import resident_mb
from tests.integration.bed import Bed
from tests.support import CBS, free_port

ROUNDS = 1000
SPAWN = multiprocessing.get_context("spawn")
RADIO = SimpleNamespace(
    capabilities=Capabilities(), interruptions=0, apply=lambda power_mw, _: power_mw
)


def agents(folder, address, count, bare):
    """All the SUs, in one other process: bare echoes, or the real state machines."""
    context, poller, machines = zmq.Context(), zmq.Poller(), {}
    for name in (f"su{i}" for i in range(count)):
        dealer, secret = context.socket(zmq.DEALER), keys.read_secret(folder / f"{name}.key")
        dealer.curve_secretkey, dealer.curve_publickey = secret, zmq.curve_public(secret)
        dealer.curve_serverkey = keys.read_key(folder / "station.pub")
        dealer.connect(address)
        poller.register(dealer, zmq.POLLIN)
        machines[dealer] = AgentMachine(name, 20.0, RADIO, lambda: secrets.token_hex(12))
        if bare:
            dealer.send(b"hello")
    while True:
        for dealer, _ in poller.poll(20):
            raw = dealer.recv()
            if bare:
                dealer.send(raw)
            elif (reply := parse_reply(raw)).type == "command" and (
                report := machines[dealer].on_command(reply, time.monotonic())
            ):
                dealer.send(encode(report))
        for dealer, machine in () if bare else machines.items():
            if report := machine.tick(time.monotonic()):
                dealer.send(encode(report))


def start_agents(stack, *arguments):
    process = SPAWN.Process(target=agents, args=arguments, daemon=True)
    process.start()
    stack.callback(process.kill)


async def bare_round_trips_s(folder, count, pause_s):
    """One asyncio ROUTER with CURVE sends 100 bytes to each SU, and waits for every echo."""
    with ExitStack() as stack:
        router = stack.enter_context(stack.enter_context(zmq.asyncio.Context()).socket(zmq.ROUTER))
        router.linger, router.curve_server = 0, True
        router.curve_secretkey = keys.read_secret(folder / "station.key")
        router.bind("tcp://127.0.0.1:*")
        start_agents(stack, folder, router.last_endpoint.decode(), count, True)
        routes, times_s = [(await router.recv_multipart())[0] for _ in range(count)], []
        for _ in range(ROUNDS):
            await asyncio.sleep(pause_s)
            start_s = time.monotonic()
            for route in routes:
                await router.send_multipart([route, bytes(100)])
            for _ in routes:
                await router.recv_multipart()
            times_s.append(time.monotonic() - start_s)
    return times_s


class ScriptedListener:
    """Stands in for the decoder's thread, so that the clock starts at decoded feedback."""

    finished = False

    def __init__(self, source, max_lag_s):
        self.ready = threading.Event()

    def start(self, deliver):
        self.deliver = deliver
        self.ready.set()

    def taken(self):
        pass

    check = halt = close = taken


def with_daemon(folder, count, script, lease_s=1.0, **tables):
    """Run the real daemon, with CURVE and the journal, while `script(run)` plays the PU."""
    address = f"tcp://127.0.0.1:{free_port()}"
    config = station_config(
        {
            "state_dir": f"state{secrets.token_hex(4)}",
            "receiver": {"driver": "loopback", "sample_rate_hz": 200e3},
            "link": {"name": "fsk"},
            "control": {"bind": address, "keys_dir": ".", "lease_s": lease_s},
            "timing": {"max_lag_s": 0.5, "receiver_latency_s": 0, "settle_s": 0},
            "web": {"enabled": False},
            "su": [{"name": f"su{i}", "max_power_dbm": 20} for i in range(count)],
        }
        | tables,
        folder / "station.toml",
    )
    signals, results = SimpleNamespace(stop=False, reload=False), []

    def play():
        try:
            daemon._listener.ready.wait()
            results.append(script(daemon))
        finally:
            signals.stop = True

    with ExitStack() as stack, patch("cbs.daemon.run.Listener", ScriptedListener):
        state = stack.enter_context(StateDir(config.settings.state_dir, create=True))
        daemon = Run(config, state, Notifier(), stack)
        start_agents(stack, folder, address, count, False)
        threading.Thread(target=play, daemon=True).start()
        daemon.run(signals)
    return results[0]


class Pu:
    def __init__(self, daemon):
        self.daemon, self.fleet = daemon, daemon._machine.fleet
        rng = np.random.default_rng(0)
        self.gains = {name: 10 ** (-rng.uniform(-15, 15) / 10) for name in self.fleet.sessions}

    def send(self, packets=1):
        """Deliver feedback for packets that end now, and return that time."""
        span, now_s = self.fleet.spans.current, time.monotonic()
        load = sum(self.gains[name] * p for name, p in span.power_mw.items()) if span else 0
        outcome = "nack" if load > 1 else "ack"
        self.daemon._listener.deliver(
            FeedbackBatch([Event(outcome, now_s - 1e-5, now_s)] * packets, now_s)
        )
        return now_s


def latencies_s(daemon, pause_s):
    """Time each feedback that brings new powers, until the span of those powers opens."""
    pu, times_s = Pu(daemon), []
    while len(times_s) < ROUNDS:
        before, sent_s = pu.fleet.spans.current, pu.send()
        time.sleep(pause_s)
        while pu.fleet.commanded and pu.fleet.spans.current is None:
            time.sleep(pause_s)
        if before and (after := pu.fleet.spans.current) and after is not before:
            times_s.append(after.start_s - sent_s)
    return times_s


def delay_figures(folder, count):
    pause_s = 0.005 if count < 50 else 0.04
    bare = np.quantile(asyncio.run(bare_round_trips_s(folder, count, pause_s)), [0.5, 0.99])
    rate_hz = 1.2 / pause_s
    budget = {"protection": 0.5, "window": round(3 * rate_hz), "max_feedback_rate_hz": rate_hz}
    ours = np.quantile(
        with_daemon(folder, count, lambda d: latencies_s(d, pause_s), budget=budget), [0.5, 0.99]
    )
    yield Figure(f"{count} agents: bare pyzmq round trip, p99", 1e3 * bare[1], "ms")
    yield Figure(f"{count} agents: feedback to last confirmation, median", 1e3 * ours[0], "ms")
    yield Figure(f"{count} agents: feedback to last confirmation, p99", 1e3 * ours[1], "ms")
    yield Figure(f"{count} agents: p99 over bare", ours[1] / bare[1], "x", at_most=3)


def soak(daemon):
    """Return the CPU time and the memory after each tenth of a million events, 50 to a probe."""
    pu, marks = Pu(daemon), []
    for _ in range(10):
        start_s = time.process_time()
        for _ in range(2000):
            pu.send(packets=50)
            time.sleep(0.002)
            while pu.fleet.commanded and pu.fleet.spans.current is None:
                time.sleep(0.001)
            # A probe is held for as long as it took to set up.
            time.sleep(0.003)
        marks.append((time.process_time() - start_s, resident_mb()))
    return marks, daemon._machine.planner.probes


def soak_figures(folder):
    budget = {"window": 100_000, "max_feedback_rate_hz": 12_500}
    # Growth comes with probes, so here they are made as fast as the agents can follow.
    with patch("cbs.station.planner.SHORTEST_PROBE_S", 0.0):
        marks, probes = with_daemon(folder, 5, soak, budget=budget, journal={"max_mb": 30})
    # The first tenth only listens, and the second fills the buffers.
    cpu_s, memory_mb = np.array(marks[2:]).T
    yield Figure("soak: probes in a million events", probes, at_least=5000)
    yield Figure("soak: CPU time per event", 10 * cpu_s[-2:].mean(), "µs")
    yield Figure(
        "soak: step time, last fifth over second",
        cpu_s[-2:].sum() / cpu_s[:2].sum(),
        "x",
        at_most=1.2,
    )
    yield Figure("soak: memory, end over early", memory_mb[-1] / memory_mb[0], "x", at_most=1.05)


def joining(daemon):
    """Play the PU for 40 s, and return the bytes written, the memory and the last status."""
    pu, end_s = Pu(daemon), time.monotonic() + 40
    while time.monotonic() < end_s:
        pu.send()
        time.sleep(0.04)
    written = sum(file.stat().st_size for file in daemon._state.path.glob("journal*"))
    return written / 1e6, resident_mb(), sum(each.live for each in pu.fleet.sessions.values())


def joining_figures(folder):
    budget = {"protection": 0.5, "window": 100, "max_feedback_rate_hz": 25}
    for count, most_mb in ((128, 30), (256, None)):
        written_mb, memory_mb, live = with_daemon(
            folder, count, joining, budget=budget, lease_s=2.0
        )
        yield Figure(f"{count} agents: live after 40 s", live, at_least=count)
        yield Figure(f"{count} agents: journal after 40 s", written_mb, "MB", at_most=most_mb)
        yield Figure(f"{count} agents: memory", memory_mb, "MB", at_most=500)


def stop_figures(folder):
    with Bed(
        folder, Scenario(), with_keys=True, web={"enabled": True, "bind": "127.0.0.1:0"}
    ) as bed:
        bed.start()
        bed.wait_on_air()
        start_s = time.monotonic()
        bed.processes["station"].terminate()
        bed.processes["station"].wait()
        yield Figure("SIGTERM to exit", time.monotonic() - start_s, "s", at_most=2)
        silent_s = max(bed.truth_after(start_s + 1.5)["last_on_clock_s"])
        yield Figure(
            "SIGTERM to the last SU sample", max(0, 1e3 * (silent_s - start_s)), "ms", at_most=100
        )


def command_figures():
    start_s = time.monotonic()
    subprocess.run([*CBS, "--help"], capture_output=True, check=True)
    yield Figure("cbs --help", time.monotonic() - start_s, "s", at_most=0.5)
    demo = json.loads(
        subprocess.run(
            [*CBS, "demo", "--seconds", "30", "--json"], capture_output=True, check=True
        ).stdout
    )
    yield Figure("demo, 30 s: probes", demo["probes"], at_least=200)
    yield Figure("demo, 30 s: oracle share in the last third", demo["oracle_share"], at_least=0.8)
    yield Figure("demo, 30 s: worst window", demo["worst_window_nacks"], "NACKs", at_most=10)


def run():
    set_up_logging("error")
    with tempfile.TemporaryDirectory() as name:
        keys.create(Path(name), [f"su{i}" for i in range(256)])
        for count in (5, 100):
            yield from delay_figures(Path(name), count)
        yield from soak_figures(Path(name))
        yield from joining_figures(Path(name))
        yield from stop_figures(Path(name))
    yield from command_figures()
