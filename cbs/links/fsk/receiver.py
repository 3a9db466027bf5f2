"""Samples to payloads that passed their CRC.

Every sync word gets demodulators of its own, and the search never pauses. So a false sync or a
length that lies hides nothing.

It copes with a carrier offset that differs in each frame, a bit clock that is 2% off, Gaussian
shaping down to a BT of 0.3, a deviation 35% from the stated one, hard clipping, DC 40 dB above the
signal, and frames back to back that differ by 20 dB. Each frame is read in two to four ways, so up
to one damaged frame in 16,000 passes a CRC of 16 bits, and one in 64 passes a CRC of 8.
"""

import math
from dataclasses import dataclass

from cbs.arrays import Samples
from cbs.links.fsk.channel import Channel
from cbs.links.fsk.demodulator import COMPLETE, REJECTED, RUNNING, Demodulator, demodulators
from cbs.links.fsk.plan import Plan
from cbs.links.fsk.search import GUARD_HOPS, HOPS_PER_BIT, find_syncs

_SAME_FRAME_BITS = 2
"""Sync words closer than this are one, found in both of the channel's signals."""
_CHUNK_BITS = 1000
_CHUNK_SAMPLES = 1 << 16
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
        self._chunk_samples = min(round(_CHUNK_BITS * plan.bit * plan.decimation), _CHUNK_SAMPLES)
        self._lookahead_hops = GUARD_HOPS + HOPS_PER_BIT * len(plan.pattern)
        history_bits = (self._lookahead_hops + GUARD_HOPS) / HOPS_PER_BIT + 4
        self._channel = Channel(plan, math.ceil(history_bits * plan.bit), self._chunk_samples)
        self._next_hop = -HOPS_PER_BIT
        # Each with its row of the channel's signals.
        self._running: list[tuple[int, Demodulator]] = []
        self.samples_fed = 0

    @property
    def complete_sample(self) -> int:
        """Every packet that ends before this sample has been returned."""
        return math.floor((self._channel.end - self._plan.bit) * self._plan.decimation)

    def feed(self, samples: Samples) -> list[Packet]:
        """Take the next samples."""
        self.samples_fed += len(samples)
        return self._receive(samples)

    def flush(self) -> list[Packet]:
        """Return a packet that ends with the samples."""
        plan = self._plan
        packets = self._receive(self._channel.silence(math.ceil(2 * plan.bit)))
        # A frame that lacks its last bit would pass its CRC every other time.
        latest = self.samples_fed + plan.bit * plan.decimation / 2
        return [packet for packet in packets if packet.end_sample <= latest]

    def _receive(self, samples: Samples) -> list[Packet]:
        packets = []
        for start in range(0, len(samples), self._chunk_samples):
            if self._channel.feed(samples[start : start + self._chunk_samples]):
                self._search()
                if self._running:
                    packets += self._demodulate()
        return packets

    def _search(self) -> None:
        plan, origin, first_hop = self._plan, self._channel.origin, self._next_hop
        last_hop = math.floor(self._channel.end * HOPS_PER_BIT / plan.bit) - self._lookahead_hops
        if (hops := last_hop - first_hop) <= 0:
            return
        self._next_hop = last_hop
        for row in range(len(self._channel.signals)):
            signal = self._channel.signals[row]
            starts = find_syncs(
                signal, origin, first_hop, hops, plan.pattern, plan.bit, plan.lag, plan.threshold
            )
            for start in starts.tolist():
                self._running += [(row, each) for each in demodulators(plan, signal, origin, start)]

    def _demodulate(self) -> list[Packet]:
        for row, demodulator in self._running:
            demodulator.advance(self._channel.signals[row], self._channel.origin)
        complete = [each for _, each in self._running if each.status == COMPLETE]
        packets = []
        # The first reading of a frame to pass its CRC puts an end to the others.
        for demodulator in sorted(complete, key=Demodulator.frame_end):
            if demodulator.status == COMPLETE and (packet := self._packet(demodulator)):
                packets.append(packet)
                for _, other in self._running:
                    if abs(other.start - demodulator.start) < _SAME_FRAME_BITS * self._plan.bit:
                        other.status = REJECTED
        self._running = [(row, each) for row, each in self._running if each.status == RUNNING]
        return packets

    def _packet(self, demodulator: Demodulator) -> Packet | None:
        payload = self._plan.framing.unpack(demodulator.body())
        if payload is None:
            return None
        start = round(demodulator.frame_start() * self._plan.decimation)
        end = round(demodulator.frame_end() * self._plan.decimation)
        return Packet(start, end, payload, demodulator.carrier * self._plan.rate_hz)
