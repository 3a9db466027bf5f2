"""The SUs over a run, from its snapshots."""

import math
import statistics
from array import array
from collections import defaultdict

import numpy as np

from cbs.arrays import Vector
from cbs.report.records import Snapshot
from cbs.report.summary import SuSummary

_MOST_POINTS = 800
_MOST_POINTS_IN_ALL = 25_000
_PROBE_SPACING = 1.05


class SuHistory:
    """Takes a run's snapshots, and keeps a bounded number of them."""

    def __init__(self) -> None:
        self.sus: dict[str, SuSummary] = defaultdict(SuSummary)
        self.probes = 0
        self.times_s, self.rates_bps_per_hz = array("d"), array("d")
        self.widths_db: list[tuple[int, float, float, float]] = []
        self._kept: list[tuple[float, Snapshot]] = []
        self._last: list[tuple[float, Snapshot]] = []
        self._stride = 1

    def take(self, time_s: float, snapshot: Snapshot) -> None:
        """Take the next snapshot."""
        self._last = [(time_s, snapshot)]
        if len(self.times_s) % self._stride == 0:
            self._kept += self._last
            if len(self._kept) > min(_MOST_POINTS, _MOST_POINTS_IN_ALL / (1 + len(snapshot.name))):
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self.times_s.append(time_s)
        self.rates_bps_per_hz.append(sum(snapshot.rate_bps_per_hz))
        self.probes = snapshot.probes
        limits = list(
            zip(snapshot.limit_dbm, snapshot.limit_low_dbm, snapshot.limit_high_dbm, strict=True)
        )
        for index, name in enumerate(snapshot.name):
            su = self.sus[name]
            su.max_power_dbm, su.limit_dbm = snapshot.max_power_dbm[index], limits[index]
            su.snapshots += 1
            su.on_air += snapshot.power_dbm[index] is not None
            su.idle += name in snapshot.idle
            su.bound_by = snapshot.bound_by[index] if snapshot.bound_by else None
            su.rate_sum += snapshot.rate_bps_per_hz[index]
        # Most is learned early, so these are spaced evenly in the logarithm of the probes.
        if self.probes > (_PROBE_SPACING * self.widths_db[-1][0] if self.widths_db else 0):
            widths = [
                math.inf if low is None or high is None else high - low
                for limit, low, high in limits
                if limit is not None
            ] or [math.nan]
            self.widths_db.append(
                (self.probes, min(widths), statistics.median(widths), max(widths))
            )

    def curves(self) -> dict[str, Vector]:
        """Return, for each SU, rows of time, power, limit and its interval. NaN is none."""
        kept = self._kept + self._last
        curves = {name: np.full((len(kept), 5), np.nan) for name in self.sus}
        for row, (time_s, seen) in enumerate(kept):
            columns = (seen.power_dbm, seen.limit_dbm, seen.limit_low_dbm, seen.limit_high_dbm)
            for name, *values in zip(seen.name, *columns, strict=True):
                curves[name][row] = [time_s, *values]
        return curves
