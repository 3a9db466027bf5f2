"""Expectation Propagation: a Gaussian in place of the uniform density on the polytope.

This is Algorithm 1 of the paper. A cut a·h <= b bears on h only through the number a·h, so its
site is exp(-τ(a·h)²/2 + ν(a·h)): two scalars, and an update of rank one.
"""

import math

import numpy as np
from scipy.special import ndtri

from cbs.arrays import Matrix, Vector
from cbs.compiled import kernel
from cbs.learn.region import Region

SWEEPS = 5
"""The paper's N_EP. Sites are kept from probe to probe, so fewer are usually enough."""
_SWEEPS_AFRESH = 100
_SETTLED = 0.05
"""Sweeps end when no site moves its mean by more than this many standard deviations."""


@kernel()
def truncated_moments(z: float) -> tuple[float, float]:
    """Return the mean and variance of a standard normal variable that is known to be below z.

    >>> [round(moment, 4) for moment in truncated_moments(0.0)]  # -√(2/π) and 1 - 2/π
    [-0.7979, 0.3634]
    """
    if z > -6.0:
        ratio = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(-z / math.sqrt(2))
        return -ratio, 1 - ratio * (ratio + z)
    # Further out that difference cancels. Laplace's continued fraction gives it directly.
    second = 0.0
    for k in range(40, 1, -1):
        second = k / (second - z)
    first = 1 / (second - z)
    return z - first, first * (second - first)


@kernel(fastmath={"reassoc", "contract"}, error_model="numpy")
def refine_site(
    normal: Vector, bound: float, site: Vector, mean: Vector, cov: Matrix, pull: Vector
) -> float:
    """Match moments for one cut, in place. Return how far that moved the Gaussian.

    `site` is (τ, ν), and `pull` is scratch space.
    """
    users = len(mean)
    centre = variance = 0.0
    for i in range(users):
        total = 0.0
        for j in range(users):
            total += cov[i, j] * normal[j]
        pull[i] = total
        centre += normal[i] * mean[i]
        variance += normal[i] * total
    others = 1 - site[0] * variance
    if not (variance > 0 and others > 1e-12):
        return 0.0  # Without this site there is no Gaussian to truncate.
    cavity_variance = variance / others
    cavity_centre = centre + cavity_variance * (site[0] * centre - site[1])
    z = (bound - cavity_centre) / math.sqrt(cavity_variance)
    if z > 7 and site[0] * variance < 1e-9:
        return 0.0  # Most old cuts are far away, and have no effect.
    shift, shrink = truncated_moments(z)
    shrink = max(shrink, 1e-8)  # Any more in one step would leave only rounding error in cov.
    new_centre = cavity_centre + shift * math.sqrt(cavity_variance)
    new_variance = shrink * cavity_variance
    site[0] = (1 - shrink) / new_variance
    site[1] = site[0] * new_centre + (new_centre - cavity_centre) / cavity_variance
    step, scale = (new_centre - centre) / variance, (new_variance / variance - 1) / variance
    for i in range(users):
        mean[i] += step * pull[i]
        for j in range(users):
            cov[i, j] += scale * pull[i] * pull[j]
    return max(math.fabs(step) * math.sqrt(variance), math.fabs(scale) * variance)


@kernel()
def propagate(
    normals: Matrix,
    bounds: Vector,
    sites: Matrix,
    mean: Vector,
    cov: Matrix,
    sweeps: int,
    settled: float,
) -> None:
    """Refine every site in turn, the newest first, until they settle or the sweeps run out."""
    pull = np.empty(len(mean))
    for _ in range(sweeps):
        moved = 0.0
        for row in range(len(bounds) - 1, -1, -1):
            moved = max(moved, refine_site(normals[row], bounds[row], sites[row], mean, cov, pull))
        for i in range(len(mean)):
            for j in range(i):
                cov[i, j] = cov[j, i]  # Rounding makes the halves differ, and that would grow.
        if moved < settled:
            break


class EpGaussian(Region):
    """The Gaussian N(mean, cov), which is the product of one site for each cut and face."""

    saved = ("mean", "cov", "sites")
    mean: Vector
    cov: Matrix
    sites: Matrix

    @property
    def centre(self) -> Vector:
        return self.mean

    def load_quantile(self, power_mw: Vector, share: float) -> float:
        """Return the paper's F⁻¹(α; c₁, c₂)."""
        variance = max(float(power_mw @ self.cov @ power_mw), 0.0)
        return float(power_mw @ self.mean + ndtri(share) * math.sqrt(variance))

    def _gain_quantiles(self, share: float) -> Vector:
        return np.asarray(self.mean + ndtri(share) * np.sqrt(self.cov.diagonal()))

    def _absorb(self, row: int) -> bool:
        if row == len(self.sites):
            self.sites = np.concatenate([self.sites, np.zeros((1, 2))])
        self.sites[row] = 0.0
        return self._propagate(SWEEPS) or self._propagate(_SWEEPS_AFRESH)

    def _propagate(self, sweeps: int) -> bool:
        """Return whether the result is sound: once EP has settled, its mean is inside every cut."""
        cuts = self.cuts
        propagate(cuts.normals, cuts.bounds, self.sites, self.mean, self.cov, sweeps, _SETTLED)
        # On an empty polytope the sites grow without bound, and may have overflowed.
        with np.errstate(all="ignore"):
            return bool(cuts.slack(self.mean).min() > 0 and self.cov.diagonal().min() > 0)

    def _fit(self, inside: Vector) -> None:
        cuts = self.cuts
        variance = (cuts.high - cuts.low) ** 2 / 12
        self.mean, self.cov = self._middle(), variance * np.eye(cuts.users)
        # Each pair of faces starts with equal shares in the moments of the uniform density.
        self.sites = np.zeros((len(cuts), 2))
        self.sites[: cuts.faces, 0] = 0.5 / variance
        self.sites[: cuts.faces, 1] = 0.5 / variance * (cuts.normals[: cuts.faces] @ self.mean)
        if not self._propagate(_SWEEPS_AFRESH) and len(cuts) > cuts.faces:
            # What is left is a sliver too thin for floating point: give up its tighter half.
            slack = cuts.slack(inside)
            cuts.keep(slack > np.median(slack[cuts.faces :]))
            self._fit(inside)
