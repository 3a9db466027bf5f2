"""The two yardsticks: a staircase that learns no gains, and an oracle that knows them."""

import numpy as np

from cbs.arrays import Vector, from_db
from cbs.policy.allocation import allocate
from cbs.policy.budget import Budget
from cbs.policy.method import Radios
from cbs.sim.case import Case

_STEP_DB = 1.0
_SHARE_OF_BUDGET = 0.7


class Staircase:
    """One power for all users: down a step at a NACK and up a little at an ACK, within the budget."""

    def __init__(self, case: Case) -> None:
        self._case, self._budget = case, Budget(case.protection, case.window)
        self._floor_dbm = case.limit_range_dbm[0] - 10 * np.log10(case.users)
        self._level_dbm = min(self._floor_dbm, case.max_power_dbm)
        self._up_db = _STEP_DB  # until the first NACK

    def ask(self) -> Vector:
        return np.full(self._case.users, 10 ** (self._level_dbm / 10) * self._budget.permits())

    def tell(self, power_mw: Vector, ack: bool | None) -> None:
        if ack is None:
            return
        self._budget.record(not ack and bool(power_mw.any()))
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

    def see(self, gains: Vector) -> None:
        """Take the gains as they now are."""
        self._power_mw = allocate(gains, self._radios, self._load)
        self._best = max(self.throughput(self._power_mw), 1e-300)

    def ask(self) -> Vector:
        return self._power_mw

    def tell(self, power_mw: Vector, ack: bool | None) -> None:
        """It has nothing to learn."""

    def throughput(self, power_mw: Vector) -> float:
        """Return the sum rate in bit/s/Hz."""
        return float(np.log1p(power_mw / self._radios.noise_mw).sum() / np.log(2))

    def share(self, power_mw: Vector) -> float:
        """Return the throughput of these powers over that of the oracle's."""
        return self.throughput(power_mw) / self._best
