"""Transmissions to the fate of packets, by one set of rules for samples and for packet captures.

An exchange is a transmission and the reply that follows it at once. Each attempt at a packet gets
one verdict at most.

A retry after an ACK that we heard is no NACK, since the packet had reached its receiver. It is a
repeat, and delivers nothing. A repeat cannot be told if its payload was not read and its reply is a
plain ACK. An ACK names only the station that it goes to, so it is dropped if it answers a frame
that was heard going to another receiver.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from cbs.links.base import Feedback, Transmission
from cbs.links.wifi import phy
from cbs.links.wifi.bitmaps import BitmapRules
from cbs.links.wifi.flows import DELIVERED, OPEN, Attempt, Flows, Link
from cbs.links.wifi.mac import LONGEST_CONTROL_OCTETS, Header
from cbs.links.wifi.ppdu import Ppdu
from cbs.links.wifi.senders import Senders, fits
from cbs.links.wifi.standard import LONGEST_PPDU_S
from cbs.links.wifi.verdicts import Verdicts, unread_share

UNREAD_BLOCK_ACK = "Block Ack with no bitmap that can be read"
_LONGEST_BACKOFF_S = 1024 * 20e-6
"""The widest contention window, in long slots."""
_CTS_S = 64e-6
"""SIFS and a CTS at 6 Mbit/s: how much later than its CTS the data after an RTS starts."""
_SIFS_S = 22e-6
"""SIFS and the error of our timing. No station that contends for the channel starts so soon."""
_OVERLAP_S = 12e-6
"""A reply whose short training field was cut off seems to start this much too early."""
_HABITS_S = 10.0


@dataclass(frozen=True, slots=True)
class Scope:
    """Which links get feedback, and how long a reply may take."""

    wanted: Link
    """An empty end stands for any station."""
    protected: Sequence[Link]
    reply_s: float
    timeouts: bool
    """Whether a missing reply is a NACK."""
    slowdown: int = 1
    """How many times narrower than 20 MHz the channel is, and so how much longer all things take."""


@dataclass(slots=True)
class _Exchange:
    """A transmission that waits for its reply."""

    kind: Literal["read", "unread", "request", "rts", "cleared"]
    """Data, read or not; a frame that delivers nothing; an RTS; or the time after its CTS."""
    ppdu: Ppdu
    link: Link
    patience: int
    """The samples after its end within which the reply starts."""
    attempts: list[Attempt] = field(default_factory=list)


class FeedbackRules:
    """Times count samples at `rate_hz`. `not_understood` counts what could not be read, by format."""

    def __init__(self, scope: Scope, rate_hz: float) -> None:
        def samples(seconds: float) -> int:
            return round(seconds * scope.slowdown * rate_hz)

        self.not_understood: Counter[str] = Counter()
        self._timeouts = scope.timeouts
        self._reply = round(scope.reply_s * rate_hz)
        self._longest, self._backoff = samples(LONGEST_PPDU_S), samples(_LONGEST_BACKOFF_S)
        self._cts, self._sifs, self._overlap = map(samples, (_CTS_S, _SIFS_S, _OVERLAP_S))
        self._flows = Flows()
        self._senders = Senders(scope.protected, round(_HABITS_S * rate_hz))
        self._verdicts = Verdicts(scope.wanted, scope.protected, self._longest)
        self._bitmaps = BitmapRules(self._verdicts, self._senders, self._longest, rate_hz)
        self._open: _Exchange | None = None
        self._charged_unread = 0
        """NACKs lately given to unread packets, whose retries must not count them again."""
        self._charged_link = Link()

    def expire(self, settled: int) -> list[Feedback]:
        """Give up on a reply, if one is overdue now that all before `settled` has been heard."""
        exchange = self._open
        if (
            not self._timeouts
            or exchange is None
            or settled <= exchange.ppdu.end + exchange.patience
        ):
            return []
        self._open = None
        self._unanswered(exchange, settled, lost=True)
        return self._verdicts.take()

    def hear(self, ppdu: Ppdu, slack: int = 0) -> list[Feedback]:
        """Take the next transmission, whose time may be wrong by `slack`."""
        asked, self._open = self._open, None
        if asked is not None and not self._continues(asked, ppdu, slack):
            # A second RTS shows that the first one failed, as a retry does for data.
            again = asked.kind == "rts" and _is_rts(ppdu, asked.link)
            self._unanswered(asked, ppdu.start, self._timeouts or again)
            if not ppdu.frames and 0 <= ppdu.start - asked.ppdu.end <= self._sifs:
                # This is a reply that we cannot read, not more data.
                self.not_understood[ppdu.phy.format] += 1
                return self._verdicts.take()
            asked = None
        if not ppdu.frames:
            self._on_unread(ppdu, asked)
        for header in ppdu.frames:
            role = header.role
            if role == "packet" or role == "deferred":
                self._on_packet(ppdu, header)
            elif role == "ack":
                self._on_ack(ppdu, header, asked)
                asked = None
            elif role == "block_ack":
                self._on_block_ack(ppdu, header, asked)
                asked = None
            elif role == "cts" and asked is not None:
                self._open = _Exchange("cleared", ppdu, asked.link, self._longest)
            elif role in ("rts", "request") and self._open is None:
                link, patience = Link(header.transmitter, header.receiver), self._reply
                kind: Literal["rts", "request"] = "rts" if role == "rts" else "request"
                self._open = _Exchange(kind, ppdu, link, patience + self._cts * (role == "rts"))
        return self._verdicts.take()

    def _continues(self, asked: _Exchange, ppdu: Ppdu, slack: int) -> bool:
        """Return whether a transmission is the next step of an exchange."""
        if not -self._overlap - slack <= ppdu.start - asked.ppdu.end <= asked.patience + slack:
            return False
        before_data = asked.kind == "rts" or asked.kind == "cleared"
        if not ppdu.frames:
            return before_data
        header, (transmitter, receiver) = ppdu.frames[0], asked.link
        role, to_sender = header.role, transmitter in ("", header.receiver)
        if role == "ack" or role == "block_ack":
            return to_sender and (not header.transmitter or receiver in ("", header.transmitter))
        if role == "cts":
            return to_sender and asked.kind == "rts"
        return before_data and role != "rts" and (header.transmitter, header.receiver) == asked.link

    def _unanswered(self, exchange: _Exchange, now: int, lost: bool) -> None:
        """End an exchange. With `lost`, whatever in it has no verdict yet gets a NACK."""
        if not lost or exchange.kind == "request":
            return
        ppdu = exchange.ppdu
        if exchange.kind == "read":
            for attempt in exchange.attempts:
                if not attempt.judged and attempt.header.role == "packet":
                    self._verdicts.on_attempt(attempt, ppdu.start, "nack", "timeout")
        elif exchange.kind == "rts":
            sent = Transmission(ppdu.airtime_s, ppdu.phy.rate_bps, 0)
            self._verdicts.on_ppdu(exchange.link, ppdu.start, "nack", "rts", None, ppdu, sent)
        elif link := exchange.link if exchange.link.transmitter else self._senders.charged(ppdu):
            data = self._data(exchange, min(now, ppdu.end + self._longest))
            habits = self._senders.habits(link)
            self._charged_link = link
            self._charged_unread = habits.packets_in(data) if habits else 1
            sent = unread_share(data, data.octets, self._charged_unread, repeat=False)
            for _ in range(self._charged_unread):
                self._verdicts.on_ppdu(link, data.start, "nack", "timeout", None, data, sent)

    @staticmethod
    def _data(exchange: _Exchange, until: int) -> Ppdu:
        """Return an exchange's data. If only its RTS or CTS was heard, that is all the time after it."""
        if exchange.kind in ("read", "unread"):
            return exchange.ppdu
        return Ppdu(exchange.ppdu.end, until, phy.UNKNOWN, [])

    def _on_unread(self, ppdu: Ppdu, asked: _Exchange | None) -> None:
        self.not_understood[ppdu.phy.format] += 1
        link = asked.link if asked else Link()
        if ppdu.octets is None or ppdu.octets > LONGEST_CONTROL_OCTETS:
            self._open = _Exchange("unread", ppdu, link, self._reply)
        elif asked and asked.kind == "rts":
            self._open = _Exchange("cleared", ppdu, link, self._longest)
        else:
            self._open = _Exchange("request", ppdu, link, self._reply)

    def _on_packet(self, ppdu: Ppdu, header: Header) -> None:
        flow = self._flows.get(header.transmitter, header.receiver, header.tid)
        flow.move_to(header.sequence)
        earlier = flow.unjudged.get(header.number)
        if earlier is not None and earlier.ppdu is ppdu:
            return  # An A-MPDU may carry a packet twice.
        repeat = False
        if header.retry:
            if earlier is not None:
                self._verdicts.on_attempt(earlier, ppdu.start, "nack", "retry")
            elif flow.fates[header.sequence] == OPEN:
                self._on_unheard_loss(flow.link, header.sequence, ppdu.start)
            repeat = flow.fates[header.sequence] == DELIVERED
        if not repeat:
            flow.fates[header.sequence] = OPEN
        attempt = flow.unjudged[header.number] = Attempt(ppdu, header, flow, repeat)
        if self._open is None or self._open.kind != "read":
            self._open = _Exchange("read", ppdu, flow.link, self._reply, [attempt])
        else:
            self._open.attempts.append(attempt)

    def _on_unheard_loss(self, link: Link, sequence: int, retried_at: int) -> None:
        if self._charged_unread and fits(self._charged_link, link):
            self._charged_unread -= 1
            return
        since = retried_at - self._backoff - self._longest
        self._verdicts.on_span(link, retried_at, "nack", "retry", sequence, since, retried_at)

    def _on_ack(self, reply: Ppdu, header: Header, asked: _Exchange | None) -> None:
        start, self._charged_unread = reply.start, 0
        if asked is None:
            # An ACK does not name who sent it, so its own address is all that there is to go by.
            link, since = Link(header.receiver, header.transmitter), start - self._reply
            self._verdicts.on_span(
                link, start, "ack", "ack", None, since - self._longest, start, blind=True
            )
        elif asked.kind == "read":
            *others, last = asked.attempts
            for attempt in others:
                # An ACK answers one frame. The Block Ack that stands for an ACK answers them all.
                if header.transmitter:
                    self._verdicts.on_attempt(attempt, start, "ack", "ack")
                elif self._timeouts and attempt.header.role == "packet":
                    self._verdicts.on_attempt(attempt, attempt.ppdu.start, "nack", "timeout")
            self._verdicts.on_attempt(last, start, "ack", "ack")
            self._senders.answered(asked.link, asked.ppdu, len(asked.attempts))
        elif asked.kind != "request":
            data = self._data(asked, start)
            named = Link(header.receiver, asked.link.receiver or header.transmitter)
            found = (named, False) if named.receiver else self._senders.credited(data, named[0])
            if found:
                sent = unread_share(data, data.octets, 1, repeat=False)
                self._verdicts.on_ppdu(found[0], start, "ack", "ack", None, data, sent, found[1])
                self._senders.answered(named, data, 1)

    def _on_block_ack(self, reply: Ppdu, header: Header, asked: _Exchange | None) -> None:
        self._charged_unread = 0
        data = self._data(asked, reply.start) if asked and asked.kind != "request" else None
        for bitmap in header.bitmaps:
            flow = self._flows.get(header.receiver, header.transmitter, bitmap.tid)
            self._bitmaps.judge(flow, bitmap, reply, data)
            # What was not read is put down to the first TID alone, so that it counts once.
            data = None
        if not header.bitmaps:
            self.not_understood[UNREAD_BLOCK_ACK] += 1
        if asked and asked.kind == "read":
            self._unanswered(asked, reply.start, self._timeouts)


def _is_rts(ppdu: Ppdu, link: Link) -> bool:
    return any(f.role == "rts" and (f.transmitter, f.receiver) == link for f in ppdu.frames)
