"""The real station and agents around a modelled access point, in simulated time."""

import itertools
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from cbs.agent.machine import AgentMachine
from cbs.config.loading import station_config
from cbs.emulator.tables import merged
from cbs.feedback.events import FeedbackBatch
from cbs.journal.resume import adapt, recall
from cbs.journal.writer import JournalWriter
from cbs.station.machine import Station
from hw.transmitter import Capabilities
from tests.station.adaptive.access_point import RECEIVER, TRANSMITTER, AccessPoint

STEP_S, LATENCY_S = 0.005, 0.01
MAX_MW, NOISE_MW = 100.0, 0.01
LIMITS_DBM = (-3.0, 10.0, 3.5, 23.0, 16.5)
"""The power at which each SU is as loud as the noise at the PU's receiver, less 8 dB."""


class Loop:
    """Commands and feedback each take one step. `tables` change the station's file."""

    def __init__(self, link, seed=0, limits_dbm=LIMITS_DBM, **tables):
        self.pu = AccessPoint(link, seed)
        self.to_receiver = 10 ** ((8 - np.array(limits_dbm)) / 10)
        self.to_transmitter = self.to_receiver.copy()
        self.names = [f"su{i}" for i in range(len(limits_dbm))]
        self.tables = merged(
            {
                "receiver": {"driver": "pcap", "path": "no such FIFO"},
                "link": {"name": "wifi", "pu_transmitter": TRANSMITTER, "pu_receiver": RECEIVER},
                "budget": {"protects": "throughput"},
                "timing": {"idle_hold_s": 60.0, "receiver_latency_s": LATENCY_S},
                "learner": {"seed": seed},
                "su": [{"name": n, "max_power_dbm": 20, "link_snr_db": 40} for n in self.names],
            },
            tables,
        )
        self.now_s, self.records = 0.0, []
        self.powers_mw, self.delivered, self.reasons = [], [0], []
        """One entry for each step."""
        self._tokens, self._commands, self._pending = map(str, itertools.count()), [], []
        self._radios = [(0.0, 0.0)] * len(self.names)
        self.agents = {
            name: AgentMachine(name, 20.0, self._radio(index), self._tokens.__next__)
            for index, name in enumerate(self.names)
        }
        self.start_station()

    def _radio(self, index):
        def apply(power_mw, valid_for_s):
            self._radios[index] = (power_mw, self.now_s + valid_for_s)
            return power_mw

        return SimpleNamespace(capabilities=Capabilities(), interruptions=0, apply=apply)

    def start_station(self, old=None):
        config = station_config(self.tables, Path("station.toml"))
        self.bounds, settings = config.bounds, config.settings
        state, self.kept = adapt(
            old, settings.su, settings.learner, self.bounds, config.protected()
        )
        self.station = Station(self.bounds, settings.su, state, next(self._tokens), self.now_s)
        self.records = []
        self._take(self.station.checkpoint(False, self.now_s))

    def write_journal(self, path):
        writer = JournalWriter(path, 100)
        writer.append([r._replace(time_s=time.monotonic()) for r in self.records], time.monotonic())
        writer.close(60)

    def crash_and_restart(self, path):
        self.write_journal(path)
        self.start_station(recall(path, time.time()).state)

    def _take(self, outputs):
        if outputs:
            self._commands += outputs.commands
            self.records += outputs.records

    def hear(self, power_mw):
        """Run the PU for one step, and return what the station hears at its end."""
        loads = self.to_receiver @ power_mw, self.to_transmitter @ power_mw
        events = self._pending + self.pu.run_until(self.now_s, *loads, LATENCY_S)
        self._pending = [event for event in events if event.end_s > self.now_s]
        self.delivered.append(self.pu.delivered)
        return FeedbackBatch(events[: len(events) - len(self._pending)], self.now_s)

    def step(self):
        commands, self._commands = self._commands, []
        reports = [self.agents[each.su].on_command(each, self.now_s) for each in commands]
        reports += [agent.tick(self.now_s) for agent in self.agents.values()]
        for report in filter(None, reports):
            self._take(self.station.on_report(report, self.now_s))
        power_mw = np.array([p * (self.now_s < until_s) for p, until_s in self._radios])
        self.powers_mw.append(power_mw)
        self.now_s = STEP_S * len(self.powers_mw)
        if batch := self.hear(power_mw):
            self._take(self.station.on_feedback(batch, self.now_s))
        self.reasons.append(self.station.headline.reason)

    def run(self, seconds):
        for _ in range(round(seconds / STEP_S)):
            self.step()
        return self

    def run_until(self, condition, seconds):
        """Run until the condition holds, and return how long that took."""
        start_s = self.now_s
        while not condition():
            assert self.now_s - start_s < seconds, self.station.status()
            self.step()
        return self.now_s - start_s

    def on_air(self):
        return bool(self.powers_mw) and self.powers_mw[-1].any()

    @property
    def status(self):
        return self.station.status().receivers[0]

    def su_rate(self, since_s, until_s=None):
        """Return the SUs' mean sum rate, in bit/s/Hz."""
        powers_mw = np.array(
            self.powers_mw[round(since_s / STEP_S) : until_s and round(until_s / STEP_S)]
        )
        return np.log2(1 + powers_mw / NOISE_MW).sum(axis=1).mean()
