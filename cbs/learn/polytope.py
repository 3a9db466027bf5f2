"""Uniform samples of the polytope, by coordinate hit-and-run with rounding."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Matrix, Vector
from cbs.compiled import kernel
from cbs.learn.region import Region

_MOST_ROUNDINGS = 30
_MOST_APPROACHES = 8
"""A cut that no sample passes is neared in steps that each keep a tenth of the volume."""


@kernel(fastmath=True, error_model="numpy")
def _walk(rates: Matrix, slack: Vector, draws: Matrix) -> None:
    """Walk from the origin, and overwrite each row of uniform `draws` with the place reached.

    A unit step along axis i uses up rates[i, j] of the slack of cut j.
    """
    axes, cuts = rates.shape
    place, nearness = np.zeros(axes), np.empty(cuts)
    # A float's bits sort like its size, so the largest signed pattern is the most positive value
    # and the largest unsigned one the most negative. Only these integer maxima compile to SIMD.
    signed, unsigned = nearness.view(np.int64), nearness.view(np.uint64)
    for sample in range(len(draws)):
        for axis in range(axes):
            rate = rates[axis]
            for cut in range(cuts):
                nearness[cut] = rate[cut] / slack[cut]
            most, least = np.int64(0), np.uint64(0)
            for cut in range(cuts):
                most, least = max(most, signed[cut]), max(least, unsigned[cut])
            ahead, behind = np.int64(most).view(np.float64), np.uint64(least).view(np.float64)
            # Stopping just short of the chord's ends keeps every slack above zero.
            share = 1e-9 + (1 - 2e-9) * draws[sample, axis]
            step = share / ahead + (1 - share) / behind
            for cut in range(cuts):
                slack[cut] -= step * rate[cut]
            place[axis] += step
            draws[sample, axis] = place[axis]


def hit_and_run(
    normals: Matrix,
    bounds: Vector,
    start: Vector,
    axes: Matrix,
    count: int,
    rng: np.random.Generator,
) -> Matrix:
    """Return `count` points of the bounded polytope `normals @ h <= bounds`, one in each row.

    From one to the next, the walk moves once along each row of `axes`, to a uniform point of its
    chord. It mixes fastest when the polytope is round in those coordinates.
    """
    slack = np.maximum(bounds - normals @ start, 1e-15 * np.abs(bounds))
    draws = rng.random((count, len(start)))
    _walk(axes @ normals.T, slack, draws)
    return start + draws @ axes


def rounding_axes(points: Matrix) -> Matrix:
    """Return axes in which the points have unit covariance."""
    offsets = points - points.mean(axis=0)
    cov = offsets.T @ offsets / len(points)
    # Gains differ by many decades, so the factor is taken of the correlations.
    scale = np.maximum(np.sqrt(cov.diagonal()), 1e-15 * np.abs(points[0]))
    correlation = cov / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
    return np.ascontiguousarray(np.linalg.cholesky(correlation).T * scale)


class PolytopeSamples(Region):
    """Samples of the exact posterior. Each walk starts from, and is rounded by, the one before."""

    # The samples themselves may run to megabytes; this is enough to draw them again.
    saved = ("_start", "_axes", "_seed")
    _start: Vector
    _axes: Matrix
    _seed: NDArray[np.int64]

    def __init__(
        self, users: int, low: float, high: float, count: int | None, rng: np.random.Generator
    ) -> None:
        self._count, self._rng = count or 1000, rng
        super().__init__(users, low, high)

    @property
    def centre(self) -> Vector:
        return self._mean

    @property
    def _enough(self) -> int:
        """The fewest samples that show the polytope's shape."""
        return 20 * self.cuts.users

    def load_quantile(self, power_mw: Vector, share: float) -> float:
        rank = round(share * (len(self.samples) - 1))
        return float(np.partition(self.samples @ power_mw, rank)[rank])

    def _gain_quantiles(self, share: float) -> Vector:
        rank = round(share * (len(self.samples) - 1))
        return np.array(np.partition(self.samples, rank, axis=0)[rank])

    def _absorb(self, row: int) -> bool:
        cuts, points = self.cuts, self.samples
        bounds = cuts.bounds.copy()
        for _ in range(_MOST_APPROACHES):
            loads = points @ cuts.normals[row]
            passed = points[loads < cuts.bounds[row]]
            if 4 * len(passed) >= self._enough:  # Rough axes will do for one walk.
                self._draw(passed[-1], rounding_axes(passed))
                return True
            if len(passed):
                self._round_and_draw(passed[-1], rounding_axes(points))
                return True
            bounds[row] = np.quantile(loads, 0.1)
            start, axes = points[loads.argmin()], rounding_axes(points)
            points = hit_and_run(cuts.normals, bounds, start, axes, self._enough, self._rng)
        return False

    def _fit(self, inside: Vector) -> None:
        # The first axes are those of Dikin's ellipsoid, which fits between the nearest cuts.
        scaled = self.cuts.normals * inside / self.cuts.slack(inside)[:, None]
        _, lengths, directions = np.linalg.svd(scaled, full_matrices=False)
        self._round_and_draw(inside, directions / np.maximum(lengths, 1e-12)[:, None] * inside)

    def _round_and_draw(self, start: Vector, axes: Matrix) -> None:
        """Make short walks until the volume that they cover settles, and then the real one."""
        cuts, log_volume = self.cuts, np.inf
        for _ in range(_MOST_ROUNDINGS):
            points = hit_and_run(cuts.normals, cuts.bounds, start, axes, self._enough, self._rng)
            start, axes = points[-1], rounding_axes(points)
            before, log_volume = log_volume, np.log(axes.diagonal()).sum()
            if abs(log_volume - before) < 0.5:
                break
        self._draw(start, axes)

    def _draw(self, start: Vector, axes: Matrix) -> None:
        self._start, self._axes = start.copy(), axes
        self._seed = self._rng.integers(1 << 53, size=1)
        self._redraw()

    def _redraw(self) -> None:
        cuts, rng = self.cuts, np.random.default_rng(self._seed)
        count = max(self._count, self._enough)
        self.samples = hit_and_run(cuts.normals, cuts.bounds, self._start, self._axes, count, rng)
        self._mean: Vector = self.samples.mean(axis=0)

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._redraw()
