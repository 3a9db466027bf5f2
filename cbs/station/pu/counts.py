"""The counts of one receiver's feedback over this run, for the operator."""

from collections import Counter, deque

from cbs.station.pu.runs import Run
from cbs.station.status import Conditions, FeedbackStatus

_RECENT_KEPT = 200


class Counts:
    """No decision rests on these."""

    def __init__(self) -> None:
        self._recent: deque[str] = deque(maxlen=_RECENT_KEPT)
        self._outcomes: Counter[str] = Counter()
        self._packets = {True: Counter[str](), False: Counter[str]()}
        """By whether an SU may have been on the air."""

    def add(self, run: Run) -> None:
        """Take ACKs or NACKs."""
        outcome, count = run.outcome, len(run.events)
        self._outcomes[outcome] += count
        if run.exposed and outcome == "nack":
            self._outcomes["charged"] += count
        self._recent.extend((outcome[0].upper() if run.exposed else outcome[0]) * count)
        # Backlog is left out of the comparison: when it was sent, and under what, is unknown.
        self._packets[run.exposed][outcome] += count * run.events[0].timed

    def add_unheard(self, count: int) -> None:
        """Take slots that held no feedback."""
        self._recent.extend("-" * min(count, _RECENT_KEPT))
        self._outcomes["unheard"] += count

    def conditions(self, exposed: bool, seconds: float) -> Conditions:
        """Return the traffic with the SUs on, or silent, over so long a time."""
        packets = self._packets[exposed]
        return Conditions(packets=packets.total(), nacks=packets["nack"], seconds=seconds)

    def status(self, age_s: float | None, listened_s: dict[bool, float]) -> FeedbackStatus:
        """Return them all."""
        return FeedbackStatus(
            acks=self._outcomes["ack"],
            nacks=self._outcomes["nack"],
            unheard=self._outcomes["unheard"],
            charged=self._outcomes["charged"],
            age_s=age_s,
            recent="".join(self._recent),
            sus_on=self.conditions(True, listened_s[True]),
            sus_silent=self.conditions(False, listened_s[False]),
        )
