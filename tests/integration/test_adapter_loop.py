"""The closed loop through the example adapter, on a gNB whose link adaptation aims at 10% loss."""

import itertools
import json
import math
import runpy
from collections import deque
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cbs.agent.machine import AgentMachine
from cbs.config.loading import station_config
from cbs.feedback.json_lines.decoder import LineDecoder
from cbs.station.machine import Station
from cbs.station.state import fresh_state
from hw.transmitter import Capabilities
from tests.support import ROOT

translate = runpy.run_path(str(ROOT / "examples/srsran_log.py"))["translate"]
UNIX_S, SLOT_S, K1 = 1_767_225_600.0, 0.002, 4
SNR_DB, MAX_POWER_DBM = 20.0, 20.0
# At these powers an SU doubles the UE's noise.
EQUAL_TO_NOISE_DBM = {"near": -5.0, "far": 8.0}


class Radio:
    capabilities, interruptions = Capabilities(), 0

    def __init__(self, gnb):
        self.gnb, self.power_mw, self.until_s = gnb, 0.0, 0.0

    def apply(self, power_mw, valid_for_s):
        self.power_mw, self.until_s = power_mw, self.gnb.now_s + valid_for_s
        return power_mw

    def close(self):
        self.power_mw = 0.0


class Gnb:
    """A full buffer, rates 1 dB apart, and an outer loop that steps down nine times as far as up."""

    def __init__(self):
        self.now_s, self.radios = 0.0, {}
        self.bits, self.losses, self.loads = [], [], []
        self._rng, self._aim_db, self._answers = np.random.default_rng(0), SNR_DB - 2, deque()

    def slot(self):
        """Send one packet, and return the log's entries."""
        self.now_s += SLOT_S
        on_air = {name: r.power_mw for name, r in self.radios.items() if self.now_s < r.until_s}
        load = sum(mw / 10 ** (EQUAL_TO_NOISE_DBM[name] / 10) for name, mw in on_air.items())
        needed_db, process = math.floor(self._aim_db), len(self.bits) % 16
        size = round(500 * math.log2(1 + 10 ** (needed_db / 10)))
        ack = SNR_DB - 10 * math.log10(1 + load) + self._rng.normal(0, 0.7) > needed_db
        self.bits.append(8 * size * ack)
        self.losses.append(not ack)
        self.loads.append(load)
        self._answers.append((process, ack))
        stamp = datetime.fromtimestamp(UNIX_S + self.now_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")
        log = [
            f"{stamp} [SCHED   ] [D] Slot decisions",
            f"- UE PDSCH: ue=0 c-rnti=0x4601 h_id={process} rb=[0..52) symb=[1..14) tbs={size} mcs=9",
        ]
        if len(self._answers) > K1:
            process, ack = self._answers.popleft()
            self._aim_db = max(self._aim_db + (0.03 if ack else -0.27), -5)
            log.append(f"- HARQ-ACK: ue=0 rnti=0x4601 slot_rx=1.0 h_id={process} ack={int(ack)}")
        return log

    def log(self, seconds):
        for _ in range(round(seconds / SLOT_S)):
            yield from self.slot()


def test_the_pu_keeps_its_throughput_and_the_sus_transmit():
    unaided = Gnb()
    deque(unaided.log(10), maxlen=0)
    assert 0.09 < np.mean(unaided.losses) < 0.11

    tables = {
        "receiver": {"driver": "json", "path": "-"},
        "link": {"name": "external", "pu_receiver": "0x4601"},
        "budget": {"protects": "throughput", "max_feedback_rate_hz": 1 / SLOT_S},
        "su": [{"name": name, "max_power_dbm": MAX_POWER_DBM} for name in EQUAL_TO_NOISE_DBM],
    }
    config, gnb = station_config(tables, Path("station.toml")), Gnb()
    sus, bounds = config.settings.su, config.bounds
    state = fresh_state(sus, config.settings.learner, bounds, config.protected())
    station = Station(bounds, sus, state, "adapter", 0.0)
    decoder = LineDecoder(bounds.feedback_delay_s, bounds.receiver_latency_s, bounds.max_lag_s)
    tokens = map(str, itertools.count()).__next__
    gnb.radios = {su.name: Radio(gnb) for su in sus}
    agents = {name: AgentMachine(name, MAX_POWER_DBM, r, tokens) for name, r in gnb.radios.items()}

    def report(message):
        outputs = message and station.on_report(message, gnb.now_s)
        commands.extend(outputs.commands if outputs else [])

    # The adapter draws on the log slot by slot, so the station answers each line before the next.
    for seq, fields in enumerate(translate(gnb.log(18), n_prb=52, scs_khz=0.015 / SLOT_S)):
        line = json.dumps({"version": 1, "seq": seq, **fields}).encode() + b"\n"
        batch = decoder.decode(line, gnb.now_s, UNIX_S + gnb.now_s)
        commands = deque(station.on_feedback(batch, gnb.now_s).commands)
        for agent in agents.values():
            report(agent.tick(gnb.now_s))
        while commands:
            command = commands.popleft()
            report(agents[command.su].on_command(command, gnb.now_s))

    shares = np.reshape(gnb.bits, (3, -1)).mean(axis=1) / np.mean(unaided.bits)
    loads = np.array(gnb.loads[len(gnb.loads) // 3 :])
    assert min(shares) >= 0.89
    # A tenth of the rate at 19 dB is about 1.9 dB, or a load of 0.55.
    assert np.mean(loads > 0) > 0.5
    assert np.mean(loads) > 0.15
