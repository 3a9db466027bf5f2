"""Checks the safety rules at every step of a World, from what the radios and the PU really did."""

import math
from collections import Counter, defaultdict, deque

from tests.station.primary import STEP_S

MAX_MW = 100.0


class Judge:
    def __init__(self, world):
        self.world = world
        self.harm = defaultdict(list)
        """For each heard event of each receiver: did we cause a NACK that the guarantee covers?"""
        self.issued_s = {}
        self._granted_until_s = dict.fromkeys(world.names, 0.0)
        self._told_to_stop_s = dict.fromkeys(world.names, 0.0)
        self._sent_s, self._delays_s = {}, {name: deque(maxlen=3) for name in world.names}
        self._feedback_s = self._samples_s = -math.inf
        self._unheard = Counter()
        self._learnable, self._learned_mw = Counter(), None

    def on_air(self, powers_mw):
        """Check one step's powers, and say if they lie outside the guarantee."""
        world, excused = self.world, not self.world.awake("station")
        for name, power_mw in zip(world.names, powers_mw, strict=True):
            if power_mw:
                assert power_mw <= MAX_MW * (1 + 1e-9), "rule 1: above its maximum"
                leased = world.now_s <= self._granted_until_s[name] + 1e-6
                assert leased or not world.radios[name].capabilities.dead_man, "rule 1: no lease"
                excused |= self._unforeseen(name)
        return excused

    def _unforeseen(self, name):
        """Is its silence later than its last few commands were, and than the reserve allows for?"""
        world = self.world
        late_s = world.now_s - self._told_to_stop_s[name] - world.bounds.settle_s
        if late_s <= world.bounds.command_latency_s or world.hosts[name].late_share:
            return False
        return late_s > min(self._delays_s[name], default=0.0)

    def on_packet(self, packet):
        """Check that the quiet checks bound a run of packets that are lost and never heard of."""
        address, world = packet.receiver.address, self.world
        unheard = any(packet.loudest_mw) and not (packet.heard or packet.excused)
        self._unheard[address] = self._unheard[address] + 1 if unheard else 0
        # A PU that waits after a loss may miss the checks, and so may one that had gone away.
        if not packet.receiver.outage_s and len(world.receivers) == 1:
            assert self._unheard[address] <= 2 * world.bounds.allowed, "rule 3: unheard losses"
        else:
            self._unheard[address] = 0

    def before_feedback(self, packets, timed):
        self._samples_s = self.world.now_s if timed else self._samples_s
        for packet in packets:
            self._feedback_s = self.world.now_s
            if not packet.lost and len(set(packet.powers_mw)) == 1:
                self._learnable[packet.receiver.address, packet.loudest_mw] += 1

    def after_feedback(self, packets, records):
        protected = {pu.address: pu for pu in self.world.bounds.pu}
        packets = [packet for packet in packets if packet.receiver.address in protected]
        told = [
            data
            for kind, _, data in records
            if kind == "feedback" and data["outcome"] in ("ack", "nack")
            for _ in range(data.get("count", 1))
        ]
        for packet, data in zip(packets, told, strict=True):
            overlapped, pu = any(packet.loudest_mw), protected[packet.receiver.address]
            assert data["exposed"] or not overlapped, "rules 2 and 5: an overlap is not charged"
            assert data.get("receiver", pu.name) == pu.name, "charged to another receiver"
            harm = self.harm[pu.address]
            harm.append(overlapped and packet.lost and not packet.excused)
            if harm[-1]:
                spent = sum(harm[-self.world.bounds.window :])
                assert spent <= pu.allowed, "rule 2: the budget is broken"

    def on_outputs(self, outputs, packets):
        for command in outputs.commands:
            self._on_command(command)
        for su, seq, _ in outputs.confirmations:
            self._delays_s[su].append(self.world.now_s - self._sent_s.pop((su, seq)))
        for kind, _, data in outputs.records:
            if kind == "learn":
                self._on_lesson(data, packets)

    def _on_command(self, command):
        now_s, bounds, su = self.world.now_s, self.world.bounds, command.su
        self._sent_s[su, command.seq] = now_s
        if command.power_mw == 0:
            self._told_to_stop_s[su] = min(self._told_to_stop_s[su], now_s)
            return
        self._told_to_stop_s[su] = math.inf
        end_s = self.issued_s[command.token] + command.lease_s
        self._granted_until_s[su] = max(self._granted_until_s[su], end_s)
        slack_s = 2 * STEP_S
        assert now_s - self._samples_s <= bounds.max_lag_s + slack_s, "rule 3: no samples"
        # Where `deaf_after_s` is learned, it is at most a budget of the slowest receiver's gaps, twice.
        slowest_s = max(each.period_steps for each in self.world.receivers) * STEP_S
        learned_s = 0 if bounds.deaf_after_is_set else 3 * bounds.allowed * slowest_s
        hold_s = max(bounds.deaf_after_s, bounds.idle_hold_s, learned_s)
        assert now_s - self._feedback_s <= hold_s + slack_s, "rule 3: deaf"

    def _on_lesson(self, data, packets):
        world = self.world
        if "power_mw" in data:
            by_name = dict(zip(world.station.state.names, data["power_mw"], strict=False))
            self._learned_mw = tuple(by_name.get(name, 0.0) for name in world.names)
        (address,) = (p.address for p in world.bounds.pu if p.name == data.get("receiver", p.name))
        if data["ack"]:
            self._learnable[address, self._learned_mw] -= data.get("count", 1)
            assert self._learnable[address, self._learned_mw] >= 0, "rule 4: no such ACK"
            return
        assert any(
            packet.lost
            and packet.receiver.address == address
            and all(a <= b for a, b in zip(packet.loudest_mw, self._learned_mw, strict=True))
            for packet in packets
        ), "rule 4: no such NACK"
