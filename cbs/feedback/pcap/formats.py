"""The pcap and pcapng formats, parsed as their bytes arrive. This does no I/O.

The libraries that read them either block on a pipe in the middle of a record, or are too slow.
"""

import struct
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from cbs.errors import InputError
from cbs.links.wifi.packets import LATEST_US, PLAIN, RADIOTAP, Packet

KEPT_OCTETS = 512
"""Of each packet: enough for the radio's header and the frame's."""
_LONGEST_PACKET = 262_144
"""libpcap's own limit."""
_LONGEST_BLOCK = 16 << 20
_MOST_INTERFACES = 1024
_PCAP = {
    struct.pack(f"{order}I", magic): (order, per_microsecond)
    for order in "<>"
    for magic, per_microsecond in ((0xA1B2C3D4, 1), (0xA1B23C4D, 1000))
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_MAGIC_WORDS = frozenset(int.from_bytes(magic) for magic in (*_PCAP, _SECTION))
"""In either byte order."""
_SECTION_ORDERS = {struct.pack(f"{order}I", 0x1A2B3C4D): order for order in "<>"}
_INTERFACE, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 3, 6
_RESOLUTION, _OFFSET = 9, 14
_LINK_NAMES = {
    0: "loopback",
    1: "Ethernet",
    12: "raw IP",
    101: "raw IP",
    113: "Linux cooked",
    119: "Prism",
    163: "AVS",
    192: "PPI",
    276: "Linux cooked",
}


def is_capture(head: bytes) -> bool:
    """Return whether a file that begins so is a packet capture."""
    return head[:4] in _PCAP or head[:4] == _SECTION


def require_wifi(*link_types: int) -> None:
    """Raise InputError unless one of these link types is 802.11."""
    if link_types and not {PLAIN, RADIOTAP}.intersection(link_types):
        name = _LINK_NAMES.get(link_types[0], "unknown")
        raise InputError(
            f"holds {name} packets (link type {link_types[0]}); expected 802.11 frames, with their "
            "ACKs. Put the card in monitor mode (iw dev IFACE set type monitor), and capture with "
            "tcpdump -i IFACE -y IEEE802_11_RADIO"
        )


@cache
def _words(order: str, count: int) -> Callable[[bytes, int], tuple[int, ...]]:
    return struct.Struct(f"{order}{count}I").unpack_from


class _Interface(NamedTuple):
    link_type: int
    ticks_per_second: int
    offset_us: int


class CaptureParser:
    """Takes a capture in pieces of any size. Its errors go on from the name of the file."""

    def __init__(self) -> None:
        self._held = b""
        self._offset = 0
        """Of the held bytes, in the stream."""
        self._order = "<"
        self._pcapng: bool | None = None
        """None where a file's header is due."""
        self._interfaces: list[_Interface] = []
        self._time_us = 0
        self._error: InputError | None = None

    def feed(self, data: bytes) -> list[Packet]:
        """Return the packets that are now whole. Raises InputError once none precede a fault."""
        packets: list[Packet] = []
        data, at = self._held + data, 0
        try:
            while not self._error and (after := self._step(data, at, packets)) is not None:
                at = after
        except InputError as error:
            self._error = error
        if self._error and not packets:
            raise self._error
        self._held, self._offset = data[at:], self._offset + at
        return packets

    def finish(self) -> int:
        """End the capture, and return how many bytes of a last record were left over."""
        if self._error:
            raise self._error
        if not self._offset:
            raise InputError(f"ends after {len(self._held)} bytes; expected a capture's header")
        require_wifi(*(interface.link_type for interface in self._interfaces))
        return len(self._held)

    def _step(self, data: bytes, at: int, packets: list[Packet]) -> int | None:
        """Read on from `at`. Returns how far, or None if more bytes are needed."""
        magic = data[at : at + 4]
        if len(data) - at < 12:
            return None
        # Captures may follow each other, as when their writer is started again.
        if magic in _PCAP:
            return self._pcap_header(data, at)
        if magic == _SECTION:
            if data[at + 8 : at + 12] not in _SECTION_ORDERS:
                raise self._damaged(at, "a section has no byte order")
            self._order, self._pcapng = _SECTION_ORDERS[data[at + 8 : at + 12]], True
            self._interfaces = []
        if self._pcapng is None:
            raise InputError(
                f"begins with {magic.hex(' ')}; expected a pcap or pcapng capture. Convert it with "
                "editcap -F pcapng, or run airodump-ng without --ivs"
            )
        after = (self._blocks if self._pcapng else self._records)(data, at, packets)
        return after if after > at else None

    def _damaged(self, at: int, fault: str) -> InputError:
        return InputError(f"is damaged at byte {self._offset + at:,}: {fault}")

    def _pcap_header(self, data: bytes, at: int) -> int | None:
        if len(data) - at < 24:
            return None
        self._order, per_microsecond = _PCAP[data[at : at + 4]]
        # The upper half of this word is about checksums.
        link_type = struct.unpack_from(f"{self._order}I", data, at + 20)[0] & 0xFFFF
        require_wifi(link_type)
        self._pcapng, self._interfaces = False, [_Interface(link_type, 10**6 * per_microsecond, 0)]
        return at + 24

    def _records(self, data: bytes, at: int, packets: list[Packet]) -> int:
        unpack, size = _words(self._order, 4), len(data)
        link_type, ticks_per_second, _ = self._interfaces[0]
        per_microsecond = ticks_per_second // 10**6
        while at + 16 <= size:
            seconds, fraction, kept, length = unpack(data, at)
            if not 0 < kept <= _LONGEST_PACKET:
                if is_capture(data[at : at + 4]):
                    break
                if kept:
                    raise self._damaged(at, f"a packet claims {kept:,} bytes")
            first, end = at + 16, at + 16 + kept
            if end > size:
                break
            octets = data[first : end if kept < KEPT_OCTETS else first + KEPT_OCTETS]
            time_us = seconds * 1_000_000 + fraction // per_microsecond
            packets.append((time_us, link_type, octets, length if length > kept else kept))
            at = end
        return at

    def _blocks(self, data: bytes, at: int, packets: list[Packet]) -> int:
        words, start, held = _words(self._order, 2), at, len(data)
        packet_head = _words(self._order, 5)
        latest_index = -1
        while at + 12 <= held:
            kind, size = words(data, at)
            if kind in _MAGIC_WORDS and at != start:
                break
            if size < 12 or size % 4 or size > _LONGEST_BLOCK:
                raise self._damaged(at, f"a block claims {size:,} bytes")
            if (end := at + size) > held:
                break
            if words(data, end - 8)[1] != size:
                raise self._damaged(at, "a block's two lengths differ")
            if kind == _ENHANCED_PACKET and size >= 32:
                index, high, low, kept, length = packet_head(data, at + 8)
                if index != latest_index:
                    link_type, ticks_per_second, offset_us = self._interface(index, at)
                    latest_index = index
                if kept > size - 32:
                    raise self._damaged(at, f"a packet claims {kept:,} bytes")
                time_us = (high << 32 | low) * 1_000_000 // ticks_per_second + offset_us
                self._time_us = time_us if -LATEST_US < time_us < LATEST_US else LATEST_US
                octets = data[at + 28 : at + 28 + (kept if kept < KEPT_OCTETS else KEPT_OCTETS)]
                packets.append(
                    (self._time_us, link_type, octets, length if length > kept else kept)
                )
            elif kind == _SIMPLE_PACKET and size >= 16:
                # It has no time of its own.
                length = words(data, at + 4)[1]
                octets = data[at + 12 : at + 12 + min(length, size - 16, KEPT_OCTETS)]
                packets.append((self._time_us, self._interface(0, at).link_type, octets, length))
            elif kind == _INTERFACE:
                self._add_interface(data[at + 8 : end - 4], at)
            at = end
        return at

    def _interface(self, index: int, at: int) -> _Interface:
        if index >= len(self._interfaces):
            raise self._damaged(at, f"a packet names interface {index}, which is not described")
        interface = self._interfaces[index]
        if interface.link_type != RADIOTAP:
            require_wifi(*(each.link_type for each in self._interfaces))
        return interface

    def _add_interface(self, body: bytes, at: int) -> None:
        if len(body) < 8 or len(self._interfaces) >= _MOST_INTERFACES:
            raise self._damaged(at, "an interface is cut short, or is one too many")
        ticks_per_second, offset_s, option = 10**6, 0, 8
        while option + 4 <= len(body):
            code, size = struct.unpack_from(f"{self._order}HH", body, option)
            value = body[option + 4 : option + 4 + size]
            if code == _RESOLUTION and value:
                ticks_per_second = (2 if value[0] & 128 else 10) ** (value[0] & 127)
            elif code == _OFFSET and len(value) == 8:
                (offset_s,) = struct.unpack(f"{self._order}q", value)
            option += 4 + size + -size % 4
        (link_type,) = struct.unpack_from(f"{self._order}H", body)
        self._interfaces.append(_Interface(link_type, ticks_per_second, offset_s * 10**6))
