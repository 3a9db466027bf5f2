"""The radiotap header, in which a monitor-mode card says how a frame was sent (radiotap.org)."""

from typing import Annotated

from cbs.links.wifi import phy
from cbs.links.wifi.headers import word
from cbs.links.wifi.phy import Phy
from cbs.links.wifi.ppdu import UNKNOWN
from cbs.structs import Array, Octets, Struct, compilable

# The alignment and size of each field, by its bit, as far as the last one that is read. Those that
# follow it, known or not, cannot move the ones before.
_FIELDS = (
    *((8, 8), (1, 1), (1, 1), (2, 4), (2, 2), (1, 1), (1, 1), (2, 2)),
    *((2, 2), (2, 2), (1, 1), (1, 1), (1, 1), (1, 1), (2, 2), (2, 2)),
    *((1, 1), (1, 1), (4, 8), (1, 3), (4, 8), (2, 12), (8, 12), (2, 12)),
)
_FLAGS, _RATE, _CHANNEL, _SIGNAL, _TX_FLAGS = 1, 2, 3, 5, 15
_MCS, _AMPDU, _VHT, _HE, _NO_PSDU = 19, 20, 21, 23, 26
_SHORT_PREAMBLE, _FCS_KEPT, _BAD_FCS = 0x02, 0x10, 0x40
_HALF_RATE, _QUARTER_RATE = 0x40, 0x80
"""In the upper octet of the channel's flags."""
_DSSS_RATES_MBPS = (1.0, 2.0, 5.5, 11.0)
_VHT_DOUBLINGS = (0, 1, 0, 0, 2, *[1] * 2, *[0] * 4, 3, *[2] * 2, *[1] * 4, *[0] * 8)
"""Of 20 MHz, by the field's code, most of which stand for a part of a wider channel."""
_HE_TONES = (*phy.HE_TONES, 24, 48, 102, *phy.HE_TONES)
"""By the field's code: a whole channel, or a resource unit."""


class Radiotap(Struct):
    """What the latest header says."""

    length: int
    phy: Phy
    signal_dbm: int
    ampdu: int
    """Tells one A-MPDU from the next; 0 outside one."""
    fcs_kept: bool
    damaged: bool
    only_preamble: bool
    """The card heard a transmission, and has no frame of it to give."""
    own: bool
    """The capturing host sent it, and so reports it after its reply."""
    _present: int
    _first: int
    _end: int
    _places: Annotated[Array[int], len(_FIELDS)]
    """Where each field starts, or 0. These four seldom change from one header to the next."""

    def omit(self) -> None:
        """Note a packet that has no such header."""
        self.reset()
        self.phy, self.signal_dbm = phy.without_rate(phy.UNKNOWN_FORMAT), UNKNOWN

    def read(self, packet: Octets) -> bool:
        """Return whether the packet starts with a radiotap header."""
        if len(packet) < 8 or packet[0] or not 8 <= word(packet, 2) <= len(packet):
            return False
        self.length, present, first = word(packet, 2), _double_word(packet, 4), 8
        while packet[first - 1] & 0x80 and first + 4 <= self.length:
            first += 4
        if present != self._present or first != self._first:
            self._lay_out(present, first)
        if self._end > self.length:
            return False
        at = self._places
        flags = packet[at[_FLAGS]] if at[_FLAGS] else 0
        self.phy = self._phy(packet, flags)
        self.signal_dbm = (packet[at[_SIGNAL]] ^ 128) - 128 if at[_SIGNAL] else UNKNOWN
        self.ampdu = _double_word(packet, at[_AMPDU]) + 1 if at[_AMPDU] else 0
        self.fcs_kept, self.damaged = flags & _FCS_KEPT != 0, flags & _BAD_FCS != 0
        self.own, self.only_preamble = at[_TX_FLAGS] != 0, present >> _NO_PSDU & 1 == 1
        return True

    def _lay_out(self, present: int, first: int) -> None:
        at = first
        for bit in range(len(_FIELDS)):
            self._places[bit] = 0
            if present >> bit & 1:
                alignment, size = _FIELDS[bit]
                self._places[bit] = at + -at % alignment
                at = self._places[bit] + size
        self._present, self._first, self._end = present, first, at

    def _phy(self, packet: Octets, flags: int) -> Phy:
        at = self._places
        if at[_HE]:
            return _he(packet[at[_HE] :])
        if at[_VHT]:
            return _vht(packet[at[_VHT] :])
        if at[_MCS]:
            return _ht(packet[at[_MCS] :])
        if not at[_RATE] or not 0 < packet[at[_RATE]] < 128:
            return phy.without_rate(phy.UNKNOWN_FORMAT)
        rate_mbps, channel = packet[at[_RATE]] / 2, packet[at[_CHANNEL] + 3] if at[_CHANNEL] else 0
        if channel & (_HALF_RATE | _QUARTER_RATE):
            slowdown = 2 if channel & _HALF_RATE else 4
            return phy.slowed(phy.ofdm(rate_mbps * slowdown), slowdown)
        if rate_mbps in _DSSS_RATES_MBPS:
            return phy.dsss(rate_mbps, flags & _SHORT_PREAMBLE != 0)
        return phy.ofdm(rate_mbps)


@compilable
def _double_word(octets: Octets, at: int) -> int:
    return word(octets, at) | word(octets, at + 2) << 16


@compilable
def _ht(field: Octets) -> Phy:
    known, flags, mcs = field[0], field[1], field[2]
    if not known & 0x02:
        return phy.without_rate(phy.HT)
    doublings = 1 if known & 0x01 and flags & 3 == 1 else 0
    return phy.ht(mcs, doublings, known & flags & 0x04 != 0, flags >> 5 & 3 if known & 0x20 else 0)


@compilable
def _vht(field: Octets) -> Phy:
    flags, width = field[0] & field[2], field[3] & 31
    if width < len(_VHT_DOUBLINGS):
        # Of four users, the one whose frame this is has some streams.
        for at in range(4, 8):
            mcs, streams = field[at] >> 4, field[at] & 15
            if streams:
                short_gi, stbc = flags & 0x04 != 0, flags & 0x01 != 0
                return phy.vht(mcs, streams, _VHT_DOUBLINGS[width], short_gi, stbc)
    return phy.without_rate(phy.VHT)


@compilable
def _he(field: Octets) -> Phy:
    known, coding, sizes, streams = word(field, 0), word(field, 4), word(field, 8), word(field, 10)
    mcs_and_width, guard = 0x4020, sizes >> 4 & 3
    if known & mcs_and_width != mcs_and_width or sizes & 15 >= len(_HE_TONES) or guard == 3:
        return phy.without_rate(phy.HE)
    dcm, stbc = coding >> 12 & 1, coding >> 15
    training_s = 1.6e-6 * (1 << (sizes >> 6 & 3 or 2))
    tones, guard_s = _HE_TONES[sizes & 15] >> dcm, 0.8e-6 * (1 << guard)
    return phy.he(coding >> 8 & 15, (streams & 15) >> stbc, tones, guard_s, training_s, stbc == 1)
