"""The whole loop on the emulator's own clock: the real state machines, with no sockets or threads."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cbs.agent.machine import AgentMachine
from cbs.config.loading import station_config
from cbs.control.messages import Report
from cbs.emulator.channel import Channel
from cbs.emulator.emitters import Emitters
from cbs.emulator.scenario import Scenario
from cbs.emulator.tables import merged, station_tables
from cbs.feedback.iq import BlockDecoder
from cbs.station.machine import Station
from cbs.station.outputs import Outputs
from cbs.station.records import Record
from cbs.station.state import fresh_state
from cbs.station.status import Status
from hw.receiver import Block
from hw.transmitter import Capabilities

_BLOCKS_PER_PERIOD = 16
_SHORTEST_BLOCK_S = 0.0005
# Messages take no time here, and samples are never late.
_INSTANT = {
    "control": {"lease_s": 0.2},
    "timing": {"receiver_latency_s": 0.0, "settle_s": 0.0, "max_lag_s": 0.01, "hold_off_s": 0.2},
}


class _Radio:
    """An SU's transmitter."""

    capabilities = Capabilities()
    interruptions = 0

    def __init__(self, emitters: Emitters, index: int, clock: Callable[[], float]) -> None:
        self._emitters, self._index, self._clock = emitters, index, clock

    def apply(self, power_mw: float, valid_for_s: float) -> float:
        self._emitters.set(self._index, power_mw, self._clock(), self._clock() + valid_for_s)
        return power_mw

    def close(self) -> None:
        self.apply(0.0, 0.0)


class Lockstep:
    """A seeded run, as fast or as slow as the processor. `changes` are tables of the station's file."""

    def __init__(self, scenario: Scenario, **changes: Any) -> None:
        self.channel = Channel(scenario)
        self.emitters = Emitters(self.channel)
        primary = self.channel.primary
        self.tables = tables = merged(merged(station_tables(scenario), _INSTANT), changes)
        self.config = config = station_config(tables, Path("station.toml"))
        sus, bounds = config.settings.su, config.bounds
        state = fresh_state(sus, config.settings.learner, bounds, config.protected())
        self.station = Station(bounds, sus, state, "lockstep", 0.0)
        self._outputs: Outputs = self.station.checkpoint(False, 0.0)
        self._decoder = BlockDecoder(
            config.shared_link, primary.sample_rate_hz, bounds.receiver_latency_s, bounds.max_lag_s
        )
        tokens = map(str, itertools.count())
        self.agents = {
            su.name: AgentMachine(
                su.name,
                su.max_power_dbm,
                _Radio(self.emitters, index, lambda: self.now_s),
                tokens.__next__,
            )
            for index, su in enumerate(scenario.su)
        }
        self._block_samples = max(
            primary.period_samples // _BLOCKS_PER_PERIOD,
            round(_SHORTEST_BLOCK_S * primary.sample_rate_hz),
        )

    @property
    def now_s(self) -> float:
        """The time on everyone's clock."""
        return self.channel.now_s

    def run(self, seconds: float) -> list[Record]:
        """Emulate this much more time, and return the station's records of it."""
        end_s = self.now_s + seconds
        while self.now_s < end_s:
            start_sample = self.channel.sample
            samples = self.emitters.advance(self._block_samples)
            batch = self._decoder.decode(Block(samples, start_sample, self.now_s))
            self._outputs.extend(self.station.on_feedback(batch, self.now_s))
            for agent, has_data in zip(self.agents.values(), self.channel.has_data, strict=True):
                self._report(agent.set_idle(not has_data, self.now_s))
                self._report(agent.tick(self.now_s))
            self._deliver_commands()
        outputs, self._outputs = self._outputs, Outputs()
        return outputs.records

    def _report(self, report: Report | None) -> None:
        if report and (outputs := self.station.on_report(report, self.now_s)):
            self._outputs.extend(outputs)

    def _deliver_commands(self) -> None:
        while self._outputs.commands:
            command = self._outputs.commands.pop(0)
            if agent := self.agents.get(command.su):
                self._report(agent.on_command(command, self.now_s))

    def status(self) -> Status:
        """Return the station's snapshot."""
        status = self.station.status()
        status.link, status.method = self.config.link_name, self.config.settings.learner.method
        status.radio.driver = "lockstep"
        self._decoder.describe(status.radio)
        return status
