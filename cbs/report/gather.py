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
_MOST_WORK = 1_000_000
"""Once drawing has read this many records, the other runs get longer bins, so that it stays quick."""
_WORK_PER_SUMMARY = 100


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
        if runs and runs[0].first_id == history.first_id_after_loss():
            runs[0].trimmed = True
        work_left = _MOST_WORK
        for run in _drawn(runs):
            longest_s, work = _longest_bin(run, work_left)
            work_left -= work
            run.curves = curves_of(run, history.summaries(run.number, longest_s))
            run.start = _start(journal, run.number)
    return runs


def _drawn(runs: list[Run]) -> list[Run]:
    """Return the runs to draw: the one with the worst window, and then the latest."""
    lasting = [run for run in runs if run.seconds and not run.offline]
    worst = max(lasting, key=lambda run: run.heard.budget_used, default=None)
    return sorted(lasting, key=lambda run: -math.inf if run is worst else -run.number)[:MOST_DRAWN]


def _longest_bin(run: Run, work_left: int) -> tuple[float, int]:
    """Return the longest summaries to draw a run from, and the work of reading them."""
    wanted_s = run.seconds / _LEAST_BINS
    if wanted_s < 60 and (records := run.last_id - run.first_id) <= work_left:
        return next(step_s for step_s in _STEPS_S if step_s * MOST_BINS >= run.seconds), records
    work = _WORK_PER_SUMMARY * round(run.seconds / 60)
    if wanted_s < 60 or (wanted_s < 3600 and work <= work_left):
        return 60, work
    return max(3600, wanted_s), 0


def _start(journal: Journal, number: int) -> Start | None:
    try:
        row = next(journal.rows(["start"], number), None)
        return Start.model_validate(row.record.data) if row else None
    except ValidationError:
        return None
