"""A primary user for tests and benchmarks of the Learner, driven the way that a station drives it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from cbs import Learner

MAX_DBM = 20.0


@dataclass(frozen=True)
class Field:
    users: int = 5
    asks: int = 1000
    limits_dbm: tuple = (-20.0, 30.0)
    pool_dbm: tuple = ()
    """If given, the limits are drawn from these instead."""
    width_db: float = 1.0
    own_loss: float = 0.02
    flips: float = 0.005
    drift_db: float = 0.0
    jump_db: float = 0.0
    """A third of the way in, the highest limit falls by this; if negative, the lowest rises."""
    events: int = 1
    """Heard under each probe."""
    unlearned: float = 0.0
    """If not 0, this share of events is only charged, and ACKs are learned one ask late."""
    learner: dict = field(default_factory=dict)


@dataclass
class Run:
    learner: Learner
    limits_dbm: np.ndarray
    powers_mw: np.ndarray
    loads_db: np.ndarray
    shares: np.ndarray
    """Of the oracle's sum rate, at each ask; 0 when the load is 3 dB over the threshold."""
    worst_window: int
    covered: list
    """Whether each 90% interval held, every 50 asks of the second half, for limits under the maximum."""

    @property
    def share(self):
        return self.shares[len(self.shares) // 2 :].mean()


def oracle_rate(gains, noise_mw, load):
    def fill(level):
        return np.clip(np.exp(level) / gains - noise_mw, 0, 10 ** (MAX_DBM / 10))

    level = 50 if gains @ fill(50) <= load else brentq(lambda x: gains @ fill(x) - load, -50, 50)
    return np.log1p(fill(level) / noise_mw).sum()


def play(case, seed=0):
    rng = np.random.default_rng([77, seed])
    given = {"protection": 0.9, "window": 100, "link_snr_db": 30.0, "seed": seed} | case.learner
    learner = Learner([MAX_DBM] * case.users, **given)
    limits = rng.uniform(*case.limits_dbm, case.users)
    if case.pool_dbm:
        limits = rng.choice(case.pool_dbm, case.users)
    noise_mw = 10 ** ((MAX_DBM - given["link_snr_db"]) / 10)
    excess = (1 - given["protection"] - case.own_loss) / (1 - case.own_loss)
    allowed_load = 10 ** (case.width_db * ndtri(excess) / 10)
    powers, loads, shares, charged, covered, late = [], [], [], [], [], []
    for ask in range(case.asks):
        jumps = case.jump_db and ask == case.asks // 3
        if jumps:
            limits[np.argmax(np.sign(case.jump_db) * limits)] -= case.jump_db
        gains = 10 ** (-limits / 10)
        if ask == 0 or jumps or (case.drift_db and ask % 10 == 0):
            best = oracle_rate(gains, noise_mw, allowed_load)
        power = learner.ask()
        while late:
            learner.learn(late.pop(), True)
        load_db = 10 * np.log10(gains @ power + 1e-30)
        loss = case.own_loss + (1 - case.own_loss) * ndtr(load_db / case.width_db)
        for lost, flipped, skipped in rng.random((case.events, 3)).tolist():
            nack = bool(lost < loss) != (flipped < case.flips)
            learner.tell(power, not nack, learn=not case.unlearned)
            charged.append(nack and power.any())
            if case.unlearned and skipped >= case.unlearned:
                learner.learn(power, False) if nack else late.append(power)
        powers.append(power)
        loads.append(load_db)
        shares.append(np.log1p(power / noise_mw).sum() / best if load_db <= 3 else 0.0)
        if ask % 50 == 49 and ask > case.asks / 2:
            low, high = learner.limit_intervals_dbm()
            covered += ((low <= limits) & (limits <= high))[limits < MAX_DBM].tolist()
        if case.drift_db:
            limits = limits + case.drift_db * rng.normal(size=case.users)
    totals = np.cumsum([0] * given["window"] + charged)
    worst = int((totals[given["window"] :] - totals[: -given["window"]]).max())
    return Run(learner, limits, np.array(powers), np.array(loads), np.array(shares), worst, covered)
