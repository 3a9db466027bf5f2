"""Judging the feedback that was heard, whatever its source."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

from cbs.bringup.finding import Finding, when
from cbs.config.bounds import SafetyBounds

_SURE_DEVIATIONS = 2.0
"""A count is over a limit only if it is so by this many standard deviations."""


def judge_outcomes(
    outcomes: Counter[str], seconds: float | None, bounds: SafetyBounds, where: str, if_none: str
) -> Iterator[Finding]:
    """Hold the counts against the budget. `if_none` is the remedy for no feedback at all."""
    acks, nacks = outcomes["ack"], outcomes["nack"]
    events, reading = acks + nacks, f"{acks} ACKs and {nacks} NACKs{where}"
    if not events:
        yield Finding("Feedback", reading, if_none)
        return
    if seconds is None:
        yield Finding("Feedback", reading)
    else:
        rate_hz, most_hz = events / seconds, bounds.max_feedback_rate_hz
        yield Finding(
            "Feedback",
            f"{reading}; {rate_hz:.1f} a second",
            when(
                _surely_over(events, most_hz * seconds),
                f"the reserve assumes at most {most_hz:.3g} a second; set "
                f"budget.max_feedback_rate_hz to {math.ceil(1.2 * rate_hz)} or more",
            ),
        )
    allowance = 1 - bounds.protection
    yield Finding(
        "PU's loss",
        f"{nacks / events:.1%}, of {allowance:.1%} allowed",
        when(
            _surely_over(nacks, allowance * events),
            "if the SUs are off, the station will keep them off; improve the PU's link, help this "
            "receiver to hear its replies, or lower budget.protection",
        ),
    )


def note_unread(not_understood: Mapping[str, int]) -> Iterator[Finding]:
    """Name what was heard and could not be read. Alone it is no problem: replies may be enough."""
    for name, count in Counter(not_understood).most_common():
        yield Finding("Not read", f"{count:,} of {name}")


def _surely_over(count: int, limit: float) -> bool:
    return count > limit + _SURE_DEVIATIONS * math.sqrt(limit)
