"""A run's charts."""

import math
from collections.abc import Iterable

import numpy as np

from cbs.arrays import Vector
from cbs.journal.summary.checked import BudgetLimit
from cbs.journal.summary.time_by_cause import OBSERVING, TRANSMITTING, UNRECORDED
from cbs.journal.summary.totals import SuSummary
from cbs.journal.summary.windows import Window, events_per_cell
from cbs.report.chart import Axis, Chart, round_axis
from cbs.report.markup import Html, join, tag, time_unit
from cbs.report.run import Curves
from cbs.station.reasons import REASONS
from cbs.units import bit_rate_unit

_MOST_DB_BELOW_LIMITS = 15
"""Lower powers run off the chart: they would squeeze the limits into a corner."""


def keys(*marks: tuple[str, str]) -> Html:
    """Return a chart's key, from the classes and the meaning of each mark."""
    return tag("p.keys", *(tag(f"span.{kind}", meaning) for kind, meaning in marks))


def kind_of(cause: str) -> str:
    """Return the class in which a cause is drawn."""
    if cause in (TRANSMITTING, OBSERVING):
        return "active"
    if cause == UNRECORDED:
        return "unknown"
    routine = cause in ("starting", "stopping") or (cause in REASONS and REASONS[cause].routine)
    return "routine" if routine else "fault"


def _top(*values: float | Vector) -> float:
    return 1.1 * max(float(np.nanmax(np.append(value, 1.0))) for value in values)


def worst_window(window: Window, budget: BudgetLimit) -> Html:
    """Draw a window's events in order. In a long one, a cell stacks the shares of several."""
    size, per_cell = budget.window, events_per_cell(budget.window)
    starts = np.arange(0, window.events, per_cell)
    along = round_axis(0, size, "time slots" if budget.slot_s else "heard packets", 5, least_step=1)
    chart = Chart(along, Axis(0, 1))
    # Each cell is followed by an empty one, to part it from the next.
    edges = np.append(np.add.outer(starts, [0, 0.85 * per_cell]), size)
    below = np.zeros(2 * len(starts))
    for kind, ninths, height in zip(
        ("nack", "ack", "off"), window.cells, (1, 0.5, 0.5), strict=True
    ):
        heights = np.outer([height * int(digit) / 9 for digit in ninths], [1, 0]).ravel()
        chart.bars(kind, edges, below, np.where(heights > 0, below + heights, np.nan))
        below = below + heights
    key = keys(
        ("fill.nack", "charged NACK"), ("fill.ack", "ACK, SUs on"), ("fill.off", "SUs silent")
    )
    if budget.slot_s:
        key = keys(("fill.nack", "time lost"), ("fill.ack", "time kept"))
    return join([tag("div.low", chart.svg("The packets of the worst window")), key])


class Figures:
    """Charts that share a run's time axis."""

    def __init__(self, curves: Curves) -> None:
        self._curves = curves
        length_s = curves.edges_s[-1] - curves.edges_s[0]
        unit, self._unit_s = time_unit(length_s)
        self._time = round_axis(0, length_s / self._unit_s, f"time ({unit})", 6)
        self._edges = (curves.edges_s - curves.edges_s[0]) / self._unit_s
        self._zeros = np.zeros(len(self._edges) - 1)

    def budget(self, budget: BudgetLimit) -> Html:
        """Draw the fullest window of each moment."""
        scale, unit = (1000 * budget.slot_s, "ms lost") if budget.slot_s else (1, "NACKs")
        spent, allowed = scale * self._curves.most_spent, scale * budget.allowed
        chart = Chart(self._time, round_axis(0, _top(spent, allowed), unit, least_step=1))
        chart.bars("spent.area", self._edges, self._zeros, spent).level("allowed", allowed)
        chart.line("spent", self._edges.repeat(2)[1:-1], spent.repeat(2))
        key = keys(("line.spent", "most charged in a window"), ("dashed.allowed", "allowed"))
        return join([chart.svg("What was charged in the window, over time"), key])

    def feedback(self) -> Html:
        """Draw the PU's packets and losses."""
        packets, lost = self._curves.packets_per_s, self._curves.lost_per_s
        chart = Chart(self._time, round_axis(0, _top(packets), "packets/s"))
        chart.bars("ack", self._edges, lost, packets).bars("nack", self._edges, self._zeros, lost)
        key = keys(("fill.ack", "ACK"), ("fill.nack", "NACK"))
        return join([chart.svg("ACKs and NACKs per second, over time"), key])

    def silences(self, active: str) -> Html:
        """Draw how the time was spent."""
        chart = Chart(self._time, Axis(0, 1, [(0, "0"), (0.5, "50"), (1, "100")], "% of the time"))
        meanings = {
            "active": active,
            "routine": "routine silence",
            "fault": "other silence",
            "unknown": "not recorded",
        }
        below, shown = self._zeros, []
        for kind, meaning in meanings.items():
            shares = (s for cause, s in self._curves.shares.items() if kind_of(cause) == kind)
            share = sum(shares, self._zeros)
            if share.any():
                chart.bars(f"{kind}.solid", self._edges, below, below + share)
                shown.append((f"fill.{kind}.solid", meaning))
            below = below + share
        return join([tag("div.low", chart.svg("Silences, over time")), keys(*shown)])

    def _sampled(self, values: Vector) -> tuple[Vector, Vector]:
        """Return the times and the values, or rows of them, of a figure that snapshots give."""
        known = ~np.asarray(np.isnan(values).reshape(len(values), -1).all(axis=1))
        # Snapshots come a little over a second apart, so a single empty bin is no gap.
        shown = known | ~np.append(known[1:], False) | ~np.append(False, known[:-1])
        return (self._edges[1:] + self._edges[:-1])[shown] / 2, values[shown]

    def throughput(self) -> Html:
        """Draw the SUs' rates together."""
        time, rate = self._sampled(self._curves.rate_bps_per_hz)
        chart = Chart(self._time, round_axis(0, _top(rate), "bit/s/Hz"))
        chart.band("rate.area", time, np.zeros(len(rate)), rate)
        return chart.line("rate", time, rate).svg("The SUs' total rate, over time")

    def pu_throughput(self) -> Html:
        """Draw the PU's throughput against its unaided reference."""
        kept, unaided = self._curves.pu_throughput_bps, self._curves.pu_unaided_bps
        unit, size = bit_rate_unit(_top(kept, unaided))
        chart = Chart(self._time, round_axis(0, _top(kept, unaided) / size, unit))
        chart.line("maximum", *self._sampled(unaided / size)).line(
            "rate", *self._sampled(kept / size)
        )
        key = keys(("line.rate", "throughput"), ("line.maximum", "unaided"))
        return join([chart.svg("The PU's throughput and its unaided reference, over time"), key])

    def uncertainty(self, rows: Iterable[tuple[int, float, float, float]]) -> Html | None:
        """Draw the width of the limits' intervals against probes."""
        table = np.array(sorted(rows), float).reshape(-1, 4)
        (probes, narrowest, median, widest), widths = table.T, table[:, 1:]
        if len(probes) < 2 or not np.isfinite(widths).any():
            return None
        along = np.log10(probes)
        decades = along[-1] - along[0]
        factors = (1,) if decades > 2.5 else (1, 3) if decades > 1.5 else (1, 2, 5)
        marks = (f * 10**power for power in range(16) for f in factors)
        ticks = [(math.log10(n), f"{n:,}") for n in marks if probes[0] <= n <= probes[-1]]
        ticks = ticks or [(math.log10(n), f"{n:,.0f}") for n in probes[[0, -1]]]
        chart = Chart(
            Axis(along[0], along[-1], ticks, "probes"),
            round_axis(0, _top(widths[np.isfinite(widths)]), "dB"),
        )
        chart.band("band", along, narrowest, widest).line("limit", along, median)
        key = keys(("line.limit", "median SU"), ("fill.band", "narrowest to widest"))
        return join([chart.svg("The width of the limits' 90% intervals, against probes"), key])

    def limits(self, sus: dict[str, SuSummary]) -> list[Html]:
        """Draw each SU's limit and power, all on one scale."""
        curves = self._curves.sus
        maximum = max(su.max_power_dbm for su in sus.values())
        rows = np.concatenate(list(curves.values()))
        power, limit = (np.nanmin(np.append(rows[:, n], maximum - 10)) for n in (0, 1))
        low = max(limit - _MOST_DB_BELOW_LIMITS, min(limit, power))
        dbm = round_axis(10 * math.floor(low / 10 - 0.1), maximum + 10, "dBm", 6)
        time = round_axis(0, self._time.high, self._time.title, 4)
        figures = []
        for name, su in sus.items():
            along, shown = self._sampled(curves[name])
            power_dbm, limit_dbm, low_dbm, high_dbm = shown.T
            unknowable = np.isnan(limit_dbm)
            low_dbm = np.where(unknowable, np.nan, np.nan_to_num(low_dbm, nan=dbm.low))
            chart = Chart(time, dbm)
            chart.band("band", along, low_dbm, np.nan_to_num(high_dbm, nan=dbm.high))
            chart.level("maximum", su.max_power_dbm).line("power", along, power_dbm)
            chart.line("limit", along, limit_dbm)
            svg = chart.svg(f"The limit and power of {name}, over time")
            figures.append(tag("figure", tag("figcaption", name), svg))
        return figures
