"""The frames and the feedback that the rules give, and the forms in which they are taken out."""

import struct
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, NamedTuple

from cbs.links.base import Feedback, Frame, JsonDetails, Kind, Outcome, Record, Transmission
from cbs.links.wifi import headers, phy
from cbs.links.wifi.headers import NO_SEQUENCE, Link, address_text
from cbs.links.wifi.ppdu import UNKNOWN, Mpdu, Ppdu
from cbs.links.wifi.text import Text, scaled
from cbs.structs import Array, Octets, Struct, packing, view

# What a report holds. JSON lines are those of `cbs decode`, for times in microseconds.
ONLY_FEEDBACK, RECORDS, JSON_LINES = range(3)

ACK, NACK, UNHEARD = range(3)
_OUTCOMES: tuple[Outcome, ...] = ("ack", "nack", "unheard")
_KINDS: tuple[Kind, ...] = ("other", "data", "ack", "block_ack")
# The evidence for an outcome.
BY_ACK, BY_BLOCK_ACK, BY_RETRY, BY_TIMEOUT, BY_RTS = range(5)
_EVIDENCE_WORDS = (b"ack", b"block_ack", b"retry", b"timeout", b"rts")
_OUTCOME_WORDS = tuple(outcome.encode() for outcome in _OUTCOMES)
_KIND_WORDS = tuple(kind.encode() for kind in _KINDS)

# What is not understood, besides the formats of `phy`.
UNREAD_BLOCK_ACK, MALFORMED, OTHER_LINK = range(len(phy.NAMES), len(phy.NAMES) + 3)
_UNREAD_NAMES = (
    *phy.NAMES,
    "Block Ack with no bitmap that can be read",
    "packet cut short or malformed",
    "packet of another interface, not 802.11",
)

_FULL_ROWS = 1024
"""So many are best taken out while they are still in the processor's cache."""
_MOST_ROWS = 40_000
"""Leaves room for all that one more transmission can give, at the most frames and Block Acks."""


class Verdict(NamedTuple):
    start: int
    """Of the evidence."""
    outcome: int
    evidence: int
    sequence: int


class Sent(NamedTuple):
    """Stands for a `Transmission`, if that was heard. An unknown airtime or rate is 0."""

    heard: bool
    airtime_s: float
    rate_bps: float
    size: int
    repeat: bool


NOT_HEARD = Sent(False, 0.0, 0.0, UNKNOWN, False)


class _Row(NamedTuple):
    """A frame has only its start, its end in `until`, and its kind in `what`."""

    start: int
    since: int
    until: int
    what: int
    transmitter: int
    receiver: int
    airtime_s: float
    rate_bps: float
    size: int
    heard: bool
    repeat: bool
    blind: bool
    is_frame: bool


Facts = tuple[Outcome, bool, str, str, Transmission | None]
"""Of `Feedback`: its outcome, blind, receiver, transmitter and sent."""
Heard = tuple[int, int, Facts]
"""Its `data_start_sample`, its `data_end_sample` and the rest."""
_ROW = packing(_Row)
_TIMES_AND_REST = struct.Struct(f"3q{_ROW.size - 24}s")


@lru_cache(maxsize=4096)
def _meaning(rest: bytes) -> Kind | Facts:
    """Read a row but for its times. Most are like many before them."""
    row = _Row._make(_ROW.unpack(bytes(24) + rest))
    if row.is_frame:
        return _KINDS[row.what]
    size = None if row.size == UNKNOWN else row.size
    sent = Transmission(row.airtime_s or None, row.rate_bps or None, size, row.repeat)
    receiver, transmitter = address_text(row.receiver), address_text(row.transmitter)
    return _OUTCOMES[row.what], row.blind, receiver, transmitter, sent if row.heard else None


class Report(Struct):
    """The totals are of all time. All else is held until it is taken, in the way of its `form`."""

    form: int
    frames: int
    first_start: int
    last_start: int
    _outcomes: Annotated[Array[int], len(_OUTCOMES)]
    _unread: Annotated[Array[int], len(_UNREAD_NAMES)]
    _started: bool
    _count: int
    _rows: Annotated[Array[_Row], _MOST_ROWS]
    _text: Text
    """The JSON lines; or for records, a line of `JsonDetails` for each row."""

    def outcomes(self) -> Counter[str]:
        return Counter({name: self._outcomes[index] for index, name in enumerate(_OUTCOMES)})

    def not_understood(self) -> Counter[str]:
        """Return how much was heard and could not be read, by format. Another thread may ask."""
        return +Counter({name: self._unread[index] for index, name in enumerate(_UNREAD_NAMES)})

    def take_feedback(self) -> list[Heard]:
        return [
            (since, until, facts)
            for _, since, until, rest in self._take_rows()
            if not isinstance(facts := _meaning(rest), str)
        ]

    def take_records(self) -> list[Record]:
        if not self._count:
            return []
        all_details = map(JsonDetails, self._text.take().splitlines())
        return [
            Frame(start, until, facts, details)
            if isinstance(facts := _meaning(rest), str)
            else Feedback(start, facts[0], since, until, details, *facts[1:])
            for (start, since, until, rest), details in zip(
                self._take_rows(), all_details, strict=True
            )
        ]

    def take_lines(self) -> str:
        self._count = 0
        return self._text.take()

    def _take_rows(self) -> Iterator[tuple[int, int, int, bytes]]:
        count, self._count = self._count, 0
        return _TIMES_AND_REST.iter_unpack(view(self._rows)[: count * _ROW.size])

    def is_full(self) -> bool:
        """Return whether it must be taken before another transmission is heard."""
        return self._count >= _FULL_ROWS

    def add_unread(self, what: int, count: int = 1) -> None:
        self._unread[what] += count

    def add_frame(self, ppdu: Ppdu, mpdu: Mpdu) -> None:
        """List a frame. Those of an A-MPDU share its start and its end."""
        if self.form == ONLY_FEEDBACK:
            return
        text, kind = self._text, mpdu.header.kind
        self.frames += 1
        self._add(_Row(ppdu.start, 0, ppdu.end, kind, 0, 0, 0.0, 0.0, 0, False, False, False, True))
        if self.form == JSON_LINES:
            text.add(b"{")
            text.add_word(b"record", b"frame")
            text.add_number(b"start_s", ppdu.start, 6)
            text.add_word(b"kind", _KIND_WORDS[kind])
            text.add_number(b"end_s", ppdu.end, 6)
        self._describe_header(mpdu)
        self._describe_reception(ppdu, mpdu.header.length)
        self._end_record()

    def add_feedback(
        self, link: Link, verdict: Verdict, since: int, until: int, sent: Sent, blind: bool
    ) -> None:
        text, (start, outcome, evidence, sequence) = self._text, verdict
        (source, sink), (heard, airtime_s, rate_bps, size, repeat) = link, sent
        self._outcomes[outcome] += 1
        self._add(
            _Row(
                start, since, until, outcome, source, sink, airtime_s, rate_bps, size,
                heard, repeat, blind, False,
            )
        )  # fmt: skip
        if self.form == ONLY_FEEDBACK:
            return
        if self.form == JSON_LINES:
            text.add(b"{")
            text.add_word(b"record", b"feedback")
            text.add_number(b"start_s", start, 6)
            text.add_word(b"outcome", _OUTCOME_WORDS[outcome])
            text.add_number(b"data_start_s", since, 6)
            text.add_number(b"data_end_s", until, 6)
        text.add_word(b"evidence", _EVIDENCE_WORDS[evidence])
        self._add_address(b"transmitter", source)
        self._add_address(b"receiver", sink)
        self._add_if_known(b"sequence", sequence != NO_SEQUENCE, sequence, 0)
        if self.form == JSON_LINES and heard:
            self._add_if_known(b"airtime_s", airtime_s > 0, scaled(airtime_s, 9), 9)
            self._add_if_known(b"rate_mbps", rate_bps > 0, scaled(rate_bps / 1e6, 2), 2)
            self._add_if_known(b"length", size != UNKNOWN, size, 0)
            text.add_flag(b"repeat", repeat)
        self._end_record()

    def _add(self, row: _Row) -> None:
        if not self._started:
            self._started, self.first_start = True, row.start
        self._rows[self._count] = row
        self._count, self.last_start = self._count + 1, row.start

    def _end_record(self) -> None:
        self._text.add(b"}\n" if self.form == JSON_LINES else b"\n")

    def _describe_header(self, mpdu: Mpdu) -> None:
        text, header, head = self._text, mpdu.header, mpdu.head()
        if header.transmitter:
            self._add_address(b"transmitter", header.transmitter)
        if header.receiver:
            self._add_address(b"receiver", header.receiver)
        if header.sequence != NO_SEQUENCE:
            text.add_number(b"sequence", header.sequence)
            text.add_flag(b"retry", header.retry)
        if header.tid >= 0:
            text.add_number(b"tid", header.tid)
        bitmap = headers.first_bitmap(head)
        if bitmap.bits:
            text.add_number(b"sequence", bitmap.first)
            text.add_key(b"bitmap")
            text.add(b'"')
            for first in range(0, bitmap.bits, 8):
                octet = 0
                for bit in range(8):
                    octet |= headers.received(head, bitmap, first + bit) << bit
                text.add_hex(octet)
            text.add(b'"')
            text.add_number(b"tid", bitmap.tid)

    def _describe_reception(self, ppdu: Ppdu, length: int) -> None:
        text, sent = self._text, ppdu.phy
        if sent.rate_bps:
            places = sent.rate_places
            text.add_number(b"rate_mbps", scaled(sent.rate_bps / 1e6, places), places)
        if sent.mcs != phy.NO_MCS:
            text.add_number(b"mcs", sent.mcs)
            if sent.format != phy.HE:
                text.add_flag(b"short_gi", sent.short_gi)
            text.add_flag(b"ampdu", ppdu.aggregated)
        text.add_number(b"length", length)
        if ppdu.sampled:
            text.add_number(b"snr_db", ppdu.snr_tenths_db, 1)
        elif ppdu.level_db != UNKNOWN:
            text.add_number(b"signal_dbm", ppdu.level_db)

    def _add_if_known(self, key: Octets, known: bool, digits: int, places: int) -> None:
        if known:
            self._text.add_number(key, digits, places)
        else:
            self._text.add_null(key)

    def _add_address(self, key: Octets, address: int) -> None:
        text = self._text
        if not address:
            text.add_null(key)
            return
        text.add_key(key)
        for shift in range(40, -8, -8):
            text.add(b'"' if shift == 40 else b":")
            text.add_hex(address >> shift & 0xFF)
        text.add(b'"')
