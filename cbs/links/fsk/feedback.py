"""Frames to feedback: replies, retransmissions and timeouts, with each loss counted once.

After a timeout, neither the retransmission nor a late NACK frame counts again. Broadcasts, and
frames that ask for no reply, are never lost. An AES challenge, or a data frame that answers a
request, prevents a timeout but is not feedback.
"""

from collections import deque
from dataclasses import dataclass

from cbs.links.base import Feedback, Frame, Outcome
from cbs.links.fsk.profiles import Exchange, Message


@dataclass(frozen=True, slots=True)
class Timing:
    """A link's timing, in samples."""

    reply_gap: int
    """The longest time from the end of a data frame to the start of its reply."""
    longest_data: int
    timeout: int | None
    """A data frame is lost if no reply has *ended* this long after it. None turns that off."""
    memory: int
    """How long a data frame is remembered, to know its late reply or its retransmission."""


@dataclass(slots=True)
class _Sent:
    """A data frame that expects a reply."""

    frame: Frame
    exchange: Exchange
    content: bytes | None
    settled: bool = False
    """Its fate is known, so that it can neither time out nor be lost by a retransmission."""
    presumed_lost: bool = False
    """It was counted as a NACK with no reply, and a late NACK frame would be the same loss."""


class FeedbackRules:
    """Follows the exchanges with one receiver, or with all if `receiver` is None."""

    def __init__(self, timing: Timing, receiver: str | None, has_nacks: bool) -> None:
        self._has_nacks = has_nacks
        self._timing = timing
        self._receiver = receiver
        self._longest_data = timing.longest_data
        self._waiting: deque[_Sent] = deque()
        self._remembered: deque[_Sent] = deque()
        self._by_exchange: dict[Exchange, _Sent] = {}
        self._by_content: dict[bytes | None, _Sent] = {}

    def advance(self, sample: int) -> list[Feedback]:
        """Return the timeouts, given that every frame that ends before `sample` has been heard."""
        feedback = []
        timeout = self._timing.timeout or 0
        while self._waiting and self._waiting[0].frame.end_sample + timeout < sample:
            sent = self._waiting.popleft()
            if not sent.settled:
                feedback.append(_lose(sent, sent.frame.start_sample, "timeout"))
        oldest = sample - self._timing.memory
        while self._remembered and self._remembered[0].frame.end_sample < oldest:
            sent = self._remembered.popleft()
            if self._by_exchange.get(sent.exchange) is sent:
                del self._by_exchange[sent.exchange]
            if self._by_content.get(sent.content) is sent:
                del self._by_content[sent.content]
        return feedback

    def hear(self, frame: Frame, message: Message) -> list[Feedback]:
        """Return what a frame shows. Call `advance` with its end first."""
        feedback = []
        if message.answers and self._receiver in (None, message.answers.receiver):
            feedback += self._answer(frame, message.answers)
        if message.opens and self._receiver in (None, message.opens.receiver):
            feedback += self._open(_Sent(frame, message.opens, message.content))
        return feedback

    def _open(self, sent: _Sent) -> list[Feedback]:
        # A stated longest packet that proves too short would leave NACKs uncharged.
        length = sent.frame.end_sample - sent.frame.start_sample
        self._longest_data = max(self._longest_data, length)
        earlier = self._by_content.get(sent.content)
        self._by_exchange[sent.exchange] = sent
        if sent.content is not None:
            self._by_content[sent.content] = sent
        self._remembered.append(sent)
        if self._timing.timeout is not None:
            self._waiting.append(sent)
        if earlier is None or earlier.settled:
            return []
        return [_lose(earlier, sent.frame.start_sample, "retransmission")]

    def _answer(self, reply: Frame, exchange: Exchange) -> list[Feedback]:
        sent = self._by_exchange.pop(exchange, None)
        if sent:
            sent.settled = True
        if reply.kind not in ("ack", "nack"):
            return []
        if reply.kind == "nack" and sent and sent.presumed_lost:
            return []
        earliest_end = reply.start_sample - self._timing.reply_gap
        if sent and sent.frame.end_sample >= earliest_end:
            start, end = sent.frame.start_sample, sent.frame.end_sample
        else:
            start, end = earliest_end - self._longest_data, reply.start_sample
            if sent:
                # This is either a slow reply to the frame that we heard, or a prompt reply to a
                # retry that we missed. The interval must cover both.
                start = min(start, sent.frame.start_sample)
        outcome: Outcome = "ack" if reply.kind == "ack" else "nack"
        blind = outcome == "ack" and sent is None and not self._has_nacks
        details = {"evidence": "reply"}
        ends = (exchange.receiver, exchange.sender)
        return [Feedback(reply.start_sample, outcome, start, end, details, blind, *ends)]


def _lose(sent: _Sent, evidence_sample: int, evidence: str) -> Feedback:
    sent.settled = sent.presumed_lost = True
    return Feedback(
        evidence_sample,
        "nack",
        sent.frame.start_sample,
        sent.frame.end_sample,
        {"evidence": evidence},
        receiver=sent.exchange.receiver,
        transmitter=sent.exchange.sender,
    )
