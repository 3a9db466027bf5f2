"""Inline SVG charts, in the dashboard's style.

Marks are drawn in a stretched square and labels are placed by percentage, so a chart fits any
width with no script.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cbs.arrays import Vector
from cbs.report.markup import Html, tag

_SIZE = 1000


@dataclass(frozen=True)
class Axis:
    """A range, with labelled ticks."""

    low: float
    high: float
    ticks: Sequence[tuple[float, str]] = ()
    title: str = ""

    def share(self, values: ArrayLike) -> Vector:
        """Return how far along these values lie. Infinity is just off the end."""
        shares = (np.asarray(values, float) - self.low) / (self.high - self.low)
        return np.asarray(np.clip(shares, -1, 2))


def round_axis(low: float, high: float, title: str, most: int = 4, least_step: float = 0) -> Axis:
    """Return an axis with about `most` round ticks.

    >>> [label for _, label in round_axis(-12, 25, "dBm").ticks]
    ['−10', '0', '10', '20']
    """
    rough = max((high - low) / most, least_step)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(f * decade for f in (1, 2, 5, 10) if f * decade >= 0.999 * rough)
    values = (step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1))
    return Axis(low, high, [(v, f"{v:g}".replace("-", "−")) for v in values], title)


class Chart:
    """A `kind` is a class in base.css. NaN breaks a line or a band."""

    def __init__(self, x: Axis, y: Axis) -> None:
        self._x, self._y = x, y
        self._marks: list[Html] = []
        self._add("grid", *(self._through([x.low, x.high], [value] * 2) for value, _ in y.ticks))
        if x.ticks:
            self._add("axis", self._through([x.low, x.high], [y.low] * 2))

    def _through(self, x: ArrayLike, y: ArrayLike) -> str:
        points = zip(_SIZE * self._x.share(x), _SIZE * (1 - self._y.share(y)), strict=True)
        return "M" + " ".join(f"{across:.1f} {down:.0f}" for across, down in points)

    def _add(self, kind: str, *pieces: str) -> Self:
        self._marks.append(tag(f"path.{kind}", d="".join(pieces)))
        return self

    def line(self, kind: str, x: Vector, y: Vector) -> Self:
        """Draw a line. A lone point shows as a dot."""
        return self._add(f"line.{kind}", *(self._through(*part) + "h0" for part in _whole(x, y)))

    def level(self, kind: str, y: float) -> Self:
        """Draw a dashed level."""
        return self._add(f"dashed.{kind}", self._through([self._x.low, self._x.high], [y, y]))

    def band(self, kind: str, x: Vector, low: Vector, high: Vector) -> Self:
        """Fill between two lines."""
        outlines = (
            self._through(np.append(along, along[::-1]), np.append(below, above[::-1])) + "Z"
            for along, below, above in _whole(x, low, high)
        )
        return self._add(f"fill.{kind}", *outlines)

    def bars(self, kind: str, edges: Vector, low: Vector, high: Vector) -> Self:
        """Fill between two heights in each bin."""
        return self.band(kind, edges.repeat(2)[1:-1], low.repeat(2), high.repeat(2))

    def svg(self, label: str) -> Html:
        """Return the chart. `label` describes it to those who cannot see it."""
        x, y = self._x, self._y
        plot = tag("svg", *self._marks, viewBox=f"0 0 {_SIZE} {_SIZE}", preserveAspectRatio="none")
        below = (
            tag("text", text, x=f"{x.share(at):.2%}", y="100%", dy=15, text_anchor="middle")
            for at, text in x.ticks
        )
        beside = (
            tag("text", text, x=-5, y=f"{1 - y.share(at):.2%}", dy=4, text_anchor="end")
            for at, text in y.ticks
        )
        titles = (
            tag("text", x.title, x="50%", y="100%", dy=30, text_anchor="middle"),
            tag("text", y.title, x=3, y=-4),
        )
        return tag("svg.chart", plot, *below, *beside, *titles, role="img", aria_label=label)


def _whole(*columns: Vector) -> Iterator[Vector]:
    """Yield the stretches in which no column is NaN."""
    rows = np.array(columns)
    present = np.diff(~np.isnan(rows).any(axis=0), prepend=False, append=False)
    for start, stop in np.flatnonzero(present).reshape(-1, 2):
        yield rows[:, start:stop]
