"""Feedback on the station's clock, `time.monotonic()`, whatever its source."""

from dataclasses import dataclass

from cbs.links.base import Outcome, Transmission


@dataclass(slots=True)
class Event:
    """Feedback, and two times between which its whole data packet was on the air.

    It is never changed. It is not frozen only because that would make it several times as slow to build.
    """

    outcome: Outcome
    start_s: float
    end_s: float
    timed: bool = True
    """False for backlog, whose times are only wide bounds: it is charged, and never learned."""
    blind: bool = False
    """This and the fields below are as in `cbs.links.base.Feedback`."""
    receiver: str = ""
    transmitter: str = ""
    sent: Transmission | None = None
    slack_s: float = 0.0
    """How much of `end_s` only allows for samples that may have been lost unnoticed."""

    @property
    def likely_end_s(self) -> float:
        """When the packet ended if none were. Unlike `end_s`, it has none of this host's jitter."""
        return self.end_s - self.slack_s


@dataclass(frozen=True, slots=True)
class FeedbackBatch:
    """What a source heard in one stretch of time."""

    events: list[Event]
    through_s: float | None
    """Up to when it has listened without a break; None for backlog, and after a gap."""
