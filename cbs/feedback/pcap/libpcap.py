"""A live capture from a network interface, through the system's libpcap."""

import ctypes
import select
from ctypes import POINTER, byref, c_char_p, c_long, c_uint, c_void_p
from ctypes.util import find_library
from functools import cache

from cbs.errors import InputError
from cbs.feedback.pcap.formats import KEPT_OCTETS, require_wifi
from cbs.links.wifi.packets import RADIOTAP, Packet

_BUFFER_BYTES = 8 << 20
_MOST_AT_ONCE = 512
_ERROR_BYTES = 256
_ADVICE = {
    -5: "`iw dev` lists the wireless interfaces",
    -8: "the station needs the capability CAP_NET_RAW, or tcpdump to write to a FIFO",
    -9: "bring it up with `ip link set IFACE up`",
}
"""For libpcap's errors of no such device, no permission, and an interface that is down."""


class _Header(ctypes.Structure):
    _fields_ = (("seconds", c_long), ("microseconds", c_long), ("kept", c_uint), ("length", c_uint))


@cache
def library() -> ctypes.CDLL:
    """Load libpcap. Raises InputError if it is not installed."""
    try:
        pcap = ctypes.CDLL(find_library("pcap") or "libpcap.so.1")
    except OSError:
        raise InputError("needs libpcap; on Debian, run: apt install libpcap0.8") from None
    pcap.pcap_create.restype = c_void_p
    pcap.pcap_geterr.restype = pcap.pcap_statustostr.restype = c_char_p
    return pcap


class InterfaceInput:
    """The kernel cuts each packet short, so little of any payload reaches this process."""

    def __init__(self, name: str) -> None:
        self.dropped = 0
        self._pcap = pcap = library()
        message = ctypes.create_string_buffer(_ERROR_BYTES)
        self._handle = handle = c_void_p(pcap.pcap_create(name.encode(), message))
        if not handle:
            raise InputError(f"cannot be opened: {message.value.decode(errors='replace')}")
        try:
            pcap.pcap_set_snaplen(handle, KEPT_OCTETS)
            pcap.pcap_set_buffer_size(handle, _BUFFER_BYTES)
            pcap.pcap_set_immediate_mode(handle, 1)
            self._check(pcap.pcap_activate(handle))
            # This fails, and does no harm, if the interface has no such header to offer.
            pcap.pcap_set_datalink(handle, RADIOTAP)
            self._link_type = pcap.pcap_datalink(handle)
            require_wifi(self._link_type)
            self._check(pcap.pcap_setnonblock(handle, 1, message))
        except InputError:
            self.close()
            raise
        self._poll = select.poll()
        self._poll.register(pcap.pcap_get_selectable_fd(handle), select.POLLIN)

    def _check(self, status: int) -> int:
        if status < 0:
            text = self._pcap.pcap_geterr(self._handle) or self._pcap.pcap_statustostr(status)
            advice = f"; {_ADVICE[status]}" if status in _ADVICE else ""
            raise InputError(f"cannot be captured from: {text.decode(errors='replace')}{advice}")
        return status

    def read(self, timeout_s: float | None) -> list[Packet]:
        self._poll.poll(timeout_s and 1000 * timeout_s)
        packets: list[Packet] = []
        found, data = POINTER(_Header)(), c_void_p()
        arguments = self._handle, byref(found), byref(data)
        while len(packets) < _MOST_AT_ONCE and self._check(self._pcap.pcap_next_ex(*arguments)):
            header = found.contents
            time_us = header.seconds * 1_000_000 + header.microseconds
            octets = ctypes.string_at(data, header.kept)
            packets.append((time_us, self._link_type, octets, header.length))
        # Received, dropped by the kernel, and dropped by the interface.
        counts = (c_uint * 3)()
        self._check(self._pcap.pcap_stats(self._handle, counts))
        self.dropped = counts[1]
        return packets

    def close(self) -> None:
        self._pcap.pcap_close(self._handle)
