"""The paper's probing rule, on each of its three beliefs."""

import numpy as np

from cbs.arrays import Vector
from cbs.learn.cuts import RESOLUTION
from cbs.learn.ellipsoid import Ellipsoid
from cbs.learn.ep import EpGaussian
from cbs.learn.polytope import PolytopeSamples
from cbs.policy.allocation import round_down
from cbs.policy.horizon import B, HorizonMethod, lowest_powers, only
from cbs.policy.method import Radios, check_samples

_MOST_RESCALINGS = 8


class RandomDirection(HorizonMethod[B]):
    """Probe at p = βθ, with θ drawn at random and β such that Pr[h·p <= 1] is the paced α."""

    def _probe(self, radios: Radios, ack_share: float) -> Vector | None:
        # Absolute values have the law of redrawing until no entry is negative, in one draw.
        direction = np.abs(self._rng.standard_normal(len(radios.cap_mw))) * (radios.cap_mw > 0)
        power_mw = round_down(self._scaled(direction, radios.cap_mw, ack_share), radios)
        leader = direction.argmax()
        if power_mw[leader] == 0:
            # Its share is below its minimum. It must be probed alone, or it would never be learned.
            lowest_mw = only(leader, lowest_powers(radios))
            if 0 < lowest_mw @ self.belief.cuts.floors() < 1 - 2 * RESOLUTION:
                wanted_mw = self._scaled(lowest_mw, radios.cap_mw, ack_share)
                return round_down(np.maximum(wanted_mw, lowest_mw), radios)
        return power_mw if power_mw.any() else None

    def _scaled(self, power_mw: Vector, cap_mw: Vector, ack_share: float) -> Vector:
        """Apply β = 1/F⁻¹(α), and again while caps take away part of the load."""
        cuts = self.belief.cuts
        for _ in range(_MOST_RESCALINGS):
            # A Gaussian or an ellipsoid reaches out of the box, even to negative gains.
            total_mw = float(power_mw.sum())
            load = self.belief.load_quantile(power_mw, ack_share)
            power_mw = power_mw / min(max(load, cuts.low * total_mw), cuts.high * total_mw)
            if (power_mw <= cap_mw).all():
                break
            power_mw = np.minimum(power_mw, cap_mw)
            if (power_mw == cap_mw).all():
                break
        return power_mw


class Ep(RandomDirection[EpGaussian]):
    """The paper's method: Expectation Propagation."""

    def _prior(self, low: float, high: float) -> EpGaussian:
        return EpGaussian(self.setup.users, low, high)


class Mcmc(RandomDirection[PolytopeSamples]):
    """The paper's accurate baseline: uniform samples of the polytope."""

    def _prior(self, low: float, high: float) -> PolytopeSamples:
        check_samples(self.setup.users, self.setup.samples)
        return PolytopeSamples(self.setup.users, low, high, self.setup.samples, self._rng)


class Mve(RandomDirection[Ellipsoid]):
    """The paper's cheap baseline: the minimum-volume ellipsoid."""

    def _prior(self, low: float, high: float) -> Ellipsoid:
        return Ellipsoid(self.setup.users, low, high)
