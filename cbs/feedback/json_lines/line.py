"""One line, and how a batch of feedback is written as lines."""

from dataclasses import asdict
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from cbs.feedback.events import FeedbackBatch
from cbs.links.base import Outcome
from cbs.links.external import Name

TOPIC = "lines"
MAX_LINE_BYTES = 4096


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


class Line(BaseModel):
    """A heartbeat, and with an `outcome` also a packet. Unknown fields are ignored."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    version: Literal[1]
    # Some languages write every number with a point, as in 7.0.
    seq: Annotated[int, Field(strict=False)]
    time_s: float
    gap: bool = False
    outcome: Annotated[Outcome, BeforeValidator(_lower)] | None = None
    receiver: Name = ""
    transmitter: Name = ""
    start_s: float | None = None
    end_s: float | None = None
    airtime_s: Annotated[float, Field(ge=0, le=60)] | None = None
    rate_bps: Annotated[float, Field(gt=0, le=1e13)] | None = None
    size_bytes: Annotated[int, Field(ge=0, le=10**9, strict=False)] | None = None
    repeat: bool = False
    blind: bool = False


def lines_of(batch: FeedbackBatch, now_s: float, unix_s: float) -> list[dict[str, Any]]:
    """Return a batch as the fields of lines, less `version` and `seq`, given now on both clocks."""
    to_unix_s, gap = unix_s - now_s, batch.through_s is None
    beat = {
        "time_s": unix_s if batch.through_s is None else batch.through_s + to_unix_s,
        "gap": gap,
    }
    packets = [
        {
            **beat,
            "outcome": event.outcome,
            "receiver": event.receiver,
            "transmitter": event.transmitter,
            # Before a radio's clock is known, a packet may have begun at any time.
            "start_s": max(event.start_s + to_unix_s, 0.0),
            "end_s": event.end_s + to_unix_s,
            "blind": event.blind,
            **(asdict(event.sent) if event.sent else {}),
        }
        for event in batch.events
        # An idle cell has thousands of empty slots a second, which say nothing.
        if event.outcome != "unheard" or event.blind or event.sent
    ]
    return packets or [beat]
