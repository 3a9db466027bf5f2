"""Samples to payloads that passed their CRC.

Every sync word gets demodulators of its own, and the search never pauses. So a false sync or a
length that lies hides nothing.
"""

import math
from dataclasses import dataclass

import numpy as np

from cbs.arrays import Samples
from cbs.links.fsk.channel import Channel
from cbs.links.fsk.demodulator import COMPLETE, RUNNING, Demodulator, demodulators
from cbs.links.fsk.framing import unpack
from cbs.links.fsk.plan import Plan
from cbs.links.fsk.search import GUARD_HOPS, HOPS_PER_BIT, find_syncs

_CHUNK_BITS = 400
_MAX_CHUNK_SAMPLES = 1 << 18
"""Long blocks are cut up, so that the work stays in the processor's cache."""


@dataclass(frozen=True, slots=True)
class Packet:
    """A payload, with input samples counted from the receiver's first."""

    start_sample: int
    end_sample: int
    payload: bytes
    offset_hz: float


class Receiver:
    """Returns packets in the order of their ends, however the samples are cut into blocks."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._channel = Channel(plan)
        self._chunk_samples = min(
            round(_CHUNK_BITS * plan.bit * plan.decimation), _MAX_CHUNK_SAMPLES
        )
        self._lookahead_hops = GUARD_HOPS + HOPS_PER_BIT * len(plan.pattern)
        self._history = math.ceil(
            (self._lookahead_hops + GUARD_HOPS + 16) * plan.bit / HOPS_PER_BIT
        )
        self._signal = np.zeros(self._history, np.complex128)
        self._origin = -self._history
        self._next_hop = -HOPS_PER_BIT
        self._running: list[Demodulator] = []
        self.samples_fed = 0

    @property
    def complete_sample(self) -> int:
        """Every packet that ends before this sample has been returned."""
        plan = self._plan
        return math.floor((self._origin + len(self._signal) - plan.bit) * plan.decimation)

    def feed(self, samples: Samples) -> list[Packet]:
        """Take the next samples."""
        self.samples_fed += len(samples)
        packets = []
        for start in range(0, len(samples), self._chunk_samples):
            packets += self._step(samples[start : start + self._chunk_samples])
        return packets

    def flush(self) -> list[Packet]:
        """Return a packet that ends with the samples."""
        plan = self._plan
        packets = self._step(self._channel.silence(math.ceil(2 * plan.bit)))
        # A frame that lacks its last bit would pass its CRC every other time.
        latest = self.samples_fed + plan.bit * plan.decimation / 2
        return [packet for packet in packets if packet.end_sample <= latest]

    def _step(self, samples: Samples) -> list[Packet]:
        fresh = self._channel.filter(samples)
        if not len(fresh):
            return []
        self._origin += len(self._signal) - self._history
        self._signal = np.concatenate((self._signal[-self._history :], fresh))
        self._search()
        for demodulator in self._running:
            demodulator.advance(self._signal, self._origin)
        complete = [each for each in self._running if each.status == COMPLETE]
        packets: dict[float, Packet] = {}
        for demodulator in sorted(complete, key=Demodulator.frame_end):
            if demodulator.start not in packets and (packet := self._packet(demodulator)):
                packets[demodulator.start] = packet
        self._running = [
            each for each in self._running if each.status == RUNNING and each.start not in packets
        ]
        return list(packets.values())

    def _search(self) -> None:
        plan, signal, origin = self._plan, self._signal, self._origin
        last_hop = math.floor((origin + len(signal)) * HOPS_PER_BIT / plan.bit)
        hops = last_hop - self._lookahead_hops - self._next_hop
        if hops > 0:
            starts = find_syncs(
                signal, origin, self._next_hop, hops, plan.pattern, plan.bit, plan.lag
            )
            for start in starts.tolist():
                self._running += demodulators(plan, signal, origin, start)
            self._next_hop += hops

    def _packet(self, demodulator: Demodulator) -> Packet | None:
        payload = unpack(demodulator.body())
        if payload is None:
            return None
        start = round(demodulator.frame_start() * self._plan.decimation)
        end = round(demodulator.frame_end() * self._plan.decimation)
        return Packet(start, end, payload, demodulator.carrier * self._plan.rate_hz)
