"""A capture's packets to frames and feedback. Times count microseconds of the capture's clock."""

from array import array
from collections.abc import Iterator, Sequence
from typing import Annotated

from cbs.links.wifi import headers, mac, phy
from cbs.links.wifi.feedback import FeedbackRules, Scope
from cbs.links.wifi.flows import MOST_IN_FLIGHT
from cbs.links.wifi.headers import Header, link_of
from cbs.links.wifi.ppdu import Mpdu, Mpdus, Ppdu, occupied_octets
from cbs.links.wifi.radiotap import Radiotap
from cbs.links.wifi.report import MALFORMED, OTHER_LINK, Report
from cbs.structs import Array, Entry, Octets, Struct, compilable

RATE_HZ = 1e6
PLAIN, RADIOTAP = 105, 127
"""The link types of 802.11 frames, without a radio header and with one."""
LATEST_US = 1 << 61
"""No stamp is further from 1970, so that sums of times fit in 64 bits."""
Packet = tuple[int, int, bytes, int]
"""Its time stamp, its link type, its first octets, and its whole length."""

_SHORTEST_HEAD, _LONGEST_HEADER = 10, 32
_JITTER_US = 20_000
"""How late a host may stamp one frame against the next, as when a USB card delivers in batches."""
_EXACT_AFTER = 32
_LEAST_SIFS_US, _MOST_SIFS_US = 6, 20
"""10 or 16 µs, with room for rounding."""


class _Capture(Struct):
    """Puts the subframes of an A-MPDU together again, and applies the rules of feedback.

    A stamp is taken for the end of its frame. Hosts stamp too unevenly to show whether a reply came
    in time, so a reply goes with the frame before it, whatever their stamps. That fails when a card
    misses a retry and hears its ACK, so the stamps do decide while they prove exact: for as long as
    replies are stamped SIFS after their frames, and no frame overlaps another.
    """

    rules: FeedbackRules
    _radio: Radiotap
    _count: int
    _subframes: Annotated[Array[Ppdu], MOST_IN_FLIGHT]
    """Of a transmission that may have more to come, each as the card reported it."""
    _frames: int
    _mpdus: Mpdus
    """Of those that were not damaged."""
    _whole: Ppdu
    _ampdu: int
    _previous_end: int
    _exact_replies: int
    _at: int

    def take_packets(
        self,
        first: int,
        times: Array[int],
        link_types: Array[int],
        kept: Array[int],
        lengths: Array[int],
        octets: Octets,
        settled: int,
    ) -> int:
        """Take packets from the `first` on until the report is full, and return how far that is.

        `octets` holds what was `kept` of each, end to end.
        """
        if not first:
            self._at = 0
        for index in range(first, len(times)):
            if self.rules.verdicts.report.is_full():
                return index
            start, self._at = self._at, self._at + kept[index]
            self._take(times[index], link_types[index], octets[start : self._at], lengths[index])
        self._settle(settled - _JITTER_US)
        return len(times)

    def _settle(self, until: int) -> None:
        if self._count and self._subframes[self._count - 1].end < until:
            self.end_transmission()
        if not self._count:
            self.rules.expire(until)

    def _take(self, time: int, link_type: int, octets: Octets, length: int) -> None:
        radio, report = self._radio, self.rules.verdicts.report
        if link_type == PLAIN:
            radio.omit()
        elif link_type != RADIOTAP or not radio.read(octets):
            report.add_unread(MALFORMED if link_type == RADIOTAP else OTHER_LINK)
            return
        start, end = radio.length, max(0, length - mac.FCS_OCTETS) if radio.fcs_kept else length
        head = octets[start : min(end, start + mac.HEAD_OCTETS)]
        if len(head) < _SHORTEST_HEAD and not radio.damaged:
            report.add_unread(radio.phy.format if radio.only_preamble else MALFORMED)
            return
        # Without a radio header, nothing tells whether the FCS was kept.
        size = end - start + mac.FCS_OCTETS if start else length
        header = _DAMAGED if radio.damaged else headers.parse(head, size)
        cut = len(head) < min(size - mac.FCS_OCTETS, _LONGEST_HEADER)
        if cut and not radio.damaged and _tells_nothing(header):
            # The capture's snap length is too short. The frame is still listed.
            report.add_unread(MALFORMED)
        if self._count and not self._joins(time, header):
            self.end_transmission()
        subframe, mpdu = self._subframes[self._count], self._mpdus[self._frames]
        subframe.begin(time, time, radio.phy, size)
        subframe.level_db = radio.signal_dbm
        if not radio.damaged:
            subframe.count(header)
            mpdu.keep(header, head)
        if radio.own:
            self._list(subframe, mpdu)
            return
        self._count, self._frames = self._count + 1, self._frames + subframe.frames
        if self._count == 1:
            self._ampdu = radio.ampdu
            if not (_may_aggregate(radio.phy.format) and (radio.ampdu or _is_qos_data(header))):
                self._hear(subframe)

    def _joins(self, time: int, header: Header) -> bool:
        """Return whether the latest packet is one more subframe."""
        radio = self._radio
        if radio.own or radio.ampdu != self._ampdu or not _may_aggregate(radio.phy.format):
            return False
        if self._count >= MOST_IN_FLIGHT or abs(time - self._subframes[0].end) > _JITTER_US:
            return False
        if radio.ampdu or radio.damaged:
            return True
        # Many cards do not number A-MPDUs. Then one is a run of different packets on one link.
        if not _is_qos_data(header) or link_of(header) != link_of(self._mpdus[0].header):
            return False
        for index in range(self._frames):
            other = self._mpdus[index].header
            if other.sequence == header.sequence and other.fragment == header.fragment:
                return False
        return True

    def end_transmission(self) -> None:
        if not self._count:
            return
        self._whole = self._subframes[self._count - 1]
        whole = self._whole
        whole.may_hold_more = True
        if self._ampdu or self._count > 1:
            whole.aggregated, whole.frames, whole.octets, whole.read_octets = (
                True,
                self._frames,
                0,
                0,
            )
            for index in range(self._count):
                subframe = self._subframes[index]
                whole.octets += occupied_octets(subframe.octets)
                whole.read_octets += subframe.read_octets
                # Some cards know the rate only at the last subframe, and others only at the first.
                if subframe.phy.rate_bps:
                    whole.phy = subframe.phy
        self._hear(whole)

    def _hear(self, ppdu: Ppdu) -> None:
        """Take the whole transmission that the subframes make."""
        ppdu.start_from_size(RATE_HZ)
        gap, self._previous_end = ppdu.start - self._previous_end, ppdu.end
        if gap < _LEAST_SIFS_US or not ppdu.airtime_s:
            self._exact_replies = 0
        elif gap <= _MOST_SIFS_US:
            self._exact_replies += 1
        listed = 0
        for index in range(self._count):
            subframe = self._subframes[index]
            subframe.start, subframe.aggregated = min(ppdu.start, subframe.end), ppdu.aggregated
            self._list(subframe, self._mpdus[listed])
            listed += subframe.frames
        self.rules.hear(ppdu, self._mpdus, 0 if self._exact_replies >= _EXACT_AFTER else _JITTER_US)
        self._count = self._frames = 0

    def _list(self, subframe: Ppdu, mpdu: Mpdu) -> None:
        if subframe.frames:
            self.rules.verdicts.report.add_frame(subframe, mpdu)


_DAMAGED = Header(
    headers.OTHER_KIND, headers.NO_ROLE, 0, 0, 0, headers.NO_SEQUENCE, 0, mac.NO_TID, False
)


@compilable
def _may_aggregate(format: int) -> bool:
    return format != phy.DSSS and format != phy.OFDM


@compilable
def _tells_nothing(header: Header) -> bool:
    return header.role == headers.NO_ROLE and not header.transmitter


@compilable
def _is_qos_data(header: Header) -> bool:
    return header.tid >= 0 and (header.role == headers.PACKET or header.role == headers.DEFERRED)


TAKE_PACKETS = Entry(_Capture.take_packets, worth_compiling=2000)


class PacketDecoder:
    """Each method gives the report, from which the records are to be taken before the next call."""

    def __init__(self, scope: Scope, form: int) -> None:
        self._capture = _Capture.allocate()
        self._capture.rules.set_up(scope, RATE_HZ, form)
        self.report = self._capture.rules.verdicts.report

    def feed(self, packets: Sequence[Packet], settled: int = -LATEST_US) -> Iterator[Report]:
        """Take the next packets, and report each record as early as it can be known.

        With these, every packet that is stamped before `settled` has been fed.
        """
        TAKE_PACKETS.expect(len(packets))
        times, link_types, octets, lengths = zip(*packets, strict=True) if packets else [()] * 4
        kept, joined, done = array("q", map(len, octets)), b"".join(octets), 0
        columns = array("q", times), array("q", link_types), kept, array("q", lengths)
        while True:
            done = TAKE_PACKETS(self._capture, done, *columns, joined, settled)
            yield self.report
            if done == len(packets):
                return

    def flush(self) -> Report:
        """End the capture. A reply that would have come after the end is not taken for a NACK."""
        self._capture.end_transmission()
        return self.report
