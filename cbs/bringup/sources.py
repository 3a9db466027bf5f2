"""The doctor's check of a source that gives feedback and no samples, such as a packet capture."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress

from cbs.bringup.advice import LONGEST_DELAY_S
from cbs.bringup.delivery import Waits
from cbs.bringup.finding import Finding, when
from cbs.bringup.outcomes import judge_outcomes, note_unread
from cbs.config.loading import StationConfig
from cbs.feedback.source import SourceSettings

_READ_S = 0.005


def examine_source(
    settings: SourceSettings, config: StationConfig, seconds: float
) -> Iterator[Finding]:
    """Listen for `seconds`, and judge what came and how late."""
    bounds = config.bounds
    outcomes: Counter[str] = Counter()
    waits, through_s = Waits(), None
    # With the station's own max_lag_s, a late source would not say how late it is.
    with closing(
        settings.source(config.link, bounds.receiver_latency_s, LONGEST_DELAY_S)
    ) as source:
        source.open()
        end_s = time.monotonic() + seconds
        with suppress(EOFError):
            while time.monotonic() < end_s:
                if (batch := source.read(_READ_S)) is None:
                    continue
                now_s = time.monotonic()
                outcomes.update(event.outcome for event in batch.events)
                for event in batch.events:
                    # Only ACKs are timed. A NACK may come from a timeout, whose wait includes
                    # max_lag_s.
                    if event.timed and event.outcome == "ack":
                        waits.add(now_s - event.end_s - bounds.feedback_delay_s, now_s)
                if through_s is not None:
                    waits.add(now_s - through_s, now_s)
                through_s = batch.through_s
        status = source.status()
    remedy = when(status.fault, "put that right; until then the station keeps the SUs silent")
    yield Finding("Receiver", f"{config.driver}: {status.fault or 'is read'}", remedy)
    if settings.live:
        yield waits.judge(bounds.max_lag_s, "have its writer send each packet or line at once")
    if status.overflows:
        remedy = "filter out other traffic, and stop other heavy programs"
        yield Finding("Overflows", str(status.overflows), remedy)
    remedy = (
        "see that the PU is sending, and check the [link] keys; or listen longer with --seconds"
    )
    yield from judge_outcomes(outcomes, seconds if settings.live else None, bounds, "", remedy)
    yield from note_unread(status.not_understood)
