"""MAC frames: reading their headers, and building the few that an emulated station sends."""

import struct
import zlib
from typing import NamedTuple

from cbs.links.base import Kind

SHORTEST_MPDU = 14
HEAD_OCTETS = 148
"""The most of a frame that is ever read: a basic Block Ack up to the end of its bitmap."""
SEQUENCE_NUMBERS = 4096
BITMAP_BITS = 64
NO_TID, MANAGEMENT_TID = -1, -2
"""Frames without QoS, and management frames, are numbered apart from each TID's."""

# The Ack Policy of QoS data. A frame that has none is of the first sort, if it is unicast.
ACK_AT_ONCE, NO_ACK, NO_EXPLICIT_ACK, ACK_ON_REQUEST = range(4)

_MANAGEMENT, _CONTROL, _DATA = range(3)
_BLOCK_ACK, _ACK, _ACTION_NO_ACK = 9, 13, 14
_CONTROL_WITH_TRANSMITTER = frozenset({2, 4, 5, 8, 9, 10, 11, 14, 15})
_NULL = 0b0100
_BASIC, _COMPRESSED = 0, 2
_RETRY, _BOTH_DS = 0x08, 0x03


class Header(NamedTuple):
    """What a frame says about itself. Addresses are in lower case, with colons."""

    kind: Kind
    receiver: str | None = None
    transmitter: str | None = None
    sequence: int | None = None
    """In a Block Ack, that of the first bit."""
    fragment: int = 0
    tid: int = NO_TID
    retry: bool = False
    ack_policy: int = NO_ACK
    bitmap: int | None = None


class Heard(NamedTuple):
    """One MPDU on the air. Those of an A-MPDU share its start and its end."""

    start: int
    end: int
    mode: int
    """An index into `standard.MODES`."""
    short_gi: bool
    aggregated: bool
    length: int
    snr_db: float
    header: Header


def parse(head: bytes, length: int) -> Header:
    """Read the first octets of an MPDU of `length` octets that passed its FCS.

    >>> parse(ack("02:00:00:00:00:01"), 14)[:2]
    ('ack', '02:00:00:00:00:01')
    """
    version, family, subtype = head[0] & 3, head[0] >> 2 & 3, head[0] >> 4
    size = length - 4
    if version or family > _DATA:
        return Header("other")
    receiver = head[4:10].hex(":")
    if family == _CONTROL:
        if subtype == _ACK and length == SHORTEST_MPDU:
            return Header("ack", receiver)
        if subtype not in _CONTROL_WITH_TRANSMITTER or size < 16:
            return Header("other", receiver)
        # Here the group bit of the transmitter's address only signals a bandwidth.
        transmitter = f"{head[10] & 0xFE:02x}:{head[11:16].hex(':')}"
        if subtype == _BLOCK_ACK and size >= 20:
            return _block_ack(head, size, receiver, transmitter)
        return Header("other", receiver, transmitter)

    qos_at = 30 if head[1] & _BOTH_DS == _BOTH_DS else 24
    has_qos = family == _DATA and subtype >= 8
    if size < (qos_at + 2 if has_qos else 24):
        return Header("other", receiver)
    tid, policy = NO_TID, ACK_AT_ONCE
    if has_qos:
        # A QoS Null may carry any sequence number, so it must not disturb its TID's.
        tid = NO_TID if subtype & _NULL else head[qos_at] & 15
        policy = head[qos_at] >> 5 & 3
    elif family == _MANAGEMENT:
        tid, policy = MANAGEMENT_TID, NO_ACK if subtype == _ACTION_NO_ACK else ACK_AT_ONCE
    return Header(
        "data" if family == _DATA else "other",
        receiver,
        head[10:16].hex(":"),
        head[22] >> 4 | head[23] << 4,
        head[22] & 15,
        tid,
        bool(head[1] & _RETRY),
        NO_ACK if head[4] & 1 else policy,
    )


def _block_ack(head: bytes, size: int, receiver: str, transmitter: str) -> Header:
    control, start = struct.unpack_from("<HH", head, 16)
    variant = control >> 1 & 15
    if variant == _COMPRESSED and size == 28:
        bitmap = int.from_bytes(head[20:28], "little")
    elif variant == _BASIC and size == HEAD_OCTETS:
        # Sixteen bits a packet, one for each fragment.
        bitmap = sum((head[20 + 2 * bit] & 1) << bit for bit in range(BITMAP_BITS))
    else:
        return Header("block_ack", receiver, transmitter)
    return Header("block_ack", receiver, transmitter, start >> 4, tid=control >> 12, bitmap=bitmap)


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
    return with_fcs(bytes([_ACK << 4 | _CONTROL << 2, 0, 0, 0]) + _address(receiver))


def block_ack(receiver: str, transmitter: str, sequence: int, bitmap: int, tid: int = 0) -> bytes:
    """Return a compressed Block Ack, whose lowest bit stands for `sequence`."""
    start = bytes([_BLOCK_ACK << 4 | _CONTROL << 2, 0, 0, 0])
    body = struct.pack("<HHQ", _COMPRESSED << 1 | tid << 12, sequence << 4, bitmap)
    return with_fcs(start + _address(receiver) + _address(transmitter) + body)
