"""Lines to feedback on the station's clock, and whether they come in time. It does no I/O.

Each packet's bounds are widened by the receiver's latency, by which the two clocks may differ. A
line that is late, or dated in the future, is charged to the budget and never learned from.
"""

import codecs
import math

from pydantic import ValidationError

from cbs.feedback.events import Event, FeedbackBatch
from cbs.feedback.json_lines.line import MAX_LINE_BYTES, Line
from cbs.links.base import Transmission

MAX_LINES_PER_S = 50_000
DISTRUST_S = 1.0
"""After feedback may have been missed, the sender earns no lease for this long."""
_QUIET_S = 1.0
"""A sender is reported as quiet after this long, so that a brief stall is not logged as a fault.
The station has silenced the SUs much sooner, after `max_lag_s`."""


class LineDecoder:
    """Lines are stamped with Unix time. This is told that clock and the station's."""

    def __init__(self, feedback_delay_s: float, latency_s: float, max_lag_s: float) -> None:
        self.gaps = self.refused = 0
        self._delay_s, self._latency_s, self._max_lag_s = feedback_delay_s, latency_s, max_lag_s
        self.unfinished_line = b""
        self._seq: int | None = None
        self._second = self._lines = 0
        self._now_s = self._unix_s = 0.0
        self._arrival_s = self._trusted_from_s = -math.inf
        self._fault, self._fault_s = "", -math.inf

    def fault(self, now_s: float) -> str:
        """Return why the sender is not relied on, going on from its name; or nothing."""
        if now_s - self._arrival_s > _QUIET_S:
            return "sends nothing; it must send a heartbeat even while the PU is idle"
        return self._fault if now_s - self._fault_s <= DISTRUST_S else ""

    def decode(self, data: bytes, now_s: float, unix_s: float) -> FeedbackBatch | None:
        """Take the next bytes. Returns None if they end no line."""
        *texts, partial = (self.unfinished_line + data).split(b"\n")
        # Keep one byte more than the limit, so that an overlong line is refused when it ends.
        self.unfinished_line = partial[: MAX_LINE_BYTES + 1]
        if not (texts := [text for text in texts if text.strip()]):
            return None
        self._now_s = self._arrival_s = now_s
        self._unix_s = unix_s
        events, through_s = [], None
        for text in self._within_rate(texts):
            if line := self._parse(text):
                through_s = self._vouched_to_s(line)
                if line.outcome:
                    events.append(self._event(line, timed=through_s is not None))
        return FeedbackBatch(events, through_s if now_s >= self._trusted_from_s else None)

    def _within_rate(self, texts: list[bytes]) -> list[bytes]:
        if int(self._now_s) != self._second:
            self._second, self._lines = int(self._now_s), 0
        room = max(MAX_LINES_PER_S - self._lines, 0)
        self._lines += len(texts)
        if len(texts) > room:
            self._refuse(f"sends more than {MAX_LINES_PER_S:,} lines a second", len(texts) - room)
        return texts[:room]

    def _parse(self, text: bytes) -> Line | None:
        try:
            if len(text) > MAX_LINE_BYTES:
                raise ValueError(f"it has over {MAX_LINE_BYTES} bytes")
            line = Line.model_validate_json(text.removeprefix(codecs.BOM_UTF8))
            if line.outcome and line.start_s is None:
                raise ValueError("start_s is missing; a line with an outcome needs it")
            if line.start_s is not None and not line.outcome:
                # Were it taken for a heartbeat, a misspelt key would hide every NACK.
                raise ValueError("outcome is missing; a line with a start_s needs it")
            if line.start_s is not None and line.start_s > _end_s(line):
                raise ValueError("start_s is after end_s or time_s")
        except ValueError as error:
            self._refuse(f"sent {text[:60]!r}: {_explain(error)}")
            return None
        return line

    def _vouched_to_s(self, line: Line) -> float | None:
        """Return up to when the line shows that all feedback has come; None if it shows nothing."""
        last_seq, self._seq = self._seq, line.seq
        if last_seq is not None and line.seq != last_seq + 1:
            self._distrust(
                f"sent seq {line.seq} after {last_seq}: lines were lost, or it restarted"
            )
        age_s = self._unix_s - line.time_s
        if line.gap:
            self._complain("says that it cannot hear at present")
        elif not -self._latency_s <= age_s <= self._max_lag_s:
            self._complain(
                f"sent a time_s that is {abs(age_s):.3f} s {'ago' if age_s > 0 else 'from now'}; have "
                "it flush each line, and see that it gives Unix time by a clock that agrees with ours"
            )
        elif line.outcome and line.time_s - _end_s(line) > self._delay_s + self._latency_s:
            self._distrust(
                f"reported a packet {line.time_s - _end_s(line):.3f} s after its end; expected at "
                f"most the link's feedback delay, {self._delay_s:g} s"
            )
        else:
            return self._now_s - max(age_s, 0.0)
        return None

    def _event(self, line: Line, timed: bool) -> Event:
        assert line.outcome is not None
        assert line.start_s is not None
        now_s, to_ours_s = self._now_s, self._now_s - self._unix_s
        # The two clocks may differ by the latency, either way.
        start_s = min(line.start_s + to_ours_s, now_s) - self._latency_s
        stated_s = _end_s(line) + to_ours_s
        end_s = min(stated_s + self._latency_s, now_s)
        if not timed:
            # The sender's clock may be what is wrong, so cover what ours allows too.
            start_s, end_s = min(start_s, now_s - self._max_lag_s - self._delay_s), now_s
        known = (line.airtime_s, line.rate_bps, line.size_bytes)
        sent = Transmission(*known, line.repeat) if any(known) or line.repeat else None
        slack_s = max(end_s - stated_s, 0.0) if timed else 0.0
        ends = (line.receiver, line.transmitter)
        return Event(line.outcome, start_s, end_s, timed, line.blind, *ends, sent, slack_s)

    def _refuse(self, fault: str, lines: int = 1) -> None:
        self.refused += lines
        # Forget the sequence number, or the next line would be counted as a second fault.
        self._seq = None
        self._distrust(fault)

    def _distrust(self, fault: str) -> None:
        self.gaps += self._now_s >= self._trusted_from_s
        self._trusted_from_s = self._now_s + DISTRUST_S
        self._complain(fault)

    def _complain(self, fault: str) -> None:
        # Each change of the text is logged, so a run of faults keeps the text of its first.
        if self._now_s - self._fault_s > DISTRUST_S:
            self._fault = fault
        self._fault_s = self._now_s


def _end_s(line: Line) -> float:
    return line.time_s if line.end_s is None else line.end_s


def _explain(error: ValueError) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    problem = error.errors()[0]
    if not problem["loc"]:
        return "expected one JSON object a line, in UTF-8"
    if problem["type"] == "missing":
        return f"{problem['loc'][0]} is missing"
    expected = problem["msg"].replace("Input should be", "expected")
    return f"{problem['loc'][0]} is {repr(problem['input'])[:40]}; {expected}"
