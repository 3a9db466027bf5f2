"""One receiver of the World's PU, and the packets that are sent to it. Times are in steps."""

import math
from dataclasses import dataclass, field

import numpy as np

STEP_S = 0.005
PERIOD_STEPS, PACKET_STEPS, FEEDBACK_STEP = 8, 3, 5
EXCHANGE_STEPS = 6


@dataclass
class Packet:
    receiver: "Receiver"
    start: int
    powers_mw: list = field(default_factory=list)
    """What the SUs sent in each of its steps."""
    excused: bool = False
    """It lies outside the guarantee: a lease could not be recalled in time."""
    lost: bool = False
    heard: bool = False

    @property
    def loudest_mw(self):
        return tuple(map(max, zip(*self.powers_mw, strict=True)))


@dataclass
class Receiver:
    """By default it gets 25 packets a second, and loses one exactly when the load passes 1."""

    gains: np.ndarray
    address: str = ""
    period_steps: int = PERIOD_STEPS
    random: bool = False
    """Packets come as a Poisson process."""
    burst_s: tuple | None = None
    pause_s: tuple = (1, 10)
    idle: bool = False
    own_loss: float = 0.0
    curve_db: float = 0.0
    no_reply_db: float = math.inf
    """A packet lost under a load above this gets no reply."""
    outage_s: float = 0.0
    """After such a packet, the next ones are held back for this long."""
    fade: float = 1.0
    packets: list = field(default_factory=list)
    next_step: int = 0
    _due: float = 0.0
    _burst_ends: float | None = None
    _held_until: float = 0.0

    def start_packet(self, step, rng):
        """Return the packet that is due at this step, unless the PU is idle."""
        self._due += rng.exponential(self.period_steps) if self.random else self.period_steps
        if self.burst_s and self._due > (self._burst_ends or 0):
            self._due += rng.uniform(*self.pause_s) / STEP_S * (self._burst_ends is not None)
            self._burst_ends = self._due + rng.uniform(*self.burst_s) / STEP_S
        self.next_step = max(round(self._due), step + EXCHANGE_STEPS)
        if self.idle:
            return None
        self.packets.append(packet := Packet(self, step))
        packet.lost = step < self._held_until
        return None if packet.lost else packet

    def receive(self, packet, rng):
        """Decide a packet's fate, and whether it gets a reply."""
        load_db = 10 * math.log10(self.gains @ packet.loudest_mw / self.fade + 1e-30)
        harmed = load_db > (self.curve_db and self.curve_db * rng.normal())
        packet.lost = harmed or rng.random() < self.own_loss
        packet.heard = not (harmed and load_db > self.no_reply_db)
        if not packet.heard:
            self._held_until = packet.start + self.outage_s / STEP_S

    def harm(self):
        """For each packet: was it lost under our power, or held back after such a loss?"""
        return [p.lost and (not p.powers_mw or any(p.loudest_mw)) for p in self.packets]

    def worst_window(self, window):
        """The most harm in any window of packets, whether or not the station heard of it."""
        return int(np.convolve(np.array(self.harm(), int), np.ones(window)).max())
