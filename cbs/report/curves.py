"""A run's records, put into equal bins of time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Vector
from cbs.report.receiver_history import ReceiverHistory
from cbs.report.su_history import SuHistory
from cbs.report.summary import Curves, Run
from cbs.report.time_by_cause import TimeByCause
from cbs.report.windows import JAM, LOST

_MOST_BINS = 300
_LEAST_BIN_S = 1.0


def curves_of(
    run: Run,
    causes: TimeByCause,
    sus: SuHistory,
    receivers: Sequence[ReceiverHistory],
    tightest: ReceiverHistory,
) -> Curves:
    """Return the curves of a run that took some time."""
    bins = int(np.clip((run.last_s - run.first_s) / _LEAST_BIN_S, 1, _MOST_BINS))
    edges_s = np.linspace(run.first_s, run.last_s, bins + 1)

    def binned(how: Callable[[Any], Any], times_s: Vector, values: NDArray[Any]) -> Vector:
        parts = np.split(values, np.searchsorted(times_s, edges_s[1:-1]))
        return np.array([how(part) if len(part) else np.nan for part in parts])

    def packets_per_s(flags: int) -> Vector:
        heard = (receiver.heard.events() for receiver in receivers)
        counts = [binned(np.sum, each.time_s, each.having(flags, JAM)) for each in heard]
        return np.asarray(np.nansum(counts, axis=0) / np.diff(edges_s))

    def link_total(column: int) -> Vector:
        links = (receiver.link for receiver in receivers)
        means = np.array([binned(np.mean, link[:, 0], link[:, column]) for link in links])
        return np.where(np.isnan(means).all(axis=0), np.nan, np.nansum(means, axis=0))

    return Curves(
        edges_s=edges_s,
        shares=causes.shares(edges_s),
        most_spent=binned(np.max, tightest.window.events().time_s, tightest.spent),
        packets_per_s=packets_per_s(0),
        lost_per_s=packets_per_s(LOST),
        rate_bps_per_hz=binned(np.mean, np.array(sus.times_s), np.array(sus.rates_bps_per_hz)),
        pu_throughput_bps=link_total(1),
        pu_unaided_bps=link_total(2),
        sus=sus.curves(),
        widths_db=np.array(sus.widths_db).reshape(-1, 4),
    )
