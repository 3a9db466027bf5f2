"""The loop against examples/gnuradio, a primary user with none of our signal processing."""

import json
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.hw.flowgraphs import EXAMPLE, gnuradio
from tests.support import CBS, free_port, run_cbs, wait_for

# Measured on the flowgraph's receiver; the first test holds them to that.
LIMITS_MW = 10 ** (np.array([-4.0, 2.5, 8.2]) / 10)
# As in the example's files, and the station's defaults.
WINDOW, BUDGET, PACKETS_PER_S, LEASE_S = 200, 20, 25, 1.0
NOISE_MW = 100 / 10 ** (30 / 10)
LEARNING_PACKETS, MEASURED_PACKETS = 500, 400


def throughput(power_mw):
    return np.log2(1 + power_mw / NOISE_MW).sum(axis=-1)


def oracle_mw():
    """Water-filling right up to h·p = 1."""

    def powers(level):
        return np.maximum(0, level * LIMITS_MW - NOISE_MW)

    return powers(brentq(lambda level: (powers(level) / LIMITS_MW).sum() - 1, 0, 10))


def parsed(text):
    """Return the whole lines of the flowgraph's log."""
    return [json.loads(line) for line in text.split("\n")[:-1] if line.startswith("{")]


def at_fixed_powers(power_mw, packets, antenna="/dev/null"):
    script = Path(__file__).with_name("gnuradio_fixed_powers.py")
    with gnuradio(script, packets, *power_mw, antenna, stdout=subprocess.PIPE) as process:
        return parsed(process.communicate(timeout=120)[0])


def loss(packets):
    return np.mean([not packet["delivered"] for packet in packets])


@pytest.mark.parametrize("user", range(3))
def test_each_su_alone_at_its_limit_costs_half_the_packets(user):
    assert loss(at_fixed_powers(LIMITS_MW * np.eye(3)[user], 300)) == pytest.approx(0.5, abs=0.12)


def test_the_oracle_is_beyond_the_budget_and_we_hear_the_fate_of_each_packet(tmp_path):
    packets = at_fixed_powers(oracle_mw(), 200, tmp_path / "a.cf32")[:200]
    assert loss(packets) > BUDGET / WINDOW
    words = ["--link=fsk", "--sample-rate=1e5", "--set=ack_timeout_s=0.015", "--json"]
    records = parsed(run_cbs("decode", tmp_path / "a.cf32", *words).stdout)
    heard = [record["outcome"] == "ack" for record in records if record["record"] == "feedback"]
    assert heard[:199] == [packet["delivered"] for packet in packets[:199]]


@pytest.fixture
def loop(tmp_path):
    """The example as shipped, on free ports."""
    ports = {shipped: str(free_port()) for shipped in ("5555", "8080", "5570")}
    for path in EXAMPLE.glob("*.toml"):
        text = path.read_text()
        for shipped, port in ports.items():
            text = text.replace(f':{shipped}"', f':{port}"')
        web = "\n[web]\nenabled = false\n" * (path.stem == "station")
        (tmp_path / path.name).write_text(text + web)
    with ExitStack() as stack:

        def start(command, name):
            words = [*CBS, command, "--config", tmp_path / f"{name}.toml"]
            process = stack.enter_context(subprocess.Popen(words))
            stack.callback(process.kill)
            return process

        log = stack.enter_context((tmp_path / "packets.jsonl").open("w"))
        words = ["--iq-port", ports["5555"], "--xmlrpc-port", ports["8080"]]
        band = stack.enter_context(gnuradio(EXAMPLE / "band.py", *words, stdout=log))
        station = start("run", "station")
        agents = [start("agent", name) for name in ("su1", "su2", "su3")]

        def packets():
            assert (band.poll(), station.poll()) == (None, None)
            return parsed(Path(log.name).read_text())

        yield SimpleNamespace(agents=agents, packets=packets)


def powers_mw(packets):
    return np.array([packet["power_mw"] for packet in packets]).reshape(-1, 3)


def test_the_station_keeps_the_budget_and_a_killed_agents_su_stops(loop):
    def packets_up_to(count):
        # Seldom, as the processes under test need the cores.
        def enough():
            time.sleep(0.3)
            return len(loop.packets()) >= count

        wait_for(enough, f"{count} packets", 120)
        return loop.packets()[:count]

    wait_for(lambda: powers_mw(loop.packets()[-5:]).any(), "a first transmission", 150)
    first = np.flatnonzero(powers_mw(loop.packets()).any(axis=1))[0]
    measured = packets_up_to(first + LEARNING_PACKETS + MEASURED_PACKETS)[-MEASURED_PACKETS:]
    share = throughput(powers_mw(measured)).mean() / throughput(oracle_mw())

    wait_for(lambda: loop.packets()[-1]["power_mw"][2] > 0, "su3 on the air")
    loop.agents[2].kill()
    loop.agents[2].wait()
    silent_from = len(loop.packets()) + round(LEASE_S * PACKETS_PER_S)
    wait_for(lambda: powers_mw(loop.packets()[silent_from + 25 :]).any(), "the others to carry on")
    packets = loop.packets()
    assert not powers_mw(packets[silent_from:])[:, 2].any()

    charged = [not packet["delivered"] and any(packet["power_mw"]) for packet in packets]
    worst = np.convolve(charged, np.ones(WINDOW, int)).max()
    print(f"worst window: {worst} of {BUDGET} NACKs; oracle share: {share:.3f}")
    assert 0 < worst <= BUDGET
    assert share >= 0.75
