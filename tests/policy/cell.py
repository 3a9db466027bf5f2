"""A primary user with several receivers, and SUs that may be idle, for tests and benchmarks."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from cbs import Learner
from tests.policy.field import MAX_DBM, oracle_rate


@dataclass(frozen=True)
class Cell:
    """Each slot holds one receiver's packet, and the powers are chosen anew for each."""

    users: int
    traffic: tuple
    """Each receiver's share of the packets."""
    slots: int
    limits_dbm: tuple = (-20.0, 30.0)
    width_db: float = 1.0
    own_loss: float = 0.02
    flips: float = 0.005
    drift_db: float = 0.0
    away: tuple = (0.0, 0.0)
    """Between these shares of the run the last receiver is gone. Its limits then move by 3 dB."""
    busy_share: float = 1.0
    busy_slots: int = 50
    """So often, each SU is drawn anew as having something to send, with chance `busy_share`."""
    learner: dict = field(default_factory=dict)


@dataclass
class CellRun:
    learner: Learner
    limits_dbm: np.ndarray
    shares: np.ndarray
    """Of the oracle's sum rate, in each slot; 0 when any receiver is 3 dB over its threshold."""
    worst_window: int
    worst_loss: float
    """The share of its packets that the worst-off receiver lost."""

    @property
    def share(self):
        return np.nanmean(self.shares[len(self.shares) // 2 :])


def best_rate(gains, noise_mw, load):
    """Return the highest sum rate that keeps every receiver at this load or less."""
    if len(gains) == 1:
        return oracle_rate(gains[0], noise_mw, load)
    # The unknowns are shares of the power that each SU could send alone.
    alone_mw = np.minimum(load / gains.max(axis=0), 10 ** (MAX_DBM / 10))
    snr, loads = alone_mw / noise_mw, gains * alone_mw / load
    return -minimize(
        lambda x: (-np.log1p(snr * x).sum(), -snr / (1 + snr * x)),
        np.full(len(snr), 1 / len(snr)),
        jac=True,
        bounds=[(0, 1)] * len(snr),
        constraints={"type": "ineq", "fun": lambda x: 1 - loads @ x, "jac": lambda x: -loads},
    ).fun


def play(case, seed=0):
    rng, receivers = np.random.default_rng([78, seed]), len(case.traffic)
    given = {"protection": 0.9, "window": 100, "link_snr_db": 30.0, "seed": seed} | case.learner
    learner = Learner([MAX_DBM] * case.users, receivers=receivers, **given)
    limits = rng.uniform(*case.limits_dbm, (receivers, case.users))
    noise_mw = 10 ** ((MAX_DBM - given["link_snr_db"]) / 10)
    excess = (1 - given["protection"] - case.own_loss) / (1 - case.own_loss)
    allowed_load = 10 ** (case.width_db * ndtri(excess) / 10)
    leaves, returns = (round(share * case.slots) for share in case.away)
    shares, events = [], [[] for _ in range(receivers)]
    for start in range(0, case.slots, case.busy_slots):
        here = receivers - (leaves <= start < returns)
        moved_db = 3.0 if 0 <= start - returns < case.busy_slots < returns else 0.0
        limits[-1] += moved_db * rng.normal(size=case.users)
        limits += case.drift_db * case.busy_slots**0.5 * rng.normal(size=limits.shape)
        gains, busy = 10 ** (-limits[:here] / 10), rng.random(case.users) < case.busy_share
        best = best_rate(gains[:, busy], noise_mw, allowed_load) if busy.any() else np.nan
        cap_mw = None if busy.all() else np.where(busy, np.inf, 0.0)
        traffic = np.array(case.traffic[:here]) / sum(case.traffic[:here])
        heard = rng.choice(here, case.busy_slots, p=traffic).tolist()
        for k, (losing, flipping) in zip(heard, rng.random((len(heard), 2)).tolist(), strict=True):
            power = learner.ask(cap_mw)
            loads_db = 10 * np.log10(gains @ power + 1e-30)
            lost = losing < case.own_loss + (1 - case.own_loss) * ndtr(loads_db[k] / case.width_db)
            nack = bool(lost) != (flipping < case.flips)
            learner.tell(power, not nack, receiver=k)
            events[k].append((lost, nack and power.any()))
            shares.append(np.log1p(power / noise_mw).sum() / best * (loads_db.max() <= 3))
    events = [np.array(each, dtype=float).T for each in events if each]
    worst = max(np.convolve(charged, np.ones(given["window"])).max() for _, charged in events)
    worst_loss = max(lost.mean() for lost, _ in events)
    return CellRun(learner, limits, np.array(shares), int(worst), worst_loss)
