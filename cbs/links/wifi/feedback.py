"""Transmissions to the fate of packets, by one set of rules for samples and for packet captures.

An exchange is a transmission and the reply that follows it at once. Each attempt at a packet gets
one verdict at most.

A retry after an ACK that we heard is no NACK, since the packet had reached its receiver. It is a
repeat, and delivers nothing. A repeat cannot be told if its payload was not read and its reply is a
plain ACK. An ACK names only the station that it goes to, so it is dropped if it answers a frame
that was heard going to another receiver.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from cbs.links.wifi import headers
from cbs.links.wifi.bitmaps import BitmapRules
from cbs.links.wifi.exchanges import CLEARED, CLOSED, READ, REQUEST, RTS, UNREAD, Exchange
from cbs.links.wifi.flows import DELIVERED, OPEN, Flows
from cbs.links.wifi.headers import NO_SEQUENCE, NOBODY, Header, Link, link_of
from cbs.links.wifi.mac import LONGEST_CONTROL_OCTETS
from cbs.links.wifi.ppdu import UNKNOWN, Mpdu, Ppdu
from cbs.links.wifi.report import (
    ACK,
    BY_ACK,
    BY_RETRY,
    BY_RTS,
    BY_TIMEOUT,
    NACK,
    NOT_HEARD,
    UNREAD_BLOCK_ACK,
    Sent,
    Verdict,
)
from cbs.links.wifi.senders import Senders, fits
from cbs.links.wifi.standard import LONGEST_PPDU_S
from cbs.links.wifi.verdicts import Verdicts, unread_share
from cbs.structs import Array, Struct

_LONGEST_BACKOFF_S = 1024 * 20e-6
"""The widest contention window, in long slots."""
_CTS_S = 64e-6
"""SIFS and a CTS at 6 Mbit/s: how much later than its CTS the data after an RTS starts."""
_SIFS_S = 22e-6
"""SIFS and the error of our timing. No station that contends for the channel starts so soon."""
_OVERLAP_S = 12e-6
"""A reply whose short training field was cut off seems to start this much too early."""
_HABITS_S = 10.0
_MOST_BLOCK_ACKS = 16
"""That are read in one transmission: one for each TID. This bounds what it adds to a report."""


@dataclass(frozen=True, slots=True)
class Scope:
    """Which links get feedback, and how long a reply may take."""

    wanted: Link
    """An unknown end stands for any station."""
    protected: Sequence[Link]
    reply_s: float
    timeouts: bool
    """Whether a missing reply is a NACK."""
    slowdown: int = 1
    """How many times narrower than 20 MHz the channel is, and so how much longer all things take."""


class FeedbackRules(Struct):
    """Its verdicts, and its counts of what could not be read, go to `verdicts.report`."""

    verdicts: Verdicts
    _timeouts: bool
    _reply: int
    _longest: int
    _backoff: int
    _cts: int
    _sifs: int
    _overlap: int
    _flows: Flows
    _senders: Senders
    _bitmaps: BitmapRules
    _heard: int
    """How many transmissions there have been."""
    _exchanges: Annotated[Array[Exchange], 2]
    """Those that the last two began, in turns."""
    _charged_unread: int
    """NACKs lately given to unread packets, whose retries must not count them again."""
    _charged_link: Link

    def set_up(self, scope: Scope, rate_hz: float, form: int) -> None:
        """Times will count samples at `rate_hz`. `form` is that of the report."""

        def samples(seconds: float) -> int:
            return round(seconds * scope.slowdown * rate_hz)

        self._timeouts, self._reply = scope.timeouts, round(scope.reply_s * rate_hz)
        self._longest, self._backoff = samples(LONGEST_PPDU_S), samples(_LONGEST_BACKOFF_S)
        self._cts, self._sifs, self._overlap = map(samples, (_CTS_S, _SIFS_S, _OVERLAP_S))
        self._senders.memory, self._bitmaps.rate_hz = round(_HABITS_S * rate_hz), rate_hz
        self.verdicts.wanted, self.verdicts.longest = scope.wanted, self._longest
        self.verdicts.report.form = form
        for link in scope.protected:
            self._senders.protected.add(link)
            self.verdicts.protected.add(link)

    def expire(self, settled: int) -> None:
        """Give up on a reply, if one is overdue now that all before `settled` has been heard."""
        exchange = self._open()
        overdue = exchange.kind != CLOSED and settled > exchange.ppdu.end + exchange.patience
        if overdue and self._timeouts:
            self._unanswered(exchange, settled)
            exchange.kind = CLOSED

    def hear(self, ppdu: Ppdu, mpdus: Array[Mpdu], slack: int = 0) -> None:
        """Take the next transmission and its frames. Its time may be wrong by `slack`."""
        asked = self._open()
        self._heard += 1
        opened = self._open()
        opened.kind, opened.serial = CLOSED, self._heard
        if asked.kind != CLOSED and not self._continues(asked, ppdu, mpdus, slack):
            gap = ppdu.start - asked.ppdu.end
            if self._timeouts or self._repeats_rts(asked, ppdu, mpdus):
                self._unanswered(asked, ppdu.start)
            asked.kind = CLOSED
            if not ppdu.frames and 0 <= gap <= self._sifs:
                # This is a reply that we cannot read, not more data.
                self.verdicts.report.add_unread(ppdu.phy.format)
                return
        if not ppdu.frames:
            self._on_unread(ppdu, asked)
        block_acks = 0
        for index in range(ppdu.frames):
            header = mpdus[index].header
            role = header.role
            if role == headers.PACKET or role == headers.DEFERRED:
                self._on_packet(ppdu, header)
            elif role == headers.ACK:
                self._on_ack(ppdu, header, asked)
                asked.kind = CLOSED
            elif role == headers.BLOCK_ACK and block_acks < _MOST_BLOCK_ACKS:
                self._on_block_ack(ppdu, mpdus[index], asked)
                asked.kind, block_acks = CLOSED, block_acks + 1
            elif role == headers.CTS and asked.kind != CLOSED:
                opened.begin(CLEARED, ppdu, asked.link, self._longest)
            elif role == headers.RTS and opened.kind == CLOSED:
                opened.begin(RTS, ppdu, link_of(header), self._reply + self._cts)
            elif role == headers.REQUEST and opened.kind == CLOSED:
                opened.begin(REQUEST, ppdu, link_of(header), self._reply)

    def _open(self) -> Exchange:
        return self._exchanges[self._heard & 1]

    def _continues(self, asked: Exchange, ppdu: Ppdu, mpdus: Array[Mpdu], slack: int) -> bool:
        """Return whether a transmission is the next step of an exchange."""
        if not -self._overlap - slack <= ppdu.start - asked.ppdu.end <= asked.patience + slack:
            return False
        return asked.is_continued_by(mpdus[0].header) if ppdu.frames else asked.is_before_data()

    def _repeats_rts(self, asked: Exchange, ppdu: Ppdu, mpdus: Array[Mpdu]) -> bool:
        """A second RTS shows that the first one failed, as a retry does for data."""
        if asked.kind != RTS or not ppdu.frames:
            return False
        return mpdus[0].header.role == headers.RTS and link_of(mpdus[0].header) == asked.link

    def _unanswered(self, exchange: Exchange, now: int) -> None:
        """Give a NACK to whatever in an exchange has no verdict yet."""
        ppdu, link = exchange.ppdu, exchange.link
        if exchange.kind == READ:
            for index in range(exchange.count):
                self._judge(exchange, index, ppdu.start, NACK, BY_TIMEOUT)
        elif exchange.kind == RTS:
            sent = Sent(True, ppdu.airtime_s, ppdu.phy.rate_bps, 0, False)
            self.verdicts.on_ppdu(link, Verdict(ppdu.start, NACK, BY_RTS, NO_SEQUENCE), ppdu, sent)
        elif exchange.kind != REQUEST:
            ours, link = (True, link) if link.transmitter else self._senders.charged(ppdu)
            if not ours:
                return
            exchange.assume_data(min(now, ppdu.end + self._longest))
            packets = self._senders.habits(link).packets_in(ppdu)
            self._charged_link, self._charged_unread = link, packets
            sent = unread_share(ppdu, ppdu.octets, packets, repeat=False)
            verdict = Verdict(ppdu.start, NACK, BY_TIMEOUT, NO_SEQUENCE)
            for _ in range(packets):
                self.verdicts.on_ppdu(link, verdict, ppdu, sent)

    def _judge(
        self, exchange: Exchange, index: int, start: int, outcome: int, evidence: int
    ) -> None:
        """Judge one of the packets that were read in an exchange, if that is still to be done."""
        slot, sequence = exchange.packets[index]
        flow = self._flows.slots[slot]
        if flow.awaits(sequence) and (outcome == ACK or flow.attempt(sequence).answered_at_once):
            self.verdicts.on_attempt(flow, sequence, start, outcome, evidence)

    def _on_unread(self, ppdu: Ppdu, asked: Exchange) -> None:
        self.verdicts.report.add_unread(ppdu.phy.format)
        link = Link(NOBODY, NOBODY) if asked.kind == CLOSED else asked.link
        if ppdu.octets == UNKNOWN or ppdu.octets > LONGEST_CONTROL_OCTETS:
            self._open().begin(UNREAD, ppdu, link, self._reply)
        elif asked.kind == RTS:
            self._open().begin(CLEARED, ppdu, link, self._longest)
        else:
            self._open().begin(REQUEST, ppdu, link, self._reply)

    def _on_packet(self, ppdu: Ppdu, header: Header) -> None:
        slot, sequence = self._flows.slot(link_of(header), header.tid), header.sequence
        flow, opened = self._flows.slots[slot], self._open()
        flow.move_to(sequence)
        attempt = flow.attempt(sequence)
        again = flow.awaits(sequence) and attempt.fragment == header.fragment
        if again and attempt.serial == opened.serial:
            return  # An A-MPDU may carry a packet twice.
        if header.retry and again:
            self.verdicts.on_attempt(flow, sequence, ppdu.start, NACK, BY_RETRY)
        elif header.retry and flow.fates[sequence] == OPEN:
            self._on_unheard_loss(flow.link, sequence, ppdu.start)
        repeat = header.retry and flow.fates[sequence] == DELIVERED
        if not repeat:
            flow.fates[sequence] = OPEN
        flow.unjudged[sequence] = 1
        attempt.begin(header, opened.serial, repeat)
        attempt.place_in(ppdu)
        if opened.kind != READ:
            opened.begin(READ, ppdu, flow.link, self._reply)
        opened.add(slot, sequence)

    def _on_unheard_loss(self, link: Link, sequence: int, retried_at: int) -> None:
        if self._charged_unread and fits(self._charged_link, link):
            self._charged_unread -= 1
            return
        since = retried_at - self._backoff - self._longest
        verdict = Verdict(retried_at, NACK, BY_RETRY, sequence)
        self.verdicts.on_span(link, verdict, since, retried_at, NOT_HEARD)

    def _on_ack(self, reply: Ppdu, header: Header, asked: Exchange) -> None:
        start, data, self._charged_unread = reply.start, asked.ppdu, 0
        verdict = Verdict(start, ACK, BY_ACK, NO_SEQUENCE)
        if asked.kind == CLOSED:
            # An ACK does not name who sent it, so its own address is all that there is to go by.
            link, since = Link(header.receiver, header.transmitter), start - self._reply
            self.verdicts.on_span(
                link, verdict, since - self._longest, start, NOT_HEARD, blind=True
            )
        elif asked.kind == READ:
            for index in range(asked.count):
                # An ACK answers one frame. The Block Ack that stands for an ACK answers them all.
                if header.transmitter or index == asked.count - 1:
                    self._judge(asked, index, start, ACK, BY_ACK)
                elif self._timeouts:
                    self._judge(asked, index, data.start, NACK, BY_TIMEOUT)
            self._senders.answered(asked.link, data, asked.count)
        elif asked.kind != REQUEST:
            asked.assume_data(start)
            sender, named = header.receiver, asked.link.receiver or header.transmitter
            known, receiver = (1, named) if named else self._senders.credited(data, sender)
            # If it can have gone to no receiver of a protected sender, it went to a stranger.
            if known or not self._senders.protected.has_sender(sender):
                sent = unread_share(data, data.octets, 1, repeat=False)
                self.verdicts.on_ppdu(Link(sender, receiver), verdict, data, sent, blind=known > 1)
                self._senders.answered(Link(sender, named), data, 1)

    def _on_block_ack(self, reply: Ppdu, mpdu: Mpdu, asked: Exchange) -> None:
        self._charged_unread = 0
        asked.assume_data(reply.start)
        head, data, answered = mpdu.head(), asked.ppdu, asked.has_data()
        link, bitmap = (
            Link(mpdu.header.receiver, mpdu.header.transmitter),
            headers.first_bitmap(head),
        )
        if not bitmap.bits:
            self.verdicts.report.add_unread(UNREAD_BLOCK_ACK)
        while bitmap.bits:
            flow, octets = self._flows.slots[self._flows.slot(link, bitmap.tid)], data.octets
            self._bitmaps.weigh(flow, head, bitmap, answered, data, self._senders)
            if data.octets != octets:
                self._share_again(asked)
            self._bitmaps.judge(flow, head, bitmap, reply, data, self.verdicts)
            # What was not read is put down to the first TID alone, so that it counts once.
            answered, bitmap = False, headers.next_bitmap(head, bitmap)
        if asked.kind == READ and self._timeouts:
            self._unanswered(asked, reply.start)

    def _share_again(self, exchange: Exchange) -> None:
        """Give the packets that were read their part of a transmission that has been lengthened."""
        for index in range(exchange.count):
            slot, sequence = exchange.packets[index]
            self._flows.slots[slot].attempt(sequence).place_in(exchange.ppdu)
