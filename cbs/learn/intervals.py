"""One interval for each gain, with a density that is uniform in dB."""

import numpy as np

from cbs.arrays import Vector
from cbs.learn.region import Region


class Intervals(Region):
    """A box that holds the polytope. It is the polytope itself when users are probed one by one."""

    saved = ("least", "most")
    least: Vector
    most: Vector

    @property
    def centre(self) -> Vector:
        return np.sqrt(self.least * self.most)

    def load_quantile(self, power_mw: Vector, share: float) -> float:
        """Exact for one user at a time; for several, each is taken at its own quantile."""
        return float(power_mw @ self._gain_quantiles(share))

    def _gain_quantiles(self, share: float) -> Vector:
        return self.least * (self.most / self.least) ** share

    def _absorb(self, row: int) -> bool:
        normal = self.cuts.normals[row]
        ack, heard = normal.sum() > 0, normal != 0
        # A gain can be no further from its most favourable end than the room left by all of them.
        best = self.least if ack else self.most
        room = self.cuts.bounds[row] - normal @ best
        if room <= 0:
            return False
        furthest = best[heard] + room / normal[heard]
        if ack:
            self.most[heard] = np.minimum(self.most[heard], furthest)
        else:
            self.least[heard] = np.maximum(self.least[heard], furthest)
        return True

    def _fit(self, inside: Vector) -> None:
        cuts = self.cuts
        self.least, self.most = np.full(cuts.users, cuts.low), np.full(cuts.users, cuts.high)
        for row in range(cuts.faces, len(cuts)):
            self._absorb(row)
