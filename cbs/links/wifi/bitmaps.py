"""What a Block Ack's bitmap says of the packets before it, whether or not they were read."""

from collections.abc import Iterator

from cbs.links.base import Outcome
from cbs.links.wifi.flows import MOST_IN_FLIGHT, Attempt, Flow
from cbs.links.wifi.mac import SEQUENCE_NUMBERS, SHORTEST_MPDU, Bitmap
from cbs.links.wifi.ppdu import Ppdu, occupied_octets
from cbs.links.wifi.senders import Senders
from cbs.links.wifi.verdicts import Verdicts, unread_share

_EVIDENCE = "block_ack"


class BitmapRules:
    """A newly set bit is a delivery. A clear one is a loss if its packet was on the air.

    We know that it was if we read its header; or if a later bit is set, and the Block Ack answers a
    transmission that we could not read in full. A loss at the very end of one leaves no trace.
    """

    def __init__(self, verdicts: Verdicts, senders: Senders, longest: int, rate_hz: float) -> None:
        self._verdicts = verdicts
        self._senders = senders
        self._longest = longest
        self._rate_hz = rate_hz

    def judge(self, flow: Flow, bitmap: Bitmap, reply: Ppdu, answered: Ppdu | None) -> None:
        """Take one bitmap of `reply`. `answered` is the data just before it, if that was heard."""
        flow.move_to(bitmap.first)
        delivered, lost, continues = flow.known(bitmap)
        read = {
            bit: attempt
            for attempt in flow.unjudged.values()
            if (bit := (attempt.header.sequence - bitmap.first) % SEQUENCE_NUMBERS) < bitmap.bits
        }
        unread = ~(delivered | sum(1 << bit for bit in read))
        fresh, holes = bitmap.received & unread, 0
        room = _room(answered) if answered else 0
        # The first bitmap that we hear also holds what was sent long before this transmission.
        placed = answered is not None and room != 0 and continues
        if answered and room != 0 and (continues or not answered.frames):
            holes = _holes(bitmap, continues) & unread
            holes ^= self._not_sent_again(flow, answered, holes & lost, fresh | holes & ~lost)

        count = (fresh | holes).bit_count()
        sent = None
        if answered and placed and count:
            room = self._make_room(answered, room, count)
            sent = unread_share(answered, room, count, repeat=False)
        for bit in sorted([*read, *_bits(fresh | holes)]):
            arrived = bitmap.received >> bit & 1
            if bit in read:
                self._on_read(read[bit], reply, arrived, delivered >> bit & 1)
                continue
            outcome: Outcome = "ack" if arrived else "nack"
            sequence = (bitmap.first + bit) % SEQUENCE_NUMBERS
            about = flow.link, reply.start, outcome, _EVIDENCE, sequence
            if answered and sent:
                self._verdicts.on_ppdu(*about, answered, sent)
            else:
                self._verdicts.on_span(
                    *about, self._since(flow, reply), reply.start, blind=bool(arrived)
                )
        flow.note(bitmap, holes)
        flow.reported_until = reply.end

        if answered and (packets := len(answered.frames) + count * (placed or not answered.frames)):
            self._senders.answered(
                flow.link, answered, packets, sure=continues and not holes & lost
            )
        elif answered and placed:
            self._on_unread_repeats(flow, reply, answered)

    def _since(self, flow: Flow, reply: Ppdu) -> int:
        """Return the earliest time at which a packet that this reply is first to report was sent."""
        if flow.reported_until is None or flow.reported_until >= reply.start:
            return reply.start - 2 * self._longest
        return flow.reported_until

    def _on_read(self, attempt: Attempt, reply: Ppdu, arrived: int, reported: int) -> None:
        # A bit that was set before says nothing of how this attempt fared.
        attempt.repeat |= bool(reported)
        outcome: Outcome = "nack" if not arrived else "unheard" if reported else "ack"
        self._verdicts.on_attempt(attempt, reply.start, outcome, _EVIDENCE)

    def _not_sent_again(self, flow: Flow, answered: Ppdu, old_holes: int, others: int) -> int:
        """Return the holes that were counted before, and for which this transmission had no room."""
        habits = self._senders.habits(flow.link)
        if old_holes and habits and not answered.frames:
            for _ in range(min(habits.packets_in(answered) - others.bit_count(), MOST_IN_FLIGHT)):
                old_holes &= old_holes - 1
        return old_holes

    def _make_room(self, ppdu: Ppdu, room: int | None, packets: int) -> int | None:
        """Lengthen a captured transmission by the subframes that the card missed."""
        if not (ppdu.may_hold_more and ppdu.frames and ppdu.octets):
            return room
        read = sum(occupied_octets(header.length) for header in ppdu.frames)
        ppdu.octets = max(ppdu.octets, read + packets * read // len(ppdu.frames))
        ppdu.aggregated, ppdu.airtime_s = True, ppdu.phy.airtime_s(ppdu.octets)
        ppdu.start = ppdu.end - round((ppdu.airtime_s or 0) * self._rate_hz)
        return ppdu.octets - read

    def _on_unread_repeats(self, flow: Flow, reply: Ppdu, answered: Ppdu) -> None:
        """A transmission that is answered and sets no bit held only what had been delivered."""
        habits = self._senders.habits(flow.link)
        packets = min(habits.packets_in(answered) if habits else 1, MOST_IN_FLIGHT)
        sent = unread_share(answered, answered.octets, packets, repeat=True)
        for _ in range(packets):
            self._verdicts.on_ppdu(
                flow.link, reply.start, "unheard", _EVIDENCE, None, answered, sent
            )


def _room(ppdu: Ppdu) -> int | None:
    """Return how many octets of a transmission were not read; None if that is not known."""
    if not ppdu.frames or ppdu.octets is None:
        return ppdu.octets
    if ppdu.may_hold_more or not ppdu.aggregated:
        return None if ppdu.may_hold_more else 0
    room = ppdu.octets - sum(occupied_octets(header.length) for header in ppdu.frames)
    return room if room >= SHORTEST_MPDU else 0


def _holes(bitmap: Bitmap, continues: bool) -> int:
    """Return the clear bits below the highest set one."""
    received = bitmap.received
    holes = ~received & (1 << received.bit_length()) - 1
    if not continues and received >> bitmap.bits - 1:
        # This window was slid to end at the latest packet, and may begin before the first one.
        holes &= -(received & -received)
    return holes


def _bits(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1
