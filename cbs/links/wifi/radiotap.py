"""The radiotap header, in which a monitor-mode card says how a frame was sent (radiotap.org)."""

import struct
from functools import lru_cache
from typing import NamedTuple

from cbs.links.wifi import phy
from cbs.links.wifi.phy import Phy

# The alignment and size of each field, by its bit, as far as the last one that is read. Those that
# follow it, known or not, cannot move the ones before.
_FIELDS = (
    *((8, 8), (1, 1), (1, 1), (2, 4), (2, 2), (1, 1), (1, 1), (2, 2)),
    *((2, 2), (2, 2), (1, 1), (1, 1), (1, 1), (1, 1), (2, 2), (2, 2)),
    *((1, 1), (1, 1), (4, 8), (1, 3), (4, 8), (2, 12), (8, 12), (2, 12)),
)
_READ = (1, 2, 3, 5, 15, 19, 20, 21, 23)
"""Flags, rate, channel, signal, TX flags, MCS, A-MPDU status, VHT and HE."""
_SHORT_PREAMBLE, _FCS_KEPT, _BAD_FCS = 0x02, 0x10, 0x40
_HALF_RATE, _QUARTER_RATE = 0x40, 0x80
"""In the upper octet of the channel's flags."""
_DSSS_RATES_MBPS = (1, 2, 5.5, 11)
_VHT_WIDTHS_MHZ = (20, 40, 20, 20, 80, *[40] * 2, *[20] * 4, 160, *[80] * 2, *[40] * 4, *[20] * 8)
"""By the field's code, most of which stand for a part of a wider channel."""
_HE_TONES = (*phy.HE_TONES.values(), 24, 48, 102, *phy.HE_TONES.values())
"""By the field's code: a whole channel, or a resource unit."""
_start = struct.Struct("<HHI").unpack_from


class Reception(NamedTuple):
    """What holds for many frames in a row."""

    phy: Phy = phy.UNKNOWN
    fcs_kept: bool = False
    damaged: bool = False
    own: bool = False
    """The capturing host sent it, and so reports it after its reply."""


def parse(packet: bytes) -> tuple[int, Reception, int | None, bytes] | None:
    """Return the header's length, what it says, the signal in dBm, and the A-MPDU's number.

    That number is empty outside an A-MPDU. Returns None if this is no radiotap header.
    """
    if len(packet) < 8:
        return None
    version, length, present = _start(packet)
    if version & 0xFF or not 8 <= length <= len(packet):
        return None
    first = 8
    while packet[first - 1] & 0x80 and first + 4 <= length:
        first += 4
    layout = _layout(present, first)
    if layout.size > length:
        return None
    flags, rate, channel, signal, sent, mcs, ampdu, vht, he = layout.unpack_from(packet)
    signal_dbm = (signal[0] ^ 128) - 128 if signal else None
    return length, _reception(flags, rate, channel, sent, mcs, vht, he), signal_dbm, ampdu[:4]


@lru_cache(maxsize=256)
def _layout(present: int, at: int) -> struct.Struct:
    """Return what unpacks the fields that are read, each as bytes; an absent one is empty."""
    codes = [f"<{at}x"]
    for bit, (alignment, size) in enumerate(_FIELDS):
        padding, size = (-at % alignment, size) if present >> bit & 1 else (0, 0)
        codes.append(f"{padding}x{size}{'s' if bit in _READ else 'x'}")
        at += padding + size
    return struct.Struct("".join(codes))


@lru_cache(maxsize=1024)
def _reception(
    flags: bytes, rate: bytes, channel: bytes, sent: bytes, mcs: bytes, vht: bytes, he: bytes
) -> Reception:
    flag_bits = flags[0] if flags else 0
    if he or vht or mcs:
        how = _he(he) if he else _vht(vht) if vht else _ht(mcs)
    elif not rate or not 0 < rate[0] < 128:
        how = phy.UNKNOWN
    elif channel and channel[3] & (_HALF_RATE | _QUARTER_RATE):
        slowdown = 2 if channel[3] & _HALF_RATE else 4
        how = phy.ofdm(rate[0] / 2 * slowdown).slowed(slowdown)
    elif rate[0] / 2 in _DSSS_RATES_MBPS:
        how = phy.dsss(rate[0] / 2, bool(flag_bits & _SHORT_PREAMBLE))
    else:
        how = phy.ofdm(rate[0] / 2)
    return Reception(how, bool(flag_bits & _FCS_KEPT), bool(flag_bits & _BAD_FCS), bool(sent))


def _ht(field: bytes) -> Phy:
    known, flags, mcs = field
    if not known & 0x02:
        return Phy(phy.HT)
    width_mhz = 40 if known & 0x01 and flags & 3 == 1 else 20
    return phy.ht(mcs, width_mhz, bool(known & flags & 0x04), flags >> 5 & 3 if known & 0x20 else 0)


def _vht(field: bytes) -> Phy:
    known, flags, width = field[0], field[2], field[3] & 31
    # Of four users, the one whose frame this is has some streams.
    user = next((user for user in field[4:8] if user & 15), 0)
    if width >= len(_VHT_WIDTHS_MHZ):
        return Phy(phy.VHT)
    short_gi, stbc = bool(known & flags & 0x04), bool(known & flags & 0x01)
    return phy.vht(user >> 4, user & 15, _VHT_WIDTHS_MHZ[width], short_gi, stbc)


def _he(field: bytes) -> Phy:
    known, _, coding, _, sizes, streams = struct.unpack("<6H", field)
    mcs_and_width, guard = 0x4020, sizes >> 4 & 3
    if known & mcs_and_width != mcs_and_width or sizes & 15 >= len(_HE_TONES) or guard == 3:
        return Phy(phy.HE)
    dcm, stbc = coding >> 12 & 1, bool(coding >> 15)
    training_s = 1.6e-6 * 2 ** (sizes >> 6 & 3 or 2)
    tones, guard_s = _HE_TONES[sizes & 15] >> dcm, 0.8e-6 * 2**guard
    return phy.he(coding >> 8 & 15, (streams & 15) >> stbc, tones, guard_s, training_s, stbc)
