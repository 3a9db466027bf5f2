"""Like events that follow each other closely are weighed together, since Wi-Fi gives thousands."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from cbs.feedback.events import Event
from cbs.links.base import Outcome
from cbs.station.sus.timeline import Span

Place = tuple[bool, Span | None]
"""Whether an SU may have overlapped a packet, and the span that holds all of it, if one does."""


@dataclass(slots=True)
class Run:
    """Consecutive events of one link, with the same outcome and under the same powers."""

    events: list[Event]
    outcome: Outcome
    """`unheard` only for repeats of packets that had been acknowledged."""
    exposed: bool
    span: Span | None


def runs_of(
    events: Iterable[Event], place: Callable[[Event], Place], longest_gap_s: float
) -> Iterator[Run]:
    """Yield the runs in order. A longer gap starts a new one, so that each such gap is judged."""
    run = last = None
    exposed, span = False, None
    for event in events:
        alike = (
            last is not None
            and (event.outcome, event.receiver, event.transmitter, event.timed)
            == (last.outcome, last.receiver, last.transmitter, last.timed)
            and event.likely_end_s - last.likely_end_s <= longest_gap_s
        )
        # The packets of an aggregate share their times.
        if not (alike and last and (event.start_s, event.end_s) == (last.start_s, last.end_s)):
            exposed, span = place(event)
        if run and alike and exposed == run.exposed and span is run.span:
            run.events.append(event)
        else:
            if run:
                yield run
            run = Run([event], event.outcome, exposed, span)
        last = event
    if run:
        yield run
