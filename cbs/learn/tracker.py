"""The filter of `track`: the gains and the PU's own loss, kept up to date for ever."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbs.arrays import Vector
from cbs.learn.doubt import age_doubts
from cbs.learn.evidence import MISHEARD
from cbs.learn.log_sum import DB
from cbs.learn.posterior import (
    MOST_EVENTS,
    MOST_OWN_LOSS,
    MOST_UNTESTED,
    OPEN_BATCHES,
    Batch,
    Posterior,
    load,
    save,
)
from cbs.learn.regimes import FIRST_WEIGHTS, harm_probability, observe, pass_time, quantiles

PRIOR_SPREAD = 0.16
"""The prior's standard deviation, as a share of the operator's range of limits."""
LEAST_PRIOR_SPREAD = 8.0 * DB
"""However narrow that range, it may be wrong."""
SHARED_PRIOR = 0.12
"""The share of the prior's variance that all SUs have in common: the range may be off centre."""
LONG_RUN_SPREAD = 15.0 * DB
"""The standard deviation that a limit returns to when nothing is heard of it for long."""
FIRST_OWN_LOSS = 0.17
"""The PU's own loss before any is seen, as a share of the allowed NACK ratio."""
LEAST_OWN_LOSS = 0.01
"""The same share at its lowest, which leaves room for a misheard ACK."""
OWN_LOSS_PRIOR_NACKS = 8.0
"""The first guess of the own loss counts as the events in which so many NACKs are allowed."""
OWN_LOSS_MEMORY_NACKS = 30.0
"""It is then averaged over the events in which the PU loses so many packets unaided."""
CURVE_SPREAD = 0.15 * DB
"""The standard deviation that not knowing the loss curve's width adds to every interval."""
CALIBRATION = np.array([[0.78], [1.3], [1.0]])
"""Each regime's spread is scaled by this in intervals. The still one allows for more wander than a
still channel has, so that probing goes on; the drifting one lags behind a fast drift."""
OPEN_ASKS = 3
"""Events at the same powers are weighed together until so many more probes have been chosen."""
_LEAST_PAUSE_CHANCE = 1e-12
"""A gap is never impossible."""


class Tracker:
    """Takes events in any order, and works out the belief when it is read.

    A station hands over a probe's NACKs at once and its ACKs later. Taken one by one in that order
    they would look like a jump, so the last few batches stay open, and are weighed again when they
    grow. Reading changes no result.
    """

    def __init__(self, users: int, limit_range_dbm: tuple[float, float], ratio: float) -> None:
        low_dbm, high_dbm = limit_range_dbm
        self._ratio = ratio
        self._prior_mean = -DB * (low_dbm + high_dbm) / 2
        self._variance = max(PRIOR_SPREAD * DB * (high_dbm - low_dbm), LEAST_PRIOR_SPREAD) ** 2
        self._most_variance = max(self._variance, LONG_RUN_SPREAD**2)
        self._settled = self._prior(users)
        self._batches: list[Batch] = []

    def _prior(self, users: int) -> Posterior:
        cov = self._variance * (SHARED_PRIOR + (1 - SHARED_PRIOR) * np.eye(users))
        regimes = len(FIRST_WEIGHTS)
        return Posterior(
            weights=FIRST_WEIGHTS.copy(),
            means=np.full((regimes, users), self._prior_mean),
            covs=np.stack([cov] * regimes),
            doubts=np.zeros(users),
            untested=np.zeros(users),
            own_loss=FIRST_OWN_LOSS * self._ratio,
            own_events=OWN_LOSS_PRIOR_NACKS / self._ratio,
        )

    def hear(self, power_mw: list[float], nack: bool, ask: int, ticks: float, most: int = 1) -> int:
        """Take as many of `most` like events as fit in one batch, and return how many.

        Each lasted `ticks`, at a time when `ask` probes had been chosen.
        """
        batches = self._batches
        for index in reversed(range(len(batches))):
            batch = batches[index]
            room = ask < batch.until_ask and batch.acks + batch.nacks < MOST_EVENTS
            if room and batch.power_mw == power_mw:
                for stale in batches[index:]:
                    stale.after = None
                break
        else:
            self._open(batch := Batch(power_mw, ask + OPEN_ASKS))
        count = min(most, MOST_EVENTS - batch.acks - batch.nacks)
        batch.acks += count * (not nack)
        batch.nacks += count * nack
        batch.ticks += count * ticks
        return count

    def hear_gap(self, power_mw: list[float], pause_chance: float, ticks: float) -> None:
        """Take a gap in the feedback, whose likelihood is pause_chance + (1 − pause_chance)·harm."""
        self._open(Batch(power_mw, until_ask=0, nacks=1, ticks=ticks, pause_chance=pause_chance))

    def _open(self, batch: Batch) -> None:
        if len(self._batches) == OPEN_BATCHES:
            oldest = self._batches.pop(0)
            self._settled = oldest.after or self._updated(self._settled, oldest)
        self._batches.append(batch)

    def close(self, power_mw: list[float]) -> None:
        """Start a new batch for these powers, as they have been chosen again.

        A Gaussian learns little from a NACK that many SUs may have caused. If a repeat were weighed
        together with it, the belief would not move, and the same probe would be chosen yet again.
        """
        for batch in self._batches:
            if batch.power_mw == power_mw:
                batch.until_ask = 0

    def posterior(self) -> Posterior:
        """Return the posterior after all events so far. It must not be changed."""
        posterior = self._settled
        for batch in self._batches:
            posterior = batch.after = batch.after or self._updated(posterior, batch)
        return posterior

    def _updated(self, before: Posterior, batch: Batch) -> Posterior:
        posterior = before.copy()
        mixture = (posterior.weights, posterior.means, posterior.covs)
        pass_time(*mixture, batch.ticks, self._prior_mean, self._most_variance)
        age_doubts(posterior.doubts, posterior.covs, batch.ticks, self._most_variance)
        np.minimum(posterior.untested + batch.ticks, MOST_UNTESTED, out=posterior.untested)
        loss, own_chance = posterior.own_loss, 1.0
        if batch.pause_chance is not None:
            # With this as the own loss, a NACK's likelihood is in proportion to the gap's.
            loss = max(batch.pause_chance, _LEAST_PAUSE_CHANCE) * (1 - MISHEARD)
        if any(batch.power_mw):
            power_mw = np.array(batch.power_mw)
            own_chance = observe(
                *mixture,
                posterior.doubts,
                posterior.untested,
                power_mw,
                loss,
                batch.acks,
                batch.nacks,
            )
        if batch.pause_chance is not None:
            return posterior
        # A running mean of the NACKs that were the PU's own. Events under a risky probe say little
        # about those, so they do not slow it down.
        events = batch.acks + batch.nacks
        memory = OWN_LOSS_MEMORY_NACKS / max(loss, FIRST_OWN_LOSS * self._ratio)
        posterior.own_events = min(posterior.own_events + events * own_chance, memory)
        loss += (batch.nacks * own_chance - events * loss) / max(posterior.own_events, events)
        posterior.own_loss = min(max(loss, LEAST_OWN_LOSS * self._ratio), MOST_OWN_LOSS)
        return posterior

    def harm_probability(self, power_mw: Vector) -> float:
        """Return the probability that interference under these powers destroys a packet."""
        posterior = self.posterior()
        return harm_probability(posterior.weights, posterior.means, posterior.covs, power_mw)

    def quantiles(self, share: float) -> Vector:
        """Return the value that each ln h stays below with probability `share`."""
        posterior = self.posterior()
        variances = np.diagonal(posterior.covs, axis1=1, axis2=2)
        spreads = np.sqrt(CALIBRATION**2 * variances + CURVE_SPREAD**2)
        return quantiles(posterior.weights, posterior.means, np.ascontiguousarray(spreads), share)

    def _settle(self) -> Posterior:
        self._settled, self._batches = self.posterior().copy(), []
        return self._settled

    def widen(self, spread_db: float) -> None:
        """Allow for every limit having moved by this standard deviation."""
        covs = self._settle().covs
        each = np.arange(covs.shape[1])
        covs[:, each, each] += np.clip(
            self._most_variance - covs[:, each, each], 0, (spread_db * DB) ** 2
        )

    def select(self, sources: Sequence[int | None]) -> None:
        """Change the set of users: each entry is an old index, or None for a user at the prior."""
        old, new = self._settle(), self._prior(len(sources))
        kept = np.array([i for i, source in enumerate(sources) if source is not None], dtype=int)
        if len(kept):
            taken = np.array([source for source in sources if source is not None])
            new.means[:, kept] = old.means[:, taken]
            new.covs[:, kept, :] = new.covs[:, :, kept] = 0.0
            new.covs[:, kept[:, None], kept] = old.covs[:, taken[:, None], taken]
            new.doubts[kept] = old.doubts[taken]
            new.untested[kept] = old.untested[taken]
            new = replace(
                old, means=new.means, covs=new.covs, doubts=new.doubts, untested=new.untested
            )
        self._settled = new

    def state(self) -> dict[str, Any]:
        """Return the belief as plain data."""
        return save(self._settled, self._batches)

    def restore(self, state: dict[str, Any]) -> None:
        """Take up such a state. Raises ValueError if it is damaged."""
        self._settled, self._batches = load(state, users=len(self._settled.doubts))
