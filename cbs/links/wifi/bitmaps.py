"""What a Block Ack's bitmap says of the packets before it, whether or not they were read."""

from collections.abc import Iterator

from cbs.links.base import Outcome
from cbs.links.wifi.flows import DELIVERED, LOST, Flow
from cbs.links.wifi.mac import SEQUENCE_NUMBERS, SHORTEST_MPDU, Bitmap
from cbs.links.wifi.ppdu import Ppdu, occupied_octets
from cbs.links.wifi.senders import Senders
from cbs.links.wifi.verdicts import Verdicts, unread_share

_EVIDENCE = "block_ack"


class BitmapRules:
    """A newly set bit is a delivery. A clear one is a loss if its packet was on the air.

    We know that it was if we read its header; or if a later bit is set, and the Block Ack answers a
    transmission that we could not read in full. Other losses show only in that transmission's size.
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
        fresh, losses, sent = bitmap.received & unread, 0, None
        room = _room(answered) if answered else 0
        if answered and room != 0 and continues:
            losses = self._unread_losses(flow, bitmap, answered, unread, lost)
            if count := (fresh | losses).bit_count():
                sent = unread_share(answered, self._make_room(answered, room, count), count, False)
            elif not answered.frames:
                self._on_unread_repeats(flow, reply, answered)
        elif answered and not answered.frames:
            # The first bitmap that we hear also holds what was sent long before this transmission.
            losses = _holes(bitmap, first_heard=True) & unread
            packets = max(1, (fresh | losses).bit_count())
            self._senders.answered(flow.link, answered, packets, bool(losses), sized=False)
        elif answered:
            self._senders.answered(flow.link, answered, len(answered.frames))

        for bit in sorted([*read, *_bits(fresh | losses)]):
            arrived = bitmap.received >> bit & 1
            outcome: Outcome = "ack" if arrived else "nack"
            if attempt := read.get(bit):
                if delivered >> bit & 1:
                    # A bit that was set before says nothing of how this attempt fared.
                    attempt.repeat, outcome = True, "unheard" if arrived else "nack"
                self._verdicts.on_attempt(attempt, reply.start, outcome, _EVIDENCE)
                continue
            sequence = (bitmap.first + bit) % SEQUENCE_NUMBERS
            flow.fates[sequence] = DELIVERED if arrived else LOST
            about = flow.link, reply.start, outcome, _EVIDENCE, sequence
            if answered and sent:
                self._verdicts.on_ppdu(*about, answered, sent)
            else:
                since = self._since(flow, reply)
                self._verdicts.on_span(*about, since, reply.start, blind=bool(arrived))
        flow.reported_until = reply.end

    def _unread_losses(self, flow: Flow, bitmap: Bitmap, data: Ppdu, unread: int, lost: int) -> int:
        """Return the bits of the packets that were in `data`, not read, and lost."""
        holes, fresh = _holes(bitmap, first_heard=False) & unread, bitmap.received & unread
        losses, old_holes = holes & ~lost, holes & lost
        shown = len(data.frames) + (fresh | losses).bit_count()
        habits = self._senders.habits(flow.link)
        # A capture's sizes leave out what its card missed.
        whole_size = not (data.may_hold_more and data.frames)
        spare = habits.packets_in(data) - shown if habits and whole_size else 0
        # Holes that were counted before are sent again first, and then come new packets.
        losses |= _lowest(old_holes, spare)
        if habits and fresh and habits.size_shows_losses(troubled=bool(holes)):
            beyond = unread & -1 << bitmap.received.bit_length()
            losses |= _lowest(beyond, min(spare - old_holes.bit_count(), bitmap.bits))
        if shown:
            self._senders.answered(
                flow.link, data, shown, bool(holes), whole_size and not old_holes
            )
        return losses

    def _since(self, flow: Flow, reply: Ppdu) -> int:
        """Return the earliest time at which a packet that this reply is first to report was sent."""
        if flow.reported_until is None or flow.reported_until >= reply.start:
            return reply.start - 2 * self._longest
        return flow.reported_until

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
        packets = habits.packets_in(answered) if habits else 1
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


def _holes(bitmap: Bitmap, first_heard: bool) -> int:
    """Return the clear bits below the highest set one."""
    received = bitmap.received
    holes = ~received & (1 << received.bit_length()) - 1
    if first_heard and received >> bitmap.bits - 1:
        # This window was slid to end at the latest packet, and may begin before the first one.
        holes &= -(received & -received)
    return holes


def _lowest(mask: int, count: int) -> int:
    """Return the lowest so many of the set bits."""
    rest = mask
    for _ in range(count):
        rest &= rest - 1
    return mask ^ rest


def _bits(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1
