"""What is known of each sequence number, for the packets of one TID on one link."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import NamedTuple

from cbs.links.wifi.mac import SEQUENCE_NUMBERS, Bitmap, Header
from cbs.links.wifi.ppdu import Ppdu

MOST_FLOWS = 512
"""Beyond this, the flow that was heard longest ago is forgotten."""
MOST_IN_FLIGHT = 1024
"""The longest bitmap, and so the most packets that one transmission holds."""
_STRIDE = 64
"""Old numbers are forgotten in steps of this many, which spares most packets the work."""
_NEAR = MOST_IN_FLIGHT + _STRIDE
"""A packet further than this from a flow's latest is over; its number will come round again."""
_NEAR_BITS = (1 << 2 * _NEAR) - 1
_RING = (1 << SEQUENCE_NUMBERS) - 1


class Link(NamedTuple):
    """An address is empty if it is not known."""

    transmitter: str = ""
    receiver: str = ""


@dataclass(slots=True)
class Attempt:
    """One transmission of a packet whose header we read."""

    ppdu: Ppdu
    header: Header
    flow: "Flow"
    repeat: bool
    judged: bool = False


@dataclass(slots=True)
class Flow:
    link: Link
    unjudged: dict[int, Attempt] = field(default_factory=dict)
    """By `number`, oldest first."""
    delivered: int = 0
    """A bit for each sequence number whose ACK has been given."""
    lost: int = 0
    """A bit for each whose latest transmission has had its NACK."""
    centre: int = 0
    reported_until: int | None = None
    """The end of the last Block Ack. A bit that it left clear is set by a later packet."""

    def move_to(self, sequence: int) -> None:
        """Forget the packets that are too far from this number to be sent again."""
        if _is_within(sequence - self.centre, _STRIDE):
            return
        self.centre = sequence
        near = _rotate(_NEAR_BITS, sequence - _NEAR)
        self.delivered &= near
        self.lost &= near
        self.unjudged = {
            key: attempt
            for key, attempt in list(self.unjudged.items())[-MOST_IN_FLIGHT:]
            if _is_within(attempt.header.sequence - sequence, _NEAR)
        }

    def settle(self, attempt: Attempt, delivered: bool) -> None:
        """Note the fate of an attempt."""
        attempt.judged = True
        self.unjudged.pop(number(attempt.header), None)
        if delivered:
            self.delivered |= 1 << attempt.header.sequence
        else:
            self.lost |= 1 << attempt.header.sequence

    def known(self, bitmap: Bitmap) -> tuple[int, int, bool]:
        """Return `delivered` and `lost` in a bitmap's window, and whether it continues what we know."""
        window = (2 << bitmap.bits) - 1
        delivered = _rotate(self.delivered, 1 - bitmap.first) & window
        lost = _rotate(self.lost, 1 - bitmap.first) & window
        return delivered >> 1, (lost & ~delivered) >> 1, bool(delivered or lost)

    def note(self, bitmap: Bitmap, lost: int) -> None:
        """Take a bitmap, and those of its clear bits that have been given a NACK."""
        self.delivered |= _rotate(bitmap.received, bitmap.first)
        self.lost |= _rotate(lost, bitmap.first)


class Flows:
    """The flows that were heard most lately."""

    def __init__(self) -> None:
        self._flows: OrderedDict[tuple[str, str, int], Flow] = OrderedDict()

    def get(self, transmitter: str, receiver: str, tid: int) -> Flow:
        key = transmitter, receiver, tid
        flow = self._flows.get(key)
        if flow is None:
            flow = self._flows[key] = Flow(Link(transmitter, receiver))
            if len(self._flows) > MOST_FLOWS:
                self._flows.popitem(last=False)
        self._flows.move_to_end(key)
        return flow


def number(header: Header) -> int:
    """Return what tells a packet, or a fragment of one, from the others of its flow."""
    return header.sequence << 4 | header.fragment


def _is_within(distance: int, reach: int) -> bool:
    return (distance + reach) % SEQUENCE_NUMBERS < 2 * reach


def _rotate(bits: int, by: int) -> int:
    """Move bits up the ring of sequence numbers."""
    bits <<= by % SEQUENCE_NUMBERS
    return bits if bits <= _RING else bits & _RING | bits >> SEQUENCE_NUMBERS
