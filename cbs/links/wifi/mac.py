"""MAC frames: reading their headers, and building the few that an emulated station sends."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

from cbs.links.base import Kind

FCS_OCTETS = 4
SHORTEST_MPDU = 14
HEAD_OCTETS = 148
"""The most of a frame that is ever read: a Block Ack up to the end of the longest bitmap."""
LONGEST_CONTROL_OCTETS = 56
"""A Block Ack of 256 bits. An unread transmission that is no larger is taken to hold no packet."""
SEQUENCE_NUMBERS = 4096
NO_TID = -1
"""Frames without QoS are numbered apart from each TID's."""

# The Ack Policy of QoS data. A frame that has none is of the first sort, if it is unicast.
ACK_AT_ONCE, NO_ACK, NO_EXPLICIT_ACK, ACK_ON_REQUEST = range(4)

Role = Literal["packet", "deferred", "request", "rts", "cts", "ack", "block_ack", "none"]
"""A frame's part in an exchange.

A packet is unicast data that is answered at once, and a deferred one waits for a later Block Ack.
A request is answered too, but delivers nothing: management, null data, a Block Ack Request.
"""

_MANAGEMENT, _CONTROL, _DATA = range(3)
_BLOCK_ACK, _RTS, _CTS, _ACK = 9, 11, 12, 13
_CONTROL_WITH_TRANSMITTER = frozenset({2, 4, 5, 8, 9, 10, 11, 14, 15})
_NULL = 0b0100
_BASIC, _COMPRESSED, _MULTI_TID, _MULTI_STATION = 0, 2, 3, 11
_BITMAP_OCTETS = {0: 8, 1: 16, 2: 32, 3: 4, 4: 64, 5: 128}
"""By the upper three bits of a Block Ack's Fragment Number (802.11ax and be, 9.3.1.8)."""
_RETRY, _BOTH_DS = 0x08, 0x03
_two_words = struct.Struct("<HH").unpack_from


class Bitmap(NamedTuple):
    """Which packets of one TID a Block Ack reports as received."""

    tid: int
    first: int
    """The sequence number of the lowest bit."""
    received: int
    bits: int


@dataclass(slots=True)
class Header:
    """What a frame says about itself. Addresses are in lower case, with colons; or empty."""

    kind: Kind
    role: Role
    length: int
    receiver: str = ""
    transmitter: str = ""
    sequence: int = -1
    number: int = 0
    """With the fragment's, so that it tells a frame from all others of its TID."""
    tid: int = NO_TID
    retry: bool = False
    bitmaps: tuple[Bitmap, ...] = ()


def parse(head: bytes, length: int) -> Header:
    """Read the first ten or more octets, without the FCS, of an MPDU of `length` octets.

    >>> header = parse(ack("02:00:00:00:00:01")[:-4], 14)
    >>> header.kind, header.receiver
    ('ack', '02:00:00:00:00:01')
    """
    first = head[0]
    family, subtype = first >> 2 & 3, first >> 4
    if first & 3 or family > _DATA:
        return Header("other", "none", length)
    if family == _CONTROL:
        return _parse_control(head, length)

    receiver = head[4:10].hex(":")
    qos_at = 30 if head[1] & _BOTH_DS == _BOTH_DS else 24
    has_qos = family == _DATA and subtype >= 8
    if len(head) < (qos_at + 2 if has_qos else 24):
        return Header("other", "none", length, receiver)
    tid, policy = (head[qos_at] & 15, head[qos_at] >> 5 & 3) if has_qos else (NO_TID, ACK_AT_ONCE)
    role: Role
    if head[4] & 1 or policy == NO_ACK:
        role = "none"
    elif family == _MANAGEMENT or subtype & _NULL:
        role, tid = "request", NO_TID
    else:
        role = "packet" if policy == ACK_AT_ONCE else "deferred"
    number = head[22] | head[23] << 8
    return Header(
        "data" if family == _DATA else "other",
        role,
        length,
        receiver,
        head[10:16].hex(":"),
        number >> 4,
        number,
        tid,
        head[1] & _RETRY != 0,
    )


@lru_cache(maxsize=256)
def _parse_control(head: bytes, length: int) -> Header:
    """Most control frames come again and again, octet for octet."""
    subtype, receiver = head[0] >> 4, head[4:10].hex(":")
    if subtype == _ACK:
        return Header("ack", "ack", length, receiver)
    if subtype not in _CONTROL_WITH_TRANSMITTER or len(head) < 16:
        return Header("other", "cts" if subtype == _CTS else "none", length, receiver)
    # Here the group bit of the transmitter's address only signals a bandwidth.
    transmitter = f"{head[10] & 0xFE:02x}:{head[11:16].hex(':')}"
    if subtype != _BLOCK_ACK:
        role: Role = "none" if head[4] & 1 else "rts" if subtype == _RTS else "request"
        return Header("other", role, length, receiver, transmitter)
    header = Header("block_ack", "block_ack", length, receiver, transmitter)
    # One that goes to several stations names them only by numbers given at their association.
    if len(head) >= 20 and not head[4] & 1:
        header.bitmaps = tuple(_bitmaps(head))
        if not header.bitmaps and head[16] >> 1 & 15 == _MULTI_STATION and head[19] & 8:
            header.role = "ack"
    return header


def _bitmaps(head: bytes) -> Iterator[Bitmap]:
    """Yield the bitmaps of a Block Ack, as far as they are whole."""
    control, start = _two_words(head, 16)
    variant = control >> 1 & 15
    if variant == _BASIC and len(head) >= HEAD_OCTETS:
        # Sixteen bits a packet, one for each fragment.
        received = sum((head[20 + 2 * bit] & 1) << bit for bit in range(64))
        yield Bitmap(control >> 12, start >> 4, received, 64)
    # In these, each bitmap follows a word that ends in its TID, and its first sequence number.
    at = {_COMPRESSED: 16, _MULTI_TID: 18, _MULTI_STATION: 18}.get(variant, len(head))
    while at + 4 <= len(head):
        about, start = _two_words(head, at)
        if variant == _MULTI_STATION and about & 0x800:
            # This entry acknowledges all that was sent, and has no bitmap.
            at += 2
            continue
        octets = _BITMAP_OCTETS.get(start >> 1 & 7, 0)
        bitmap = head[at + 4 : at + 4 + octets]
        # The lowest bit of `start` makes the bitmap one of fragments.
        if not octets or len(bitmap) < octets or start & 1:
            return
        yield Bitmap(about >> 12, start >> 4, int.from_bytes(bitmap, "little"), 8 * octets)
        at = len(head) if variant == _COMPRESSED else at + 4 + octets


def with_fcs(octets: bytes) -> bytes:
    return octets + zlib.crc32(octets).to_bytes(4, "little")


def _address(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))


def data(
    receiver: str,
    transmitter: str,
    sequence: int,
    payload: bytes = b"",
    *,
    retry: bool = False,
    tid: int = 0,
    ack_policy: int = ACK_AT_ONCE,
) -> bytes:
    """Return a QoS data frame from an access point."""
    from_ds, duration_us = 0x02, 44
    start = struct.pack("<BBH", 0x80 | _DATA << 2, from_ds | _RETRY * retry, duration_us)
    addresses = _address(receiver) + 2 * _address(transmitter)
    numbers = struct.pack("<HH", sequence % SEQUENCE_NUMBERS << 4, tid | ack_policy << 5)
    return with_fcs(start + addresses + numbers + payload)


def ack(receiver: str) -> bytes:
    return _control(_ACK, _address(receiver))


def block_ack(
    receiver: str, transmitter: str, sequence: int, bitmap: int, tid: int = 0, bits: int = 64
) -> bytes:
    """Return a compressed Block Ack, whose lowest bit stands for `sequence`."""
    code = next(code for code, octets in _BITMAP_OCTETS.items() if 8 * octets == bits)
    body = struct.pack("<HH", _COMPRESSED << 1 | tid << 12, sequence << 4 | code << 1)
    body += bitmap.to_bytes(bits // 8, "little")
    return _control(_BLOCK_ACK, _address(receiver) + _address(transmitter) + body)


def _control(subtype: int, body: bytes) -> bytes:
    return with_fcs(bytes([subtype << 4 | _CONTROL << 2, 0, 0, 0]) + body)
