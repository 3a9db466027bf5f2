"""The two yardsticks: a staircase that learns no gains, and an oracle that knows them."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from cbs.arrays import Matrix, Vector, from_db
from cbs.policy.allocation import allocate
from cbs.policy.budget import Budget
from cbs.policy.method import Radios
from cbs.sim.case import Case

_STEP_DB = 1.0
_SHARE_OF_BUDGET = 0.7


class Staircase:
    """One power for all users: down a step at a NACK and up a little at an ACK, within the budgets."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._budgets = [Budget(case.protection, case.window) for _ in case.receiver_names]
        self._floor_dbm = case.limit_range_dbm[0] - 10 * np.log10(case.users)
        self._level_dbm = min(self._floor_dbm, case.max_power_dbm)
        self._up_db = _STEP_DB  # until the first NACK

    def ask(self) -> Vector:
        permitted = all(budget.permits() for budget in self._budgets)
        return np.full(self._case.users, 10 ** (self._level_dbm / 10) * permitted)

    def tell(self, power_mw: Vector, ack: bool | None, receiver: int) -> None:
        if ack is None:
            return
        self._budgets[receiver].record(not ack and bool(power_mw.any()))
        if not power_mw.any():
            return
        if not ack:
            nack_share = _SHARE_OF_BUDGET * (1 - self._case.protection)
            self._up_db = _STEP_DB * nack_share / (1 - nack_share)
        level_dbm = self._level_dbm + (self._up_db if ack else -_STEP_DB)
        self._level_dbm = min(max(level_dbm, self._floor_dbm - 10), self._case.max_power_dbm)


class Oracle:
    """Water-fills on the true gains. It keeps the protection on average, but not in each window."""

    def __init__(self, case: Case) -> None:
        max_mw, zeros = from_db(np.full(case.users, case.max_power_dbm)), np.zeros(case.users)
        self._radios = Radios(
            cap_mw=max_mw,
            min_mw=zeros,
            step_db=zeros,
            max_mw=max_mw,
            noise_mw=max_mw / from_db(case.link_snr_db),
            weight=np.ones(case.users),
            objective="sum-rate",
        )
        self._load = float(from_db(case.primary.allowed_load_db(case.protection)))
        self._shares = np.ones(case.users)

    def see(self, gains: Matrix) -> None:
        """Take the gains as they now are, in a row for each receiver."""
        if len(gains) == 1:
            self._power_mw = allocate(gains[0], self._radios, self._load)
        else:
            self._power_mw = self._fill_jointly(gains / self._load)
        self.sum_rate = max(float(self.rates(self._power_mw).sum()), 1e-300)

    def _fill_jointly(self, gains: Matrix) -> Vector:
        """Maximise the sum rate under `gains @ p <= 1`, starting from the last solution."""
        # The solver works on each power as a share of the most that its user could send alone.
        most_mw = np.minimum(self._radios.cap_mw, 1 / gains.max(axis=0))
        snr, loads = most_mw / self._radios.noise_mw, gains * most_mw
        unit = np.log1p(snr).max()

        def cost(shares: Vector) -> tuple[float, Vector]:
            return -np.log1p(shares * snr).sum() / unit, -snr / (1 + shares * snr) / unit

        shares = minimize(
            cost,
            self._shares / max(1.0, (loads @ self._shares).max()),
            method="SLSQP",
            jac=True,
            bounds=[(0.0, 1.0)] * len(snr),
            constraints=LinearConstraint(loads, ub=1.0),
            tol=1e-9,
        ).x
        self._shares = shares / max(1.0, (loads @ shares).max())
        return np.asarray(self._shares * most_mw)

    def ask(self) -> Vector:
        return self._power_mw

    def tell(self, power_mw: Vector, ack: bool | None, receiver: int) -> None:
        """It has nothing to learn."""

    def rates(self, power_mw: Vector) -> Vector:
        """Return each user's rate in bit/s/Hz."""
        return np.asarray(np.log1p(power_mw / self._radios.noise_mw) / np.log(2))
