"""Reading what a MAC frame says about itself, from its first ten or more octets without the FCS."""

from typing import NamedTuple

from cbs.links.wifi import mac
from cbs.structs import Octets, compilable

NOBODY = 0
"""An address that is not known. All others are numbers with the bit above their 48 set."""
_SOMEBODY = 1 << 48
_GROUP_BIT = 1 << 40
NO_SEQUENCE = -1

# The kind under which a frame is listed.
OTHER_KIND, DATA_KIND, ACK_KIND, BLOCK_ACK_KIND = range(4)
# A frame's part in an exchange. A packet is unicast data that is answered at once, and a deferred
# one waits for a later Block Ack. A request is answered too, but delivers nothing: management, null
# data, a Block Ack Request.
NO_ROLE, PACKET, DEFERRED, REQUEST, RTS, CTS, ACK, BLOCK_ACK = range(8)

_CONTROL_WITH_TRANSMITTER = sum(1 << subtype for subtype in (2, 4, 5, 8, 9, 10, 11, 14, 15))
_NULL = 0b0100
_BOTH_DS = 0x03


class Link(NamedTuple):
    transmitter: int
    receiver: int


class Header(NamedTuple):
    kind: int
    role: int
    length: int
    transmitter: int
    receiver: int
    sequence: int
    fragment: int
    tid: int
    retry: bool


class Bitmap(NamedTuple):
    """Where a Block Ack reports which packets of one TID were received."""

    tid: int
    first: int
    """The sequence number of the lowest bit."""
    bits: int
    at: int
    """Its first octet in the frame."""
    spacing: int
    """The bits from one packet's to the next one's."""


_NO_BITMAP = Bitmap(0, 0, 0, 0, 0)


def address_number(text: str) -> int:
    """Take an address with colons, or an empty one."""
    return _SOMEBODY | int(text.replace(":", ""), 16) if text else NOBODY


def address_text(number: int) -> str:
    """Return an address in lower case, with colons; empty for NOBODY.

    >>> address_text(address_number("02:00:00:00:00:0A"))
    '02:00:00:00:00:0a'
    """
    return (number ^ _SOMEBODY).to_bytes(6).hex(":") if number else ""


@compilable
def word(octets: Octets, at: int) -> int:
    return octets[at] | octets[at + 1] << 8


@compilable
def _address(head: Octets, at: int) -> int:
    number = 1
    for index in range(at, at + 6):
        number = number << 8 | head[index]
    return number


@compilable
def link_of(header: Header) -> Link:
    return Link(header.transmitter, header.receiver)


@compilable
def parse(head: Octets, length: int) -> Header:
    """Read the header of an MPDU of `length` octets.

    >>> header = parse(mac.ack("02:00:00:00:00:01")[:-4], 14)
    >>> header.role == ACK, address_text(header.receiver)
    (True, '02:00:00:00:00:01')
    """
    family, subtype = head[0] >> 2 & 3, head[0] >> 4
    if head[0] & 3 or family > mac.DATA:
        return _unnumbered(OTHER_KIND, NO_ROLE, length, NOBODY, NOBODY)
    if family == mac.CONTROL:
        return _parse_control(head, length)

    receiver = _address(head, 4)
    qos_at = 30 if head[1] & _BOTH_DS == _BOTH_DS else 24
    has_qos = family == mac.DATA and subtype >= 8
    if len(head) < (qos_at + 2 if has_qos else 24):
        return _unnumbered(OTHER_KIND, NO_ROLE, length, NOBODY, receiver)
    tid = head[qos_at] & 15 if has_qos else mac.NO_TID
    policy = head[qos_at] >> 5 & 3 if has_qos else mac.ACK_AT_ONCE
    if receiver & _GROUP_BIT or policy == mac.NO_ACK:
        role = NO_ROLE
    elif family == mac.MANAGEMENT or subtype & _NULL:
        role, tid = REQUEST, mac.NO_TID
    else:
        role = PACKET if policy == mac.ACK_AT_ONCE else DEFERRED
    kind, number = DATA_KIND if family == mac.DATA else OTHER_KIND, word(head, 22)
    transmitter, retry = _address(head, 10), head[1] & mac.RETRY != 0
    return Header(kind, role, length, transmitter, receiver, number >> 4, number & 15, tid, retry)


@compilable
def _unnumbered(kind: int, role: int, length: int, transmitter: int, receiver: int) -> Header:
    return Header(kind, role, length, transmitter, receiver, NO_SEQUENCE, 0, mac.NO_TID, False)


@compilable
def _parse_control(head: Octets, length: int) -> Header:
    subtype, receiver = head[0] >> 4, _address(head, 4)
    if subtype == mac.ACK:
        return _unnumbered(ACK_KIND, ACK, length, NOBODY, receiver)
    if not _CONTROL_WITH_TRANSMITTER >> subtype & 1 or len(head) < 16:
        role = CTS if subtype == mac.CTS else NO_ROLE
        return _unnumbered(OTHER_KIND, role, length, NOBODY, receiver)
    # Here the group bit of the transmitter's address only signals a bandwidth.
    transmitter = _address(head, 10) & ~_GROUP_BIT
    if subtype != mac.BLOCK_ACK:
        role = NO_ROLE if receiver & _GROUP_BIT else RTS if subtype == mac.RTS else REQUEST
        return _unnumbered(OTHER_KIND, role, length, transmitter, receiver)
    to_all = _variant(head) == mac.MULTI_STATION and head[19] & 8 != 0
    role = ACK if to_all and not first_bitmap(head).bits else BLOCK_ACK
    return _unnumbered(BLOCK_ACK_KIND, role, length, transmitter, receiver)


@compilable
def _variant(head: Octets) -> int:
    """Return that of a Block Ack, or -1 if it cannot be read."""
    # One that goes to several stations names them only by numbers given at their association.
    return head[16] >> 1 & 15 if len(head) >= 20 and not head[4] & 1 else -1


@compilable
def first_bitmap(head: Octets) -> Bitmap:
    """Return a Block Ack's first bitmap. If there is none that is whole, it has no bits."""
    variant = _variant(head)
    if variant == mac.BASIC and len(head) >= mac.HEAD_OCTETS:
        # Sixteen bits a packet, one for each fragment.
        return Bitmap(word(head, 16) >> 12, word(head, 18) >> 4, 64, 20, 16)
    if variant == mac.COMPRESSED:
        return _bitmap_from(head, 16)
    several = variant == mac.MULTI_TID or variant == mac.MULTI_STATION
    return _bitmap_from(head, 18) if several else _NO_BITMAP


@compilable
def next_bitmap(head: Octets, bitmap: Bitmap) -> Bitmap:
    if _variant(head) == mac.COMPRESSED:
        return _NO_BITMAP
    return _bitmap_from(head, bitmap.at + bitmap.bits * bitmap.spacing // 8)


@compilable
def _bitmap_from(head: Octets, at: int) -> Bitmap:
    """Each bitmap follows a word that ends in its TID, and its first sequence number."""
    while at + 4 <= len(head):
        about, start = word(head, at), word(head, at + 2)
        if _variant(head) == mac.MULTI_STATION and about & 0x800:
            # This entry acknowledges all that was sent, and has no bitmap.
            at += 2
            continue
        octets = mac.BITMAP_OCTETS[start >> 1 & 7]
        # The lowest bit of `start` makes the bitmap one of fragments.
        if at + 4 + octets > len(head) or start & 1:
            break
        return Bitmap(about >> 12, start >> 4, 8 * octets, at + 4, 1)
    return _NO_BITMAP


@compilable
def received(head: Octets, bitmap: Bitmap, bit: int) -> bool:
    place = bit * bitmap.spacing
    return head[bitmap.at + (place >> 3)] >> (place & 7) & 1 == 1
