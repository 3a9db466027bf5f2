"""A transmission that waits for its reply."""

from typing import Annotated, NamedTuple

from cbs.links.wifi import headers, phy
from cbs.links.wifi.headers import Header, Link, link_of
from cbs.links.wifi.mac import MOST_FRAMES
from cbs.links.wifi.ppdu import UNKNOWN, Ppdu
from cbs.links.wifi.senders import may_be
from cbs.structs import Array, Struct

# No exchange; data, read or not; a frame that delivers nothing; an RTS; the time after its CTS.
CLOSED, READ, UNREAD, REQUEST, RTS, CLEARED = range(6)


class Carried(NamedTuple):
    """A packet that was read: the slot of its flow, and its sequence number."""

    slot: int
    sequence: int


class Exchange(Struct):
    kind: int
    serial: int
    """Tells it from all earlier ones."""
    ppdu: Ppdu
    link: Link
    patience: int
    """The samples after its end within which the reply starts."""
    count: int
    packets: Annotated[Array[Carried], MOST_FRAMES]

    def begin(self, kind: int, ppdu: Ppdu, link: Link, patience: int) -> None:
        self.kind, self.ppdu, self.link, self.patience, self.count = kind, ppdu, link, patience, 0

    def add(self, slot: int, sequence: int) -> None:
        self.packets[self.count] = Carried(slot, sequence)
        self.count += 1

    def is_before_data(self) -> bool:
        return self.kind == RTS or self.kind == CLEARED

    def has_data(self) -> bool:
        """Return whether data was heard, or at least the RTS or the CTS before it."""
        return self.kind != CLOSED and self.kind != REQUEST

    def assume_data(self, until: int) -> None:
        """If only its RTS or CTS was heard, take all the time after that for its data."""
        if self.is_before_data():
            self.kind = UNREAD
            self.ppdu.begin(self.ppdu.end, until, phy.without_rate(phy.UNKNOWN_FORMAT), UNKNOWN)

    def is_continued_by(self, header: Header) -> bool:
        """Return whether a frame that comes in time is its next step."""
        role, to_sender = header.role, may_be(self.link.transmitter, header.receiver)
        if role == headers.ACK or role == headers.BLOCK_ACK:
            named = header.transmitter
            return to_sender and (not named or may_be(self.link.receiver, named))
        if role == headers.CTS:
            return to_sender and self.kind == RTS
        return self.is_before_data() and role != headers.RTS and link_of(header) == self.link
