"""Frames to the fate of packets: each transmission of a packet gets one ACK or NACK at most.

Times are in samples at 20 MS/s.
"""

from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from cbs.links.base import Details, Outcome
from cbs.links.wifi import mac
from cbs.links.wifi.mac import BITMAP_BITS, SEQUENCE_NUMBERS, Header, Heard
from cbs.links.wifi.standard import LONGEST_PPDU_SAMPLES

MOST_FLOWS = 256
"""Beyond this, the flow that was heard longest ago is forgotten."""
_NEAR = 2 * BITMAP_BITS
"""A packet further than this from a flow's latest is over; its number will come round again."""
_LIFETIME_SAMPLES = 512 * 1024 * 20
"""dot11MaxTransmitMSDULifetime, 512 TU: no packet is sent again later than this."""
_LONGEST_BACKOFF_SAMPLES = 1024 * 20 * 20
"""The widest contention window, in long slots."""
_RING = (1 << SEQUENCE_NUMBERS) - 1
_NEAR_BITS = (1 << 2 * _NEAR) - 1

FlowKey = tuple[str | None, str | None, int]
"""Transmitter, receiver and TID."""


class Verdict(NamedTuple):
    """A `Feedback`, before its times are turned into the stream's own samples."""

    start: int
    outcome: Outcome
    data_start: int
    data_end: int
    details: Details
    blind: bool = False


@dataclass(slots=True)
class _Attempt:
    """One transmission of a packet that we heard."""

    heard: Heard
    outcome: Outcome | None = None


@dataclass(slots=True)
class _Flow:
    """The packets of one TID from one station to another."""

    attempts: OrderedDict[tuple[int, int], _Attempt] = field(default_factory=OrderedDict)
    """The latest for each sequence and fragment number, oldest first."""
    delivered: int = 0
    """A bit for each sequence number whose ACK has been given."""
    reported_until: int = -LONGEST_PPDU_SAMPLES
    """The end of the last Block Ack. A bit that it left clear is set by a later packet."""

    def move_to(self, sequence: int, now: int) -> None:
        """Forget the packets that are too old, or too far from this number, to be sent again."""
        self.delivered &= _rotate(_NEAR_BITS, sequence - _NEAR)
        while self.attempts:
            (oldest, _), attempt = next(iter(self.attempts.items()))
            near = (sequence - oldest + _NEAR) % SEQUENCE_NUMBERS < 2 * _NEAR
            recent = now - attempt.heard.end < _LIFETIME_SAMPLES
            if near and recent and len(self.attempts) < 2 * _NEAR:
                break
            self.attempts.popitem(last=False)


def _rotate(bits: int, by: int) -> int:
    """Move bits up the ring of sequence numbers."""
    bits <<= by % SEQUENCE_NUMBERS
    return bits if bits <= _RING else bits & _RING | bits >> SEQUENCE_NUMBERS


class Referee:
    """Judges the packets from `transmitter` to `receiver`; None stands for any station.

    A reply starts within `reply_samples` of its packet. With `timeouts`, silence then is a NACK.
    """

    def __init__(
        self, transmitter: str | None, receiver: str | None, reply_samples: int, timeouts: bool
    ) -> None:
        self._transmitter, self._receiver = transmitter, receiver
        self._reply_samples, self._timeouts = reply_samples, timeouts
        self._flows: OrderedDict[FlowKey, _Flow] = OrderedDict()
        self._waiting: deque[_Attempt] = deque()
        self._asking: _Attempt | None = None
        """The last frame that an ACK may answer, on any link."""

    def expire(self, settled: int) -> list[Verdict]:
        """Give the timeouts that are due, now that all frames before `settled` have been heard."""
        verdicts = []
        while self._waiting:
            attempt = self._waiting[0]
            if attempt.outcome is None:
                if settled <= attempt.heard.end + self._reply_samples:
                    break
                verdicts.append(_judge(attempt, attempt.heard.start, "nack", "timeout"))
            self._waiting.popleft()
        return verdicts

    def hear(self, heard: Heard) -> list[Verdict]:
        """Take the next frame, after `expire(heard.start)`."""
        header = heard.header
        if header.kind == "ack":
            return self._on_ack(heard)
        if header.kind == "block_ack":
            self._asking = _Attempt(heard)
            wanted = self._protects(header.receiver, header.transmitter)
            return self._on_block_ack(heard) if wanted else []
        if header.transmitter is None:
            return []
        attempt = self._asking = _Attempt(heard)
        if header.ack_policy == mac.NO_ACK or not self._protects(
            header.transmitter, header.receiver
        ):
            return []
        return self._on_packet(attempt)

    def _protects(self, transmitter: str | None, receiver: str | None) -> bool:
        return self._transmitter in (None, transmitter) and self._receiver in (None, receiver)

    def _flow(self, key: FlowKey) -> _Flow:
        flow = self._flows.get(key)
        if flow is None:
            flow = self._flows[key] = _Flow()
            if len(self._flows) > MOST_FLOWS:
                self._flows.popitem(last=False)
        self._flows.move_to_end(key)
        return flow

    def _on_packet(self, attempt: _Attempt) -> list[Verdict]:
        heard, header = attempt.heard, attempt.heard.header
        assert header.sequence is not None
        flow = self._flow((header.transmitter, header.receiver, header.tid))
        flow.move_to(header.sequence, heard.start)
        earlier = flow.attempts.pop((header.sequence, header.fragment), None)
        if earlier is not None and earlier.heard.start == heard.start:
            # An A-MPDU may carry a packet twice.
            flow.attempts[header.sequence, header.fragment] = earlier
            return []
        flow.attempts[header.sequence, header.fragment] = attempt
        if self._timeouts and header.kind == "data" and header.ack_policy == mac.ACK_AT_ONCE:
            self._waiting.append(attempt)

        delivered = flow.delivered >> header.sequence & 1
        if not header.retry:
            flow.delivered ^= delivered << header.sequence
        elif earlier is not None:
            if earlier.outcome is None:
                return [_judge(earlier, heard.start, "nack", "retry")]
        elif not delivered:
            since = heard.start - _LONGEST_BACKOFF_SAMPLES - LONGEST_PPDU_SAMPLES
            details = _details(header.transmitter, header.receiver, header.sequence, "retry")
            return [Verdict(heard.start, "nack", since, heard.start, details)]
        return []

    def _on_ack(self, reply: Heard) -> list[Verdict]:
        asking, self._asking, sender = self._asking, None, reply.header.receiver
        if (
            asking is not None
            and asking.heard.header.transmitter == sender
            and reply.start <= asking.heard.end + self._reply_samples
            and not _is_group(asking.heard.header)
        ):
            header = asking.heard.header
            if not self._protects(sender, header.receiver):
                return []
            flow = self._flows.get((sender, header.receiver, header.tid))
            if flow is not None and header.kind == "data" and header.sequence is not None:
                flow.delivered |= 1 << header.sequence
            return [_judge(asking, reply.start, "ack", "ack")]
        # An ACK does not name who sent it, so its own address is all that there is to go by.
        if self._transmitter not in (None, sender) or sender == self._receiver:
            return []
        since = reply.start - self._reply_samples - LONGEST_PPDU_SAMPLES
        details = _details(sender, None, None, "ack")
        return [Verdict(reply.start, "ack", since, reply.start, details, blind=True)]

    def _on_block_ack(self, reply: Heard) -> list[Verdict]:
        header = reply.header
        if header.bitmap is None or header.sequence is None:
            return []
        first, flow = header.sequence, self._flow((header.receiver, header.transmitter, header.tid))
        flow.move_to(first, reply.start)
        fresh = header.bitmap & ~_rotate(flow.delivered, -first)
        flow.delivered |= _rotate(header.bitmap, first)

        verdicts = {}
        for (sequence, _), attempt in flow.attempts.items():
            bit = (sequence - first) % SEQUENCE_NUMBERS
            if attempt.outcome is not None or bit >= BITMAP_BITS:
                continue
            if not header.bitmap >> bit & 1:
                verdicts[bit] = _judge(attempt, reply.start, "nack", "block_ack")
            elif fresh >> bit & 1:
                verdicts[bit] = _judge(attempt, reply.start, "ack", "block_ack")
                fresh ^= 1 << bit
            else:
                attempt.outcome = "ack"
        while fresh:
            bit = fresh.bit_length() - 1
            fresh ^= 1 << bit
            sequence = (first + bit) % SEQUENCE_NUMBERS
            details = _details(header.receiver, header.transmitter, sequence, "block_ack")
            since = flow.reported_until
            verdicts[bit] = Verdict(reply.start, "ack", since, reply.start, details, blind=True)
        flow.reported_until = reply.end
        return [verdicts[bit] for bit in sorted(verdicts)]


def _is_group(header: Header) -> bool:
    return header.receiver is not None and int(header.receiver[1], 16) % 2 == 1


def _details(
    transmitter: str | None, receiver: str | None, sequence: int | None, evidence: str
) -> Details:
    return {
        "evidence": evidence,
        "transmitter": transmitter,
        "receiver": receiver,
        "sequence": sequence,
    }


def _judge(attempt: _Attempt, start: int, outcome: Outcome, evidence: str) -> Verdict:
    attempt.outcome = outcome
    heard, header = attempt.heard, attempt.heard.header
    details = _details(header.transmitter, header.receiver, header.sequence, evidence)
    return Verdict(start, outcome, heard.start, heard.end, details)
