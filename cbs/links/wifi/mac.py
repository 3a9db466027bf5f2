"""MAC frames: their numbers, and building the few that an emulated station sends."""

import struct
import zlib

FCS_OCTETS = 4
SHORTEST_MPDU = 14
HEAD_OCTETS = 148
"""The most of a frame that is ever read: a Block Ack up to the end of the longest bitmap."""
LONGEST_CONTROL_OCTETS = 56
"""A Block Ack of 256 bits. An unread transmission that is no larger is taken to hold no packet."""
DELIMITER_OCTETS = 4
MOST_OCTETS = 0xFFFF
"""Of an A-MPDU that is decoded from samples."""
MOST_FRAMES = MOST_OCTETS // (DELIMITER_OCTETS + SHORTEST_MPDU) + 1
SEQUENCE_NUMBERS = 4096
NO_TID = -1
"""Frames without QoS are numbered apart from each TID's."""

# The Ack Policy of QoS data. A frame that has none is of the first sort, if it is unicast.
ACK_AT_ONCE, NO_ACK, NO_EXPLICIT_ACK, ACK_ON_REQUEST = range(4)

MANAGEMENT, CONTROL, DATA = range(3)
BLOCK_ACK, RTS, CTS, ACK = 9, 11, 12, 13
"""Subtypes of control frames."""
BASIC, COMPRESSED, MULTI_TID, MULTI_STATION = 0, 2, 3, 11
"""Variants of the Block Ack."""
BITMAP_OCTETS = (8, 16, 32, 4, 64, 128, 0, 0)
"""By the upper three bits of a Block Ack's Fragment Number (802.11ax and be, 9.3.1.8)."""
RETRY = 0x08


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
    start = struct.pack("<BBH", 0x80 | DATA << 2, from_ds | RETRY * retry, duration_us)
    addresses = _address(receiver) + 2 * _address(transmitter)
    numbers = struct.pack("<HH", sequence % SEQUENCE_NUMBERS << 4, tid | ack_policy << 5)
    return with_fcs(start + addresses + numbers + payload)


def ack(receiver: str) -> bytes:
    return _control(ACK, _address(receiver))


def block_ack(
    receiver: str, transmitter: str, sequence: int, bitmap: int, tid: int = 0, bits: int = 64
) -> bytes:
    """Return a compressed Block Ack, whose lowest bit stands for `sequence`."""
    code = BITMAP_OCTETS.index(bits // 8)
    body = struct.pack("<HH", COMPRESSED << 1 | tid << 12, sequence << 4 | code << 1)
    body += bitmap.to_bytes(bits // 8, "little")
    return _control(BLOCK_ACK, _address(receiver) + _address(transmitter) + body)


def _control(subtype: int, body: bytes) -> bytes:
    return with_fcs(bytes([subtype << 4 | CONTROL << 2, 0, 0, 0]) + body)
