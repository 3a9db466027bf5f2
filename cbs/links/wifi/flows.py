"""What is known of each sequence number, for the packets of one TID on one link."""

from typing import Annotated, NamedTuple

from cbs.links.wifi.headers import PACKET, Header, Link
from cbs.links.wifi.mac import SEQUENCE_NUMBERS
from cbs.links.wifi.ppdu import Ppdu, occupied_octets
from cbs.structs import Array, Struct, WritableOctets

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
_ZEROS = bytes(SEQUENCE_NUMBERS)


class Attempt(Struct):
    """One transmission of a packet whose header we read."""

    repeat: bool
    answered_at_once: bool
    sequence: int
    fragment: int
    length: int
    serial: int
    """That of the exchange which it was in."""
    start: int
    end: int
    airtime_s: float
    """Its share."""
    rate_bps: float

    def begin(self, header: Header, serial: int, repeat: bool) -> None:
        self.repeat, self.answered_at_once = repeat, header.role == PACKET
        self.sequence, self.fragment, self.length = header.sequence, header.fragment, header.length
        self.serial = serial

    def place_in(self, ppdu: Ppdu) -> None:
        self.start, self.end = ppdu.start, ppdu.end
        self.airtime_s, self.rate_bps = ppdu.airtime_s, ppdu.phy.rate_bps
        if ppdu.aggregated and ppdu.octets > 0:
            self.airtime_s *= occupied_octets(self.length) / ppdu.octets


class Flow(Struct):
    link: Link
    fates: Annotated[WritableOctets, SEQUENCE_NUMBERS]
    """By sequence number. A packet is LOST from its NACK until it is heard again."""
    unjudged: Annotated[WritableOctets, SEQUENCE_NUMBERS]
    """Likewise: 1 from when an attempt is read until its verdict."""
    reported: bool
    reported_until: int
    """The end of the last Block Ack, if any. A bit that it left clear is set by a later packet."""
    _centre: int
    _attempts: Annotated[Array[Attempt], MOST_IN_FLIGHT]

    def attempt(self, sequence: int) -> Attempt:
        """Return the place for the latest attempt at a packet."""
        return self._attempts[sequence % MOST_IN_FLIGHT]

    def awaits(self, sequence: int) -> bool:
        """Return whether an attempt at this packet was read, and has no verdict yet."""
        return self.unjudged[sequence] == 1 and self.attempt(sequence).sequence == sequence

    def move_to(self, sequence: int) -> None:
        """Forget the packets that are too far from this number to be sent again."""
        if -_STRIDE < sequence - self._centre < _STRIDE:
            return
        self._centre = sequence
        first, end = sequence + _NEAR, sequence - _NEAR + SEQUENCE_NUMBERS
        for turn in 0, SEQUENCE_NUMBERS:
            self.forget(max(first - turn, 0), max(end - turn, 0))

    def forget(self, first: int, end: int) -> None:
        self.fates[first:end] = self.unjudged[first:end] = _ZEROS[first:end]


class _Use(NamedTuple):
    transmitter: int
    receiver: int
    tid: int
    slot: int


class Recent(Struct):
    """Gives each link and TID a slot in some table, which it keeps while it is among the latest."""

    count: int
    _uses: Annotated[Array[_Use], MOST_FLOWS]
    """The latest first."""

    def link(self, rank: int) -> Link:
        use = self._uses[rank]
        return Link(use.transmitter, use.receiver)

    def slot(self, rank: int) -> int:
        return self._uses[rank].slot

    def rank(self, link: Link, tid: int) -> int:
        """Return how many others were used since this; `count` if it has no slot."""
        for rank in range(self.count):
            transmitter, receiver, its_tid, _ = self._uses[rank]
            if transmitter == link.transmitter and receiver == link.receiver and its_tid == tid:
                return rank
        return self.count

    def use(self, link: Link, tid: int, slots: int) -> tuple[int, bool]:
        """Return the slot, and whether it has just been taken from another."""
        slot = rank = self.rank(link, tid)
        taken = rank == slots
        if taken:
            rank -= 1
        if rank < self.count:
            slot = self.slot(rank)
        else:
            self.count += 1
        for later in range(rank, 0, -1):
            self._uses[later] = self._uses[later - 1]
        self._uses[0] = _Use(link.transmitter, link.receiver, tid, slot)
        return slot, taken


class Flows(Struct):
    """The flows that were heard most lately."""

    slots: Annotated[Array[Flow], MOST_FLOWS]
    _recent: Recent

    def slot(self, link: Link, tid: int) -> int:
        slot, taken = self._recent.use(link, tid, MOST_FLOWS)
        flow = self.slots[slot]
        if taken:
            flow.forget(0, SEQUENCE_NUMBERS)
            flow.reported = False
        flow.link = link
        return slot
