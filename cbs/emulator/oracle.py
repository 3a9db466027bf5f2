"""The powers that known gains allow, worked out apart from the station, which they are to judge."""

import numpy as np
from scipy.optimize import minimize

from cbs.arrays import Matrix, Vector


def best_powers_mw(gains: Matrix, max_mw: Vector, noise_mw: Vector) -> Vector:
    """Return the powers with the highest sum rate at which no receiver's load is above 1.

    `gains` has a row for each receiver. Given a price on each one's load, the best powers are
    capped water-filling, and the right prices minimise the dual function.

    >>> best_powers_mw(np.array([[1.0, 2.0]]), np.full(2, 100.0), np.full(2, 0.01)).round(4)
    array([0.505 , 0.2475])
    """

    def fill(prices: Vector) -> Vector:
        return np.clip(1 / (prices @ gains) - noise_mw, 0, max_mw)

    def dual(prices: Vector) -> tuple[float, Vector]:
        power_mw = fill(prices)
        room = 1 - gains @ power_mw
        return float(np.log1p(power_mw / noise_mw).sum() + prices @ room), room

    bounds = [(1e-12, None)] * len(gains)
    found = minimize(
        dual, np.ones(len(gains)), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12
    )
    power_mw = fill(found.x)
    return power_mw / max(1.0, float((gains @ power_mw).max()))
