"""The minimum-volume-ellipsoid cutting-plane method.

The first ellipsoid is the smallest around the prior box. A cut that lies more than 1/N of the
radius beyond the centre changes nothing, which is the fate of every ACK at a high protection.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from cbs.arrays import Matrix, Vector
from cbs.learn.region import Region


def ball_quantile(dimensions: int, share: float) -> float:
    """Return the t for which `share` of the unit ball's volume has a first coordinate below t.

    >>> round(ball_quantile(3, 27 / 32), 9)  # a cap of height 1/2 holds 5/32 of a sphere
    0.5
    """
    shape = (dimensions + 1) / 2
    return 2 * float(betaincinv(shape, shape, share)) - 1


class Ellipsoid(Region):
    """The set {middle + axes @ u : |u| <= 1}, which always holds the whole polytope."""

    saved = ("middle", "axes")
    middle: Vector
    axes: Matrix

    @property
    def centre(self) -> Vector:
        return self.middle

    def load_quantile(self, power_mw: Vector, share: float) -> float:
        reach = np.linalg.norm(power_mw @ self.axes)
        return float(power_mw @ self.middle + ball_quantile(self.cuts.users, share) * reach)

    def _gain_quantiles(self, share: float) -> Vector:
        reach = np.linalg.norm(self.axes, axis=1)
        return np.asarray(self.middle + ball_quantile(self.cuts.users, share) * reach)

    def cut(self, normal: Vector, bound: float) -> bool:
        """Become the smallest ellipsoid around the part with normal·h <= bound, if there is any."""
        n = self.cuts.users
        direction = normal @ self.axes
        reach = float(np.linalg.norm(direction))
        beyond = float(normal @ self.middle - bound)
        if beyond >= reach:
            return False
        if beyond <= -reach / n:
            return True  # So shallow a cut leaves a part that no smaller ellipsoid holds.
        depth, direction = beyond / reach, direction / reach
        radius = self.axes @ direction
        along = n * (1 - depth) / (n + 1)
        across = n * math.sqrt((1 - depth**2) / (n**2 - 1)) if n > 1 else along
        self.middle = self.middle - (1 + n * depth) / (n + 1) * radius
        self.axes = across * self.axes + (along - across) * np.outer(radius, direction)
        return True

    def _absorb(self, row: int) -> bool:
        cuts = self.cuts
        if not self.cut(cuts.normals[row], cuts.bounds[row]):
            return False
        # Each cut stretches the other axes, and can push the middle out of the prior box.
        for _ in range(cuts.faces):
            beyond = np.concatenate([self.middle - cuts.high, cuts.low - self.middle])
            depths = beyond / np.tile(np.linalg.norm(self.axes, axis=1), 2)
            face = depths.argmax()
            if depths[face] < -0.5 / cuts.users:
                break
            if not self.cut(cuts.normals[face], cuts.bounds[face]):
                return False
        return True

    def _enclose_box(self) -> None:
        cuts = self.cuts
        self.middle = self._middle()
        self.axes = math.sqrt(cuts.users) * (cuts.high - cuts.low) / 2 * np.eye(cuts.users)

    def _fit(self, inside: Vector) -> None:
        self._enclose_box()
        for row in range(self.cuts.faces, len(self.cuts)):
            self._absorb(row)

    def select(self, sources: Sequence[int | None]) -> None:
        """Enclose the ellipsoid's shadow on those who stay, times the prior of those who join.

        Replaying the cuts would lose much: what is deep enough in N dimensions is not in N + 1.
        """
        middle, axes = self.middle, self.axes
        super().select(sources)
        places = [place for place, user in enumerate(sources) if user is not None]
        users = [user for user in sources if user is not None]
        self._enclose_box()
        if users:
            shadow = np.linalg.qr(axes[users].T).R.T
            self.middle[places] = middle[users]
            self.axes[np.ix_(places, places)] = math.sqrt(len(sources) / len(users)) * shadow
