"""A station and its agents on a faulty network, in simulated time, with a judge that sees all.

There are no samples here: the PU loses a packet when the load passes 1. A `Judge` checks the
safety rules at every step.
"""

import itertools
import math
import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from cbs.agent.machine import AgentMachine
from cbs.config.bounds import derive_bounds
from cbs.config.station import PuSettings, StationSettings
from cbs.control.messages import ProtocolError
from cbs.feedback.events import Event, FeedbackBatch
from cbs.journal.resume import adapt, recall
from cbs.journal.writer import JournalWriter
from cbs.links.base import Traffic
from cbs.settings import validate
from cbs.station.machine import Station
from cbs.station.reasons import Reason
from cbs.station.records import Record
from hw.errors import RadioError
from hw.transmitter import Capabilities
from tests.station.judge import Judge
from tests.station.primary import FEEDBACK_STEP, PACKET_STEPS, STEP_S, Receiver

LEASE_S = 0.4
LATE_S = 0.15
TRAFFIC = Traffic(max_feedback_rate_hz=25, feedback_delay_s=0.015, window=40, deaf_after_s=0.2)


class Radio:
    def __init__(self, world, dead_man=True, step_db=0.0):
        self.world = world
        self.capabilities = Capabilities(dead_man=dead_man)
        self.step_db = step_db
        self.interruptions = 0
        self.broken = self.refuses_power = False
        self.orphan = (0.0, 0.0)
        self.settle_s, self._earlier = 0.0, deque()
        """An earlier power stays on the air for this long after a new one is confirmed."""
        self.power_mw, self.until_s, self.dropout_until_s = 0.0, 0.0, 0.0

    def apply(self, power_mw, valid_for_s):
        if self.broken:
            raise RadioError("unplugged")
        if power_mw and self.refuses_power:
            raise RadioError("the amplifier failed")
        if power_mw and self.step_db:
            power_mw = 10 ** (
                math.floor(10 * math.log10(power_mw) / self.step_db) * self.step_db / 10
            )
        if self.settle_s and power_mw != self.power_mw:
            self._earlier.append((self.world.now_s + self.settle_s, self.power_mw, self.until_s))
        self.power_mw, self.until_s = power_mw, self.world.now_s + valid_for_s
        return power_mw

    def lose_handle(self):
        """The present power runs to its end, whatever a new agent says: it has another radio."""
        if self.capabilities.dead_man and self.on_air_mw() and self.until_s > self.orphan[1]:
            self.orphan = (self.power_mw, self.until_s)

    def underflow(self):
        self.interruptions += 1
        self.dropout_until_s = self.world.now_s + STEP_S / 2

    def on_air_mw(self):
        now_s = self.world.now_s
        if now_s < self.orphan[1]:
            return self.orphan[0]
        while self._earlier and self._earlier[0][0] <= now_s:
            self._earlier.popleft()
        power_mw, until_s = self._earlier[0][1:] if self._earlier else (self.power_mw, self.until_s)
        expired = self.capabilities.dead_man and now_s >= until_s
        return 0.0 if expired or now_s < self.dropout_until_s else power_mw

    def close(self):
        self.apply(0.0, 0.0)


@dataclass
class Host:
    """A process with a clock of its own, and the path to or from it."""

    clock_s: float
    machine: object = None
    frozen_until_s: float = 0.0
    loss: float = 0.0
    repeats: float = 0.0
    delay_s: float = 0.0
    """Each message takes up to this long, on top of `least_delay_s`."""
    least_delay_s: float = 0.0
    late_share: float = 0.0
    """The share of the commands to it that are LATE_S late."""
    keeps_order: bool = False
    """As TCP does, so that a late command holds up those behind it."""
    last_due_s: dict = field(default_factory=dict)
    inbox: list = field(default_factory=list)


class World:
    """`limits_dbm` has a row for each receiver, or is one row. `tables` are the station's."""

    def __init__(self, folder, limits_dbm=(0, 10, 5), without_dead_man=(), seed=0, **tables):
        self.journal_path = folder / "journal.sqlite"
        self.rng = np.random.default_rng(seed)
        rows = 10 ** (-np.atleast_2d(np.array(limits_dbm, float)) / 10)
        self.names = [f"su{i}" for i in range(rows.shape[1])]
        self.receivers = [Receiver(row, f"r{k}" * (len(rows) > 1)) for k, row in enumerate(rows)]
        self.pu = self.receivers[0]
        self.tables = {
            "receiver": {},
            "link": {},
            "budget": {"protection": 0.8},
            "control": {"lease_s": LEASE_S},
            "timing": {"max_lag_s": 0.02, "hold_off_s": 0.25, "deaf_after_s": 0.2},
            "learner": {"limit_range_dbm": [-15, 25]},
            "su": [
                {"name": name, "max_power_dbm": 20, "dead_man": name not in without_dead_man}
                for name in self.names
            ],
            "pu": [{"name": each.address} for each in self.receivers if each.address],
        } | tables
        self.protected = {"frequency_hz": 868e6}
        self.step, self.now_s = 0, 0.0
        self.samples, self.blind = True, False
        self.block_steps = 1
        """The source hands over what it heard once in so many steps."""
        self.stalled_until_s = 0.0
        """Until then it holds everything back, and then hands it over as backlog."""
        self.deafens_mw = np.full(len(self.names), np.inf)
        self.radios = {name: Radio(self, name not in without_dead_man) for name in self.names}
        self.hosts = {name: Host(1000.0 * i) for i, name in enumerate(["station", *self.names])}
        self.records, self.refusals = [], []
        self.judge = Judge(self)
        self._unwritten, self._in_flight, self._replied = [], [], []
        self._tokens = map(str, itertools.count())
        self.start_station()
        for name in self.names:
            self.start_agent(name)

    @property
    def station(self):
        return self.hosts["station"].machine

    @property
    def reason(self):
        return self.station.headline.reason

    def clock(self, name):
        return self.now_s + self.hosts[name].clock_s

    def on_air_mw(self):
        return np.array([radio.on_air_mw() for radio in self.radios.values()])

    def worst_window(self):
        """The most NACKs that the guarantee covers, in any window of the first receiver."""
        harm = np.array(self.judge.harm[self.pu.address], int)
        return np.convolve(harm, np.ones(self.bounds.window)).max()

    def of_kind(self, kind):
        return [record.data for record in self.records if record.kind == kind]

    def start_agent(self, name, calibration=""):
        host = self.hosts[name]
        host.inbox.clear()
        host.frozen_until_s = 0.0
        host.machine = AgentMachine(name, 20.0, self.radios[name], self._new_token, calibration)

    def set_idle(self, name, idle):
        self._post(name, "station", self.hosts[name].machine.set_idle(idle, self.clock(name)))

    def _new_token(self):
        token = next(self._tokens)
        self.judge.issued_s[token] = self.now_s
        return token

    def settings(self):
        return validate(StationSettings, self.tables)

    def start_station(self, downtime_s=0.0):
        settings = self.settings()
        # Here a receiver's table has its address for a name, unless it gives both.
        receivers = [
            (
                PuSettings(name=pu["name"], protection=pu.get("protection")),
                pu.get("address", pu["name"]),
                "",
            )
            for pu in settings.pu
        ]
        only = (PuSettings(name="pu"), self.pu.address, "")
        self.bounds = derive_bounds(settings, TRAFFIC, receivers or [only])
        old = (
            recall(self.journal_path, self._stopped_unix_s + downtime_s, settings.learner.method)
            if self.records
            else None
        )
        state, _ = adapt(
            old and old.state, settings.su, settings.learner, self.bounds, self.protected
        )
        host, old_lease_s = self.hosts["station"], old.checkpoint["lease_s"] if old else 0.0
        host.frozen_until_s = 0.0
        host.machine = Station(
            self.bounds,
            settings.su,
            state,
            next(self._tokens),
            self.clock("station"),
            None,
            old_lease_s,
        )
        self.tell(host.machine.checkpoint, False)
        self._written_at_start = len(self._unwritten)

    def kill_station(self, lost_s=0.0):
        """End it at once. The last `lost_s` of its records never reach the disk."""
        cut_s, first = self.clock("station") - lost_s, self._written_at_start
        kept = self._unwritten[:first] + [r for r in self._unwritten[first:] if r.time_s <= cut_s]
        writer = JournalWriter(self.journal_path, 100)
        writer.append([r._replace(time_s=time.monotonic()) for r in kept], time.monotonic())
        writer.close(60)
        self._unwritten, self._stopped_unix_s = [], time.time()
        self.hosts["station"].machine = None
        self.hosts["station"].inbox.clear()

    def stop_station(self):
        """End it as SIGTERM does."""
        self.tell(self.station.impose, Reason.STOPPING, True)
        self.run(0.2)
        self.tell(self.station.checkpoint, True)
        self.last_status = self.station.status()
        self._unwritten.append(Record("stop", 0.0, {"at_risk": self.station.events_at_risk()}))
        self.kill_station()

    def run(self, seconds):
        for _ in range(round(seconds / STEP_S)):
            self._step()

    def run_until(self, condition, seconds=20):
        """Run until the condition holds, and return how long that took."""
        start_s = self.now_s
        while not condition():
            assert self.now_s - start_s < seconds, self.station and self.station.status()
            self._step()
        return self.now_s - start_s

    def stays_silent(self, seconds):
        for _ in range(round(seconds / STEP_S)):
            self._step()
            assert not self.on_air_mw().any()

    def warm_up(self):
        self.run_until(lambda: self.station.planner.probes >= 30 and self.on_air_mw().all(), 60)
        return self

    def awake(self, name):
        host = self.hosts[name]
        return host.machine is not None and self.now_s >= host.frozen_until_s

    def _step(self):
        self._transmit()
        self.step += 1
        self.now_s = self.step * STEP_S
        self._reply()
        if self.awake("station"):
            self._run_station()
        for name in self.names:
            if self.awake(name):
                agent, now_s = self.hosts[name].machine, self.clock(name)
                self._post(name, "station", agent.tick(now_s))
                for command in self._arrivals(name):
                    self._post(name, "station", agent.on_command(command, now_s))

    def _post(self, su, to, message):
        # Faults belong to the SU's path: the station's own entry adds those of the way to it.
        if message is None or su not in self.hosts:
            return
        path, inbox, chance = self.hosts[su], self.hosts[to].inbox, self.rng.random
        loss = max(path.loss, self.hosts["station"].loss if to == "station" else 0)
        copies = (not loss or chance() >= loss) + (path.repeats > 0 and chance() < path.repeats)
        for _ in range(copies):
            due_s = self.now_s + path.least_delay_s + (path.delay_s and path.delay_s * chance())
            if to == su and path.late_share and chance() < path.late_share:
                due_s += LATE_S
            if path.keeps_order:
                due_s = path.last_due_s[to] = max(due_s, path.last_due_s.get(to, 0.0))
            inbox.append((due_s, message))

    def _arrivals(self, name):
        if not (inbox := self.hosts[name].inbox):
            return []
        due = sorted((item for item in inbox if item[0] <= self.now_s), key=lambda item: item[0])
        inbox[:] = [item for item in inbox if item[0] > self.now_s]
        return [message for _, message in due]

    def _transmit(self):
        self.powers_mw = tuple(radio.on_air_mw() for radio in self.radios.values())
        excused = self.judge.on_air(self.powers_mw)
        for receiver in self.receivers:
            if self.step >= receiver.next_step and (
                sent := receiver.start_packet(self.step, self.rng)
            ):
                self._in_flight.append(sent)
        for packet in self._in_flight:
            if self.step < packet.start + PACKET_STEPS:
                packet.powers_mw.append(self.powers_mw)
                packet.excused |= excused

    def _reply(self):
        while self._in_flight and self.step >= self._in_flight[0].start + FEEDBACK_STEP:
            packet = self._in_flight.pop(0)
            packet.receiver.receive(packet, self.rng)
            listening = self.samples and self.awake("station")
            packet.heard &= listening and not (self.deafens_mw < packet.loudest_mw).any()
            self.judge.on_packet(packet)
            if packet.heard:
                self._replied.append(packet)

    def tell(self, give, *arguments, packets=()):
        """Call one of the station's inputs, judge its outputs and pass them on, and return them."""
        outputs = give(*arguments, self.clock("station"))
        if outputs is not None:
            self.judge.on_outputs(outputs, packets)
            for command in outputs.commands:
                self._post(command.su, command.su, command)
            self.records += outputs.records
            self._unwritten += outputs.records
        return outputs

    def _run_station(self):
        station = self.station
        if (
            self.samples
            and self.now_s >= self.stalled_until_s
            and self.step % self.block_steps == 0
        ):
            self._hand_over()
        else:
            self.tell(station.tick)
        for report in self._arrivals("station"):
            try:
                self.tell(station.on_report, report)
            except ProtocolError as error:
                self.refusals.append(str(error))

    def _hand_over(self):
        packets, self._replied, now_s = self._replied, [], self.clock("station")
        timed, self.stalled_until_s = not self.stalled_until_s, 0.0
        events = []
        for packet in packets:
            start_s = now_s - (self.step - packet.start) * STEP_S
            end_s = start_s + PACKET_STEPS * STEP_S if timed else now_s
            outcome, address = "nack" if packet.lost else "ack", packet.receiver.address
            events.append(Event(outcome, start_s + 1e-6, end_s - 1e-6, timed, self.blind, address))
        self.judge.before_feedback(packets, timed)
        batch = FeedbackBatch(events, now_s if timed else None)
        outputs = self.tell(self.station.on_feedback, batch, packets=packets)
        if packets:
            self.judge.after_feedback(packets, outputs.records)
