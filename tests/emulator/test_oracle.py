"""The oracle against another solver, which knows nothing of water-filling."""

import numpy as np
import pytest
from scipy.optimize import minimize

from cbs.emulator.oracle import best_powers_mw


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("receivers", "users"), [(1, 1), (1, 5), (2, 5), (16, 3), (64, 32)])
def test_no_solver_finds_a_higher_rate(seed, receivers, users):
    rng = np.random.default_rng(seed)
    gains = 10 ** (-rng.uniform(-25, 40, (receivers, users)) / 10)
    max_mw, noise_mw = np.full(users, 100.0), 10 ** rng.uniform(-3, 0, users)
    power_mw = best_powers_mw(gains, max_mw, noise_mw)
    assert (gains @ power_mw).max() <= 1 + 1e-9
    assert ((power_mw >= 0) & (power_mw <= max_mw)).all()

    alone_mw = np.minimum(max_mw, 1 / gains.max(axis=0))
    other = minimize(
        lambda part: -np.log1p(part * alone_mw / noise_mw).sum(),
        np.full(users, 1 / users),
        jac=lambda part: -1 / (part + noise_mw / alone_mw),
        bounds=[(0, 1)] * users,
        constraints={"type": "ineq", "fun": lambda part: 1 - gains @ (part * alone_mw)},
    )
    assert np.log1p(power_mw / noise_mw).sum() == pytest.approx(-other.fun, rel=1e-3)
