"""A station and its agents on a faulty network, in simulated time, with a judge that sees all.

There are no samples here: the PU loses a packet when the load passes 1. The judge checks the
safety rules at every step, from what the radios really did.
"""

import itertools
import math
import time
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from cbs.agent.machine import AgentMachine
from cbs.config.bounds import derive_bounds
from cbs.config.station import StationSettings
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

STEP_S = 0.005
PERIOD_STEPS, PACKET_STEPS, FEEDBACK_STEP = 8, 3, 5
LEASE_S = 0.4
LATE_S = 0.15
MAX_MW = 100.0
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
    late_share: float = 0.0
    """The share of the commands to it that are LATE_S late."""
    keeps_order: bool = False
    """As TCP does, so that a late command holds up those behind it."""
    inbox: list = field(default_factory=list)


class World:
    def __init__(self, folder, limits_dbm=(0, 10, 5), without_dead_man=(), seed=0, **tables):
        self.journal_path = folder / "journal.sqlite"
        self.rng = np.random.default_rng(seed)
        self.names = [f"su{i}" for i in range(len(limits_dbm))]
        self.gains = 10 ** (-np.array(limits_dbm, float) / 10)
        self.tables = {
            "receiver": {},
            "link": {},
            "budget": {"protection": 0.8},
            "control": {"lease_s": LEASE_S},
            "timing": {"max_lag_s": 0.02, "hold_off_s": 0.25},
            "learner": {"limit_range_dbm": [-15, 25]},
            "su": [
                {"name": name, "max_power_dbm": 20, "dead_man": name not in without_dead_man}
                for name in self.names
            ],
        } | tables
        self.protected = {"frequency_hz": 868e6}
        self.step, self.now_s = 0, 0.0
        self.samples, self.idle, self.blind, self.own_loss = True, False, False, 0.0
        self.deafens_mw = np.full(len(self.names), np.inf)
        self.radios = {name: Radio(self, name not in without_dead_man) for name in self.names}
        self.hosts = {name: Host(1000.0 * i) for i, name in enumerate(["station", *self.names])}
        self.records, self.refusals = [], []
        self._unwritten = []
        self._tokens = map(str, itertools.count())
        self._issued_s, self._granted_until_s = {}, dict.fromkeys(self.names, 0.0)
        self._told_to_stop_s = dict.fromkeys(self.names, 0.0)
        self._sent_s, self._delays_s = {}, {name: deque(maxlen=3) for name in self.names}
        self._packet, self._excused, self._feedback_s, self._samples_s = [], False, -1e9, -1e9
        self._learnable, self._learned_mw = Counter(), None
        self.harm = deque()
        """For each heard event: did we cause a NACK that the guarantee covers?"""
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
        return np.convolve(np.array(self.harm, int), np.ones(self.bounds.window)).max()

    def stays_silent(self, seconds):
        for _ in range(round(seconds / STEP_S)):
            self._step()
            assert not self.on_air_mw().any()

    def of_kind(self, kind):
        return [record.data for record in self.records if record.kind == kind]

    def start_agent(self, name, calibration=""):
        host = self.hosts[name]
        host.inbox.clear()
        host.frozen_until_s = 0.0
        host.machine = AgentMachine(name, 20.0, self.radios[name], self._new_token, calibration)

    def _new_token(self):
        token = next(self._tokens)
        self._issued_s[token] = self.now_s
        return token

    def settings(self):
        return validate(StationSettings, self.tables)

    def start_station(self, downtime_s=0.0):
        settings = self.settings()
        self.bounds = derive_bounds(settings, TRAFFIC)
        method = settings.learner.method
        old = (
            recall(self.journal_path, self._stopped_unix_s + downtime_s, method)
            if self.records
            else None
        )
        state, _ = adapt(
            old and old.state, settings.su, settings.learner, self.bounds, self.protected
        )
        host = self.hosts["station"]
        host.frozen_until_s = 0.0
        host.machine = Station(
            self.bounds,
            settings.su,
            state,
            next(self._tokens),
            self.clock("station"),
            old_lease_s=old.checkpoint["lease_s"] if old else 0.0,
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

    def warm_up(self):
        self.run_until(lambda: self.station.planner.probes >= 30 and self.on_air_mw().all(), 60)
        return self

    def _awake(self, name):
        host = self.hosts[name]
        return host.machine is not None and self.now_s >= host.frozen_until_s

    def _step(self):
        self._transmit()
        self.step += 1
        self.now_s = self.step * STEP_S
        if self._awake("station"):
            self._run_station()
        for name in self.names:
            if self._awake(name):
                agent = self.hosts[name].machine
                self._post(name, "station", agent.tick(self.clock(name)))
                for command in self._arrivals(name):
                    self._post(name, "station", agent.on_command(command, self.clock(name)))

    def _post(self, su, to, message):
        # Faults belong to the SU's path: the station's own entry adds those of the way to it.
        if message is None or su not in self.hosts:
            return
        path, uplink = self.hosts[su], self.hosts["station"]
        loss = max(path.loss, uplink.loss if to == "station" else 0)
        for _ in range((self.rng.random() >= loss) + (self.rng.random() < path.repeats)):
            inbox, due_s = self.hosts[to].inbox, self.now_s + path.delay_s * self.rng.random()
            if to == su and path.late_share and self.rng.random() < path.late_share:
                due_s += LATE_S
            if to == su and path.keeps_order and inbox:
                due_s = max(due_s, inbox[-1][0])
            inbox.append((due_s, message))

    def _arrivals(self, name):
        inbox = self.hosts[name].inbox
        due = sorted((item for item in inbox if item[0] <= self.now_s), key=lambda item: item[0])
        inbox[:] = [item for item in inbox if item[0] > self.now_s]
        return [message for _, message in due]

    def _transmit(self):
        on_air_mw = self.on_air_mw()
        for name, power_mw in zip(self.names, on_air_mw, strict=True):
            assert power_mw <= MAX_MW * (1 + 1e-9), "rule 1: above its maximum"
            if power_mw and self.radios[name].capabilities.dead_man:
                assert self.now_s <= self._granted_until_s[name] + 1e-6, "rule 1: no lease"
        place = self.step % PERIOD_STEPS
        if place == 0:
            self._packet, self._excused = [], False
        if place < PACKET_STEPS:
            self._packet.append(on_air_mw)
            unrecalled = (
                p and self._unforeseen(n) for n, p in zip(self.names, on_air_mw, strict=True)
            )
            self._excused |= any(unrecalled) or not self._awake("station")

    def _unforeseen(self, name):
        """Is its silence later than the manual promises to allow for? That is outside the guarantee."""
        late_s = self.now_s - self._told_to_stop_s[name] - self.bounds.settle_s
        if late_s <= self.bounds.command_latency_s or self.hosts[name].late_share:
            return False
        return late_s > min(self._delays_s[name], default=0.0)

    def tell(self, give, *arguments):
        """Call one of the station's inputs, judge its outputs and pass them on, and return them."""
        outputs = give(*arguments, self.clock("station"))
        if outputs is not None:
            for command in outputs.commands:
                self._judge_command(command)
                self._post(command.su, command.su, command)
            for su, seq, _ in outputs.confirmations:
                self._delays_s[su].append(self.now_s - self._sent_s.pop((su, seq)))
            self._judge_lessons(outputs.records)
            self.records += outputs.records
            self._unwritten += outputs.records
        return outputs

    def _run_station(self):
        station, now_s = self.station, self.clock("station")
        if self.samples:
            self._samples_s = self.now_s
            events = self._feedback(now_s) if self.step % PERIOD_STEPS == FEEDBACK_STEP else []
            self._judge_event(events, self.tell(station.on_feedback, FeedbackBatch(events, now_s)))
        else:
            self.tell(station.tick)
        for report in self._arrivals("station"):
            try:
                self.tell(station.on_report, report)
            except ProtocolError as error:
                self.refusals.append(str(error))

    def _feedback(self, now_s):
        loudest_mw = np.max(self._packet, axis=0)
        if self.idle or (loudest_mw > self.deafens_mw).any():
            return []
        lost = self.gains @ loudest_mw > 1 or self.rng.random() < self.own_loss
        self._feedback_s = self.now_s
        if not lost and np.array_equal(loudest_mw, np.min(self._packet, axis=0)):
            self._learnable[tuple(loudest_mw)] += 1
        start_s = now_s - FEEDBACK_STEP * STEP_S
        end_s = start_s + PACKET_STEPS * STEP_S
        return [Event("nack" if lost else "ack", start_s + 1e-6, end_s - 1e-6, blind=self.blind)]

    def _judge_event(self, events, outputs):
        if not events:
            return
        overlapped = bool(np.any(self._packet))
        told = [r.data for r in outputs.records if r.kind == "feedback"][-1]
        assert told["exposed"] or not overlapped, (
            "rules 2 and 5: an overlapped packet is not charged"
        )
        self.harm.append(overlapped and events[0].outcome == "nack" and not self._excused)
        window = list(itertools.islice(reversed(self.harm), self.bounds.window))
        assert sum(window) <= self.bounds.allowed, "rule 2: the budget is broken"

    def _judge_command(self, command):
        self._sent_s[command.su, command.seq] = self.now_s
        if command.power_mw == 0:
            self._told_to_stop_s[command.su] = min(self._told_to_stop_s[command.su], self.now_s)
            return
        self._told_to_stop_s[command.su] = math.inf
        end_s = self._issued_s[command.token] + command.lease_s
        self._granted_until_s[command.su] = max(self._granted_until_s[command.su], end_s)
        slack_s = 2 * STEP_S
        assert self.now_s - self._samples_s <= self.bounds.max_lag_s + slack_s, "rule 3: no samples"
        assert self.now_s - self._feedback_s <= self.bounds.deaf_after_s + slack_s, "rule 3: deaf"

    def _judge_lessons(self, records):
        outcome = None
        for kind, _, data in records:
            outcome = data["outcome"] if kind == "feedback" else outcome
            if kind != "learn":
                continue
            if "power_mw" in data:
                by_name = dict(zip(self.station.state.names, data["power_mw"], strict=False))
                self._learned_mw = np.array([by_name.get(name, 0.0) for name in self.names])
            if data["ack"]:
                self._learnable[tuple(self._learned_mw)] -= 1
                assert self._learnable[tuple(self._learned_mw)] >= 0, "rule 4: no such ACK"
            elif outcome != "jam":
                assert (np.max(self._packet, axis=0) <= self._learned_mw).all(), "rule 4: NACK"
