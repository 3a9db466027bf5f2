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

# What became of the latest packet that had a sequence number.
OPEN, DELIVERED, LOST = range(3)
_AS_DELIVERED, _AS_LOST = (bytes.maketrans(b"\0\1\2", digits) for digits in (b"010", b"001"))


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
    """By the header's `number`, oldest first."""
    fates: bytearray = field(default_factory=lambda: bytearray(SEQUENCE_NUMBERS))
    """By sequence number. A packet is LOST from its NACK until it is heard again."""
    centre: int = 0
    reported_until: int | None = None
    """The end of the last Block Ack. A bit that it left clear is set by a later packet."""

    def move_to(self, sequence: int) -> None:
        """Forget the packets that are too far from this number to be sent again."""
        if -_STRIDE < sequence - self.centre < _STRIDE:
            return
        self.centre = sequence
        first, end = sequence + _NEAR, sequence - _NEAR + SEQUENCE_NUMBERS
        for turn in 0, SEQUENCE_NUMBERS:
            far = slice(max(first - turn, 0), max(end - turn, 0))
            self.fates[far] = bytes(len(self.fates[far]))
        self.unjudged = {
            key: attempt
            for key, attempt in list(self.unjudged.items())[-MOST_IN_FLIGHT:]
            if (attempt.header.sequence - sequence + _NEAR) % SEQUENCE_NUMBERS < 2 * _NEAR
        }

    def known(self, bitmap: Bitmap) -> tuple[int, int, bool]:
        """Return a bit for each packet in a bitmap's window that is DELIVERED, and that is LOST.

        Also returns whether the bitmap continues what we know, by these or the packet before them.
        """
        before = (bitmap.first - 1) % SEQUENCE_NUMBERS
        fates = (2 * self.fates)[before : before + bitmap.bits + 1][::-1]
        delivered, lost = int(fates.translate(_AS_DELIVERED), 2), int(fates.translate(_AS_LOST), 2)
        return delivered >> 1, lost >> 1, bool(delivered or lost)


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
