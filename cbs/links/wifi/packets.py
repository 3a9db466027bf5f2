"""A capture's packets to frames and feedback. Times count microseconds of the capture's clock."""

from collections.abc import Iterable
from dataclasses import replace

from cbs.links.base import Record
from cbs.links.wifi import mac, phy, radiotap
from cbs.links.wifi.feedback import FeedbackRules, Scope
from cbs.links.wifi.flows import MOST_IN_FLIGHT
from cbs.links.wifi.mac import Header
from cbs.links.wifi.ppdu import Ppdu, occupied_octets
from cbs.links.wifi.radiotap import Reception

RATE_HZ = 1e6
PLAIN, RADIOTAP = 105, 127
"""The link types of 802.11 frames, without a radio header and with one."""
Packet = tuple[int, int, bytes, int]
"""Its time stamp, its link type, its first octets, and its whole length."""

MALFORMED = "packet cut short or malformed"
OTHER_LINK = "packet of another interface, not 802.11"
_SHORTEST_HEAD = 10
_JITTER_US = 20_000
"""How late a host may stamp one frame against the next, as when a USB card delivers in batches."""
_EXACT_AFTER = 32
_SIFS_US = range(6, 21)
"""10 or 16 µs, with room for rounding."""
_NEVER_AGGREGATED = (phy.DSSS, phy.OFDM)
_NO_RADIO_HEADER = 0, Reception(), None, b""


class PacketDecoder:
    """Puts the subframes of an A-MPDU together again, and applies the rules of feedback.

    A stamp is taken for the end of its frame. Hosts stamp too unevenly to show whether a reply came
    in time, so a reply goes with the frame before it, whatever their stamps. That fails when a card
    misses a retry and hears its ACK, so the stamps do decide while they prove exact: for as long as
    replies are stamped SIFS after their frames, and no frame overlaps another.
    """

    def __init__(self, scope: Scope, list_frames: bool = True) -> None:
        self._rules = FeedbackRules(scope, RATE_HZ)
        self.not_understood = self._rules.not_understood
        self._list_frames = list_frames
        self._records: list[Record] = []
        self._subframes: list[Ppdu] = []
        """Of an A-MPDU that may have more to come."""
        self._ampdu_number = b""
        self._ampdu_packets: set[int] = set()
        self._previous_end = self._exact_replies = 0

    def feed(self, packets: Iterable[Packet]) -> list[Record]:
        """Take the next packets, and return each record as early as it can be known."""
        for time, link_type, octets, length in packets:
            radio = radiotap.parse(octets) if link_type == RADIOTAP else _NO_RADIO_HEADER
            if radio is None or (link_type != RADIOTAP and link_type != PLAIN):
                self.not_understood[OTHER_LINK if radio else MALFORMED] += 1
                continue
            start, (sent, fcs_kept, damaged, own), signal_dbm, ampdu_number = radio
            end = length - mac.FCS_OCTETS if fcs_kept else length
            head = octets[start : min(end, start + mac.HEAD_OCTETS)]
            if len(head) < _SHORTEST_HEAD and not damaged:
                self.not_understood[MALFORMED] += 1
                continue
            # Without a radio header, nothing tells whether the FCS was kept.
            size = end - start + mac.FCS_OCTETS if start else length
            frames = [] if damaged else [mac.parse(head, size)]
            ppdu = Ppdu(time, time, sent, frames, None, size, False, False, None, signal_dbm)
            if self._subframes and (own or not self._joins(ppdu, ampdu_number)):
                self._end_ampdu()
            if own:
                self._records += ppdu.records() if self._list_frames else []
            elif self._subframes or (
                sent.format not in _NEVER_AGGREGATED and (ampdu_number or _is_qos_data(frames))
            ):
                self._subframes.append(ppdu)
                self._ampdu_number = ampdu_number
                if not ampdu_number:
                    self._ampdu_packets.update(header.number for header in frames)
            else:
                self._hear(ppdu, (ppdu,))
        return self._take()

    def settle(self, until: int) -> list[Record]:
        """Note that every packet stamped before `until` has been fed."""
        if self._subframes and self._subframes[-1].end < until - _JITTER_US:
            self._end_ampdu()
        if not self._subframes:
            self._records += self._rules.expire(until - _JITTER_US)
        return self._take()

    def flush(self) -> list[Record]:
        """End the capture. A reply that would have come after the end is not taken for a NACK."""
        self._end_ampdu()
        return self._take()

    def _take(self) -> list[Record]:
        records, self._records = self._records, []
        return records

    def _joins(self, subframe: Ppdu, ampdu_number: bytes) -> bool:
        first = self._subframes[0]
        if ampdu_number != self._ampdu_number or abs(subframe.end - first.end) > _JITTER_US:
            return False
        if len(self._subframes) >= MOST_IN_FLIGHT or subframe.phy.format in _NEVER_AGGREGATED:
            return False
        if ampdu_number or not subframe.frames:
            return True
        # Many cards do not number A-MPDUs. Then one is a run of different packets on one link.
        ours, theirs = first.frames[0], subframe.frames[0]
        return (
            _is_qos_data(subframe.frames)
            and (theirs.transmitter, theirs.receiver) == (ours.transmitter, ours.receiver)
            and theirs.number not in self._ampdu_packets
        )

    def _end_ampdu(self) -> None:
        subframes, self._subframes = self._subframes, []
        self._ampdu_packets.clear()
        if not subframes:
            return
        ampdu = subframes[-1]
        if self._ampdu_number or len(subframes) > 1:
            # Some cards know the rate only at the last subframe, and others only at the first.
            sent = next((each.phy for each in reversed(subframes) if each.phy.rate_bps), ampdu.phy)
            frames = [header for each in subframes for header in each.frames]
            octets = sum(occupied_octets(each.octets or 0) for each in subframes)
            ampdu = replace(ampdu, phy=sent, frames=frames, octets=octets, aggregated=True)
        ampdu.may_hold_more = True
        self._hear(ampdu, subframes)

    def _hear(self, ppdu: Ppdu, subframes: Iterable[Ppdu]) -> None:
        """Take a whole transmission. Each of its `subframes` is listed as the card reported it."""
        ppdu.airtime_s = ppdu.phy.airtime_s(ppdu.octets or 0)
        ppdu.start = ppdu.end - round((ppdu.airtime_s or 0) * RATE_HZ)
        gap, self._previous_end = ppdu.start - self._previous_end, ppdu.end
        if gap < _SIFS_US.start or ppdu.airtime_s is None:
            self._exact_replies = 0
        elif gap in _SIFS_US:
            self._exact_replies += 1
        if self._list_frames:
            for subframe in subframes:
                subframe.start, subframe.aggregated = min(ppdu.start, subframe.end), ppdu.aggregated
                self._records += subframe.records()
        slack = 0 if self._exact_replies >= _EXACT_AFTER else _JITTER_US
        self._records += self._rules.hear(ppdu, slack)


def _is_qos_data(frames: list[Header]) -> bool:
    return bool(frames) and frames[0].tid >= 0 and frames[0].role in ("packet", "deferred")
