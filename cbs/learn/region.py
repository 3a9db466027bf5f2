"""What the beliefs that take feedback as exact have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from cbs.arrays import Vector
from cbs.learn.cuts import Cuts

# A hard bound has to cover nearly all of a spread: this many standard deviations, or this share.
_COVER_SPREADS = 2.0
_COVER_SHARE = 0.999
_MOST_WIDENING_DB = 300.0


class Region(ABC):
    """A summary of the polytope of cuts: a Gaussian, samples, an ellipsoid or a box.

    Events at the same powers make one cut, on the side of their majority. When a cut leaves
    nothing of the polytope, the newer evidence wins, and the cuts in its way are dropped.
    """

    saved: ClassVar[tuple[str, ...]]
    """The arrays that hold the summary."""

    def __init__(self, users: int, low: float, high: float) -> None:
        self.cuts = Cuts(users, low, high)
        self._fit(self._middle())

    @property
    @abstractmethod
    def centre(self) -> Vector:
        """The estimate of h."""

    @abstractmethod
    def load_quantile(self, power_mw: Vector, share: float) -> float:
        """Return the value that h·p stays below with probability `share`."""

    @abstractmethod
    def _gain_quantiles(self, share: float) -> Vector:
        """Return that quantile of each gain by itself."""

    @abstractmethod
    def _absorb(self, row: int) -> bool:
        """Take in one new cut. Return False if it seems to leave nothing."""

    @abstractmethod
    def _fit(self, inside: Vector) -> None:
        """Summarise the cuts afresh, given a point that is strictly inside them all."""

    @property
    def gains(self) -> Vector:
        """The estimate of h, held to the prior box."""
        return self.cuts.inside_box(self.centre)

    def gain_quantiles(self, share: float) -> Vector:
        """Return the value that each gain stays below with probability `share`."""
        return self._gain_quantiles(share).clip(self.cuts.low, self.cuts.high)

    def observe(self, power_mw: Vector, nack: bool) -> bool:
        """Take one event at powers that are not all zero. Return whether those powers are new."""
        before = self.cuts.find(power_mw)
        if before is not None:
            if self.cuts.vote(before, nack):
                return False
            self.cuts.keep(np.arange(len(self.cuts)) != before)
            self._refit(self.gains)
        estimate = self.gains
        row = self.cuts.add(power_mw, nack, self._loosest() if self.cuts.full else None)
        if not self._absorb(row):
            self._refit(self.cuts.nearest_scaling(estimate, row))
        return before is None

    def widen(self, spread_db: float) -> None:
        """Allow for every gain having moved by this standard deviation."""
        self.cuts.relax(10 ** (min(_COVER_SPREADS * spread_db, _MOST_WIDENING_DB) / 10))
        self._refit(self.gains)

    def select(self, sources: Sequence[int | None]) -> None:
        """Change the set of users: each entry is an old index, or None for a user at the prior."""
        estimate, middle = self.gains, self._middle()[0]
        least = np.minimum(self.gain_quantiles(1 - _COVER_SHARE), estimate)
        most = np.maximum(self.gain_quantiles(_COVER_SHARE), estimate)
        self.cuts = self.cuts.selected(sources, least, most)
        self._refit(np.array([middle if user is None else estimate[user] for user in sources]))

    def _refit(self, point: Vector) -> None:
        """Start again from the cuts that `point` satisfies, which cannot contradict each other."""
        self.cuts.keep(self.cuts.slack(point) > 0)
        self._fit(point)

    def _middle(self) -> Vector:
        return np.full(self.cuts.users, (self.cuts.low + self.cuts.high) / 2)

    def _loosest(self) -> int:
        """Return the row of the cut that lies furthest off, measured in the belief's own widths."""
        cuts = self.cuts
        widths = self._gain_quantiles(0.9) - self._gain_quantiles(0.1) + 1e-12 * self.gains
        distances = cuts.slack(self.gains) / (np.abs(cuts.normals) @ widths)
        return cuts.faces + int(distances[cuts.faces :].argmax())

    def state(self) -> dict[str, Any]:
        """Return the cuts and their summary as plain data."""
        return {"cuts": self.cuts.state()} | {k: getattr(self, k).tolist() for k in self.saved}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a saved state."""
        self.cuts.restore(state["cuts"])
        for name in self.saved:
            like = getattr(self, name)
            setattr(self, name, np.array(state[name], like.dtype).reshape(-1, *like.shape[1:]))
