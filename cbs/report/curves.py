"""A run's summaries, put into bins of time."""

from collections.abc import Iterable, Iterator

import numpy as np

from cbs.arrays import Vector
from cbs.journal.summary.time_by_cause import CauseTime
from cbs.journal.summary.totals import Heard, Summary, SuSummary
from cbs.report.run import Curves, Run

MOST_BINS = 300
_MOST_POINTS_IN_ALL = 25_000
_LEAST_BIN_S = 1.0


def curves_of(run: Run, summaries: Iterable[Summary]) -> Curves:
    """Return the curves of a run that took some time, from the summaries that make it up."""
    most_bins = min(MOST_BINS, _MOST_POINTS_IN_ALL / (1 + len(run.sus)))
    bins = _bins(summaries, max(_LEAST_BIN_S, run.seconds / most_bins))
    lengths_s = np.array([each.seconds for each in bins])
    tightest = run.tightest or next(iter(run.receivers), "")
    worst = (each.receivers.get(tightest, Heard()).worst for each in bins)
    traffic = [[t for pu in b.receivers.values() for t in (pu.sus_on, pu.sus_silent)] for b in bins]

    def share(cause: str) -> Vector:
        taken_s = [each.causes.totals.get(cause, CauseTime()).total_s for each in bins]
        return np.asarray(taken_s / lengths_s)

    def link_total(name: str) -> Vector:
        means = ([pu.link_mean(name) for pu in each.receivers.values()] for each in bins)
        known = ([mean for mean in row if mean is not None] for row in means)
        return np.array([sum(row) if row else None for row in known], float)

    def su_rows(name: str) -> Vector:
        seen = (each.sus.get(name) or SuSummary() for each in bins)
        return np.array([[su.mean_power_dbm, *su.limit_dbm] for su in seen], float)

    return Curves(
        edges_s=run.first_s + np.append(0, np.cumsum(lengths_s)),
        shares={cause: share(cause) for cause in run.causes.totals},
        most_spent=np.array([window and window.charged for window in worst], float),
        packets_per_s=[sum(each.packets for each in row) for row in traffic] / lengths_s,
        lost_per_s=[sum(each.nacks for each in row) for row in traffic] / lengths_s,
        rate_bps_per_hz=np.array([each.su_rate.value for each in bins], float),
        pu_throughput_bps=link_total("throughput_bps"),
        pu_unaided_bps=link_total("unaided_throughput_bps"),
        sus={name: su_rows(name) for name in run.sus},
    )


def _bins(summaries: Iterable[Summary], least_s: float) -> list[Summary]:
    bins: list[Summary] = []
    for summary in _with_pauses(summaries):
        if not bins or bins[-1].seconds >= least_s:
            bins.append(summary.blank())
        bins[-1].extend(summary)
    # A sliver at the end would show wild rates.
    if len(bins) > 1 and bins[-1].seconds < least_s / 2:
        last = bins.pop()
        bins[-1].extend(last)
    return bins


def _with_pauses(summaries: Iterable[Summary]) -> Iterator[Summary]:
    """Yield the summaries, and one with no records for each pause between them."""
    last, begun = None, False
    for summary in summaries:
        if last and summary.first_s > last.last_s and (begun or not summary.trimmed):
            pause = summary.blank()
            pause.first_s = pause.last_s = last.last_s
            pause.extend(summary.blank())
            yield pause
        yield summary
        last, begun = summary, begun or summary.seconds > 0
