"""What a Block Ack's bitmap says of the packets before it, whether or not they were read."""

from typing import Annotated

from cbs.links.wifi.flows import DELIVERED, LOST, MOST_IN_FLIGHT, OPEN, Flow
from cbs.links.wifi.headers import NO_SEQUENCE, Bitmap, received
from cbs.links.wifi.mac import SEQUENCE_NUMBERS, SHORTEST_MPDU
from cbs.links.wifi.ppdu import UNKNOWN, Ppdu
from cbs.links.wifi.report import ACK, BY_BLOCK_ACK, NACK, NOT_HEARD, UNHEARD, Sent, Verdict
from cbs.links.wifi.senders import Senders
from cbs.links.wifi.verdicts import Verdicts, unread_share
from cbs.structs import Array, Octets, Struct, WritableOctets, compilable

# The standing of a bit. Its packet was read and waits for a verdict; or the bit tells nothing new.
_READ, _STALE = range(2)
# Otherwise it is newly set; or it is clear below a set one, for the first time or again; or it lies
# above all that are set.
_FRESH, _NEW_HOLE, _OLD_HOLE, _BEYOND = range(2, 6)


class BitmapRules(Struct):
    """A newly set bit is a delivery. A clear one is a loss if its packet was on the air.

    We know that it was if we read its header; or if a later bit is set, and the Block Ack answers a
    transmission that we could not read in full. Other losses show only in that transmission's size.

    Each bitmap goes first to `weigh`, and then to `judge`. With `answered`, `data` is the
    transmission just before it.
    """

    rate_hz: float
    _standings: Annotated[WritableOctets, MOST_IN_FLIGHT]
    _counts: Annotated[Array[int], _BEYOND + 1]
    """How many bits have each standing."""
    _due: Annotated[Array[int], _BEYOND + 1]
    """How many of those get a verdict, from the lowest on."""
    _repeats: int
    _sent: Sent
    """Each unread packet's share of the data."""

    def weigh(
        self, flow: Flow, head: Octets, bitmap: Bitmap, answered: bool, data: Ppdu, senders: Senders
    ) -> None:
        """Work out which unread packets were on the air. This may lengthen `data`."""
        flow.move_to(bitmap.first)
        room, counts, due = _room(data) if answered else 0, self._counts, self._due
        holds_unread = room != 0 and _continues(flow, bitmap)
        self._classify(flow, head, bitmap, first_heard=not holds_unread)
        due[_FRESH], self._repeats, self._sent = counts[_FRESH], 0, NOT_HEARD
        if holds_unread:
            self._count_losses(flow, bitmap, data, senders)
            packets = due[_FRESH] + due[_NEW_HOLE] + due[_OLD_HOLE] + due[_BEYOND]
            if packets:
                room = self._make_room(data, room, packets)
                self._sent = unread_share(data, room, packets, repeat=False)
            elif not data.frames:
                # A transmission that is answered and sets no bit held only what had been delivered.
                self._repeats = senders.habits(flow.link).packets_in(data)
                self._sent = unread_share(data, data.octets, self._repeats, repeat=True)
        elif answered and not data.frames:
            # The first bitmap that we hear also holds what was sent long before this transmission.
            due[_NEW_HOLE], due[_OLD_HOLE] = counts[_NEW_HOLE], counts[_OLD_HOLE]
            holes = due[_NEW_HOLE] + due[_OLD_HOLE]
            senders.answered(flow.link, data, max(1, due[_FRESH] + holes), holes > 0, sized=False)
        elif answered:
            senders.answered(flow.link, data, data.frames)

    def judge(
        self, flow: Flow, head: Octets, bitmap: Bitmap, reply: Ppdu, data: Ppdu, verdicts: Verdicts
    ) -> None:
        link, start, sent, due = flow.link, reply.start, self._sent, self._due
        for _ in range(self._repeats):
            verdicts.on_ppdu(link, Verdict(start, UNHEARD, BY_BLOCK_ACK, NO_SEQUENCE), data, sent)
        # A packet that this reply is first to report was sent no earlier than this.
        follows = flow.reported and flow.reported_until < start
        since = flow.reported_until if follows else start - 2 * verdicts.longest
        for bit in range(bitmap.bits + due[_BEYOND]):
            standing = self._standings[bit] if bit < bitmap.bits else _BEYOND
            sequence = (bitmap.first + bit) % SEQUENCE_NUMBERS
            if standing == _READ:
                outcome = ACK if received(head, bitmap, bit) else NACK
                if flow.fates[sequence] == DELIVERED:
                    # A bit that was set before says nothing of how this attempt fared.
                    flow.attempt(sequence).repeat = True
                    outcome = UNHEARD if outcome == ACK else NACK
                verdicts.on_attempt(flow, sequence, start, outcome, BY_BLOCK_ACK)
            elif due[standing]:
                due[standing] -= 1
                arrived = standing == _FRESH
                flow.fates[sequence] = DELIVERED if arrived else LOST
                verdict = Verdict(start, ACK if arrived else NACK, BY_BLOCK_ACK, sequence)
                if sent.heard:
                    verdicts.on_ppdu(link, verdict, data, sent)
                else:
                    verdicts.on_span(link, verdict, since, start, sent, blind=arrived)
        flow.reported, flow.reported_until = True, reply.end

    def _classify(self, flow: Flow, head: Octets, bitmap: Bitmap, first_heard: bool) -> None:
        lowest, end = 0, bitmap.bits
        while end and not received(head, bitmap, end - 1):
            end -= 1
        if first_heard and end == bitmap.bits:
            # This window was slid to end at the latest packet, and may begin before the first one.
            while not received(head, bitmap, lowest):
                lowest += 1
        for standing in range(len(self._counts)):
            self._counts[standing] = self._due[standing] = 0
        for bit in range(bitmap.bits):
            sequence = (bitmap.first + bit) % SEQUENCE_NUMBERS
            if flow.awaits(sequence):
                standing = _READ
            elif flow.fates[sequence] == DELIVERED or bit < lowest:
                standing = _STALE
            elif bit >= end:
                standing = _BEYOND
            elif received(head, bitmap, bit):
                standing = _FRESH
            else:
                standing = _OLD_HOLE if flow.fates[sequence] == LOST else _NEW_HOLE
            self._standings[bit] = standing
            self._counts[standing] += 1

    def _count_losses(self, flow: Flow, bitmap: Bitmap, data: Ppdu, senders: Senders) -> None:
        """Find how many packets were in `data`, not read, and lost."""
        fresh, due = self._counts[_FRESH], self._due
        new_holes, old_holes = self._counts[_NEW_HOLE], self._counts[_OLD_HOLE]
        shown, lossy = data.frames + fresh + new_holes, new_holes + old_holes > 0
        habits = senders.habits(flow.link)
        # A capture's sizes leave out what its card missed.
        whole_size = not (data.may_hold_more and data.frames)
        spare = max(0, habits.packets_in(data) - shown) if habits.known and whole_size else 0
        # Holes that were counted before are sent again first, and then come new packets.
        due[_NEW_HOLE], due[_OLD_HOLE] = new_holes, min(spare, old_holes)
        if fresh and habits.size_shows_losses(troubled=lossy):
            due[_BEYOND] = min(spare - due[_OLD_HOLE], bitmap.bits)
        if shown:
            senders.answered(flow.link, data, shown, lossy, whole_size and not old_holes)

    def _make_room(self, ppdu: Ppdu, room: int, packets: int) -> int:
        """Lengthen a captured transmission by the subframes that the card missed."""
        if not (ppdu.may_hold_more and ppdu.frames and ppdu.octets > 0):
            return room
        read = ppdu.read_octets
        ppdu.aggregated, ppdu.octets = True, max(ppdu.octets, read + packets * read // ppdu.frames)
        ppdu.start_from_size(self.rate_hz)
        return ppdu.octets - read


@compilable
def _continues(flow: Flow, bitmap: Bitmap) -> bool:
    """Return whether we know the fate of any packet in a bitmap's window, or of the one before."""
    for number in range(bitmap.first - 1, bitmap.first + bitmap.bits):
        if flow.fates[number % SEQUENCE_NUMBERS] != OPEN:
            return True
    return False


@compilable
def _room(ppdu: Ppdu) -> int:
    """Return how many octets of a transmission were not read, which may be UNKNOWN."""
    if not ppdu.frames or ppdu.octets == UNKNOWN:
        return ppdu.octets
    if ppdu.may_hold_more or not ppdu.aggregated:
        return UNKNOWN if ppdu.may_hold_more else 0
    room = ppdu.octets - ppdu.read_octets
    return room if room >= SHORTEST_MPDU else 0
