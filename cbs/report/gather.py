"""Adding up a journal's summaries, run by run."""

import math
from itertools import groupby
from operator import attrgetter

from pydantic import ValidationError

from cbs.journal.blocks import ALWAYS, Period
from cbs.journal.history import History
from cbs.journal.reader import Journal
from cbs.journal.summary.checked import Start
from cbs.report.curves import MOST_BINS, curves_of
from cbs.report.run import Run

MOST_DRAWN = 10
_LEAST_BINS = 48
_STEPS_S = (1, 2, 5, 10)
"""The bins of a run that is too short to be drawn from its minutes."""
_MOST_RECORDS_READ = 1_000_000
"""Past this many, short runs are drawn from their minutes too, so that a report stays quick."""


def gather(journal: Journal, number: int | None = None, period: Period = ALWAYS) -> list[Run]:
    """Return every run in a period, or one. Only the last few and the worst have curves."""
    runs = []
    with journal.reading():
        history = History(journal.store, period)
        for _, summaries in groupby(history.summaries(number), attrgetter("number")):
            first = next(summaries)
            runs.append(run := Run(**vars(first.blank())))
            for summary in (first, *summaries):
                run.extend(summary)
            run.began_earlier = run.first_s <= period.since_s
            run.went_on = run.last_s >= period.until_s and run.ending == "no stop record"
        records_left = _MOST_RECORDS_READ
        for run in _drawn(runs):
            longest_s, records = max(60.0, run.seconds / _LEAST_BINS), run.last_id - run.first_id
            if run.seconds < 60 * _LEAST_BINS and records <= records_left:
                longest_s = next(step for step in _STEPS_S if step * MOST_BINS >= run.seconds)
                records_left -= records
            run.curves = curves_of(run, history.summaries(run.number, longest_s))
            run.start = _start(journal, run.number)
    return runs


def _drawn(runs: list[Run]) -> list[Run]:
    """Return the runs to draw: the one with the worst window, and then the latest."""
    lasting = [run for run in runs if run.seconds and not run.offline]
    worst = max(lasting, key=lambda run: run.heard.budget_used, default=None)
    return sorted(lasting, key=lambda run: -math.inf if run is worst else -run.number)[:MOST_DRAWN]


def _start(journal: Journal, number: int) -> Start | None:
    try:
        row = next(journal.rows(["start"], number), None)
        return Start.model_validate(row.record.data) if row else None
    except ValidationError:
        return None
