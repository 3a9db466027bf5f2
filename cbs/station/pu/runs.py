"""Like events that follow each other closely are weighed together, since Wi-Fi gives thousands."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter

from cbs.feedback.events import Event
from cbs.links.base import Outcome
from cbs.station.sus.timeline import Span

Place = tuple[bool, Span | None]
"""Whether an SU may have overlapped a packet, and the span that holds all of it, if one does."""
_KIND_FIELDS = ("outcome", "receiver", "transmitter", "timed", "blind")
_KIND = attrgetter(*_KIND_FIELDS)
_KIND_AND_TIMES = attrgetter(*_KIND_FIELDS, "start_s", "end_s", "slack_s")


@dataclass(slots=True)
class Run:
    """Consecutive events of one link, with the same outcome and under the same powers."""

    events: list[Event]
    replies: list[tuple[float, float, int]]
    """The start, the likely end and the number of the events that share their times."""
    outcome: Outcome
    """`unheard` only for repeats of packets that had been acknowledged."""
    exposed: bool
    span: Span | None


def runs_of(
    events: Iterable[Event], place: Callable[[Event], Place], longest_gap_s: float
) -> Iterator[Run]:
    """Yield the runs in order. A longer gap starts a new one, so that each such gap is judged."""
    run, last_kind, last_s = None, None, 0.0
    # The packets of an aggregate share their times, so the work is done once for them all.
    for _, group in groupby(events, _KIND_AND_TIMES):
        like = list(group)
        first = like[0]
        kind, end_s, (exposed, span) = _KIND(first), first.likely_end_s, place(first)
        follows = kind == last_kind and end_s - last_s <= longest_gap_s
        if not (run and follows and exposed == run.exposed and span is run.span):
            if run:
                yield run
            run = Run([], [], first.outcome, exposed, span)
        run.events += like
        run.replies.append((first.start_s, end_s, len(like)))
        last_kind, last_s = kind, end_s
    if run:
        yield run
