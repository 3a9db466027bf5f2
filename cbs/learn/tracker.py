"""The belief of `track`: the gains and the PU's own loss, kept up to date for ever."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbs.arrays import Matrix, Vector
from cbs.learn.doubt import age_doubts, allow_for_doubts
from cbs.learn.log_sum import DB
from cbs.learn.regimes import FIRST_WEIGHTS, merge, observe, pass_time, quantiles
from cbs.learn.saved import saved_array, saved_count, saved_number

PRIOR_SPREAD = 0.16
"""The prior's standard deviation, as a share of the operator's range of limits."""
LEAST_PRIOR_SPREAD = 8.0 * DB
"""However narrow that range, it may be wrong."""
SHARED_PRIOR = 0.12
"""The share of the prior's variance that all SUs have in common: the range may be off centre."""
LEAST_REACH = 15.0 * DB
"""The standard deviation that a limit returns to when nothing is heard of it for long."""
FIRST_OWN_LOSS = 0.17
"""The PU's own loss before any is seen, as a share of the allowed NACK ratio."""
LEAST_OWN_LOSS = 0.01
"""The same share at its lowest, which leaves room for a misheard ACK."""
MOST_OWN_LOSS = 0.9
"""The highest own loss, at which a NACK still says something about the gains."""
OWN_LOSS_PRIOR_NACKS = 8.0
"""The first guess of the own loss counts as the events in which so many NACKs are allowed."""
OWN_LOSS_MEMORY_NACKS = 30.0
"""It is then averaged over the events in which the PU loses so many packets unaided."""
CURVE_DOUBT = 0.15 * DB
"""The standard deviation that not knowing the loss curve's width adds to every interval."""
CALIBRATION = np.array([[0.78], [1.3], [1.0]])
"""Each regime's spread is scaled by this in intervals. The still one allows for more wander than a
still channel has, so that probing goes on; the drifting one lags behind a fast drift."""
MOST_UNTESTED = 2000.0
"""The count of ticks stops here, so that no wait makes an audit worth any price."""
OPEN_ASKS = 3
"""Events at the same powers are weighed together until so many more probes have been chosen."""
OPEN_LESSONS = 4
"""And only within so many lessons."""
MOST_EVENTS = 1000
"""In one lesson: the channel is taken to stand still within it."""


@dataclass(slots=True)
class Belief:
    """One Gaussian over ln h for each regime, the doubts about them, and the PU's own loss."""

    weights: Vector
    means: Matrix
    covs: Matrix
    doubts: Vector
    untested: Vector
    """The ticks since each SU last caused a NACK. One that it may have caused counts in part."""
    own_loss: float
    own_events: float
    """How many events in silence would have told as much about the own loss."""

    def copy(self) -> "Belief":
        """Return a belief that shares nothing with this one."""
        arrays = (self.weights.copy(), self.means.copy(), self.covs.copy(), self.doubts.copy())
        return Belief(*arrays, self.untested.copy(), self.own_loss, self.own_events)


@dataclass(slots=True)
class Lesson:
    """The events heard under one power vector."""

    power_mw: list[float]
    until_ask: int
    """It takes more events until this many probes have been chosen."""
    acks: int = 0
    nacks: int = 0
    ticks: float = 0.0
    after: Belief | None = None
    """The belief after this lesson and those before it, once worked out."""


class Tracker:
    """Takes events in any order, and works out the belief when it is read.

    A station hands over a probe's NACKs at once and its ACKs later. Taken one by one in that order
    they would look like a jump, so the last few lessons stay open, and are weighed again when they
    grow. Reading changes no result.
    """

    def __init__(self, users: int, limit_range_dbm: tuple[float, float], ratio: float) -> None:
        low_dbm, high_dbm = limit_range_dbm
        self._ratio = ratio
        self._home = -DB * (low_dbm + high_dbm) / 2
        self._variance = max(PRIOR_SPREAD * DB * (high_dbm - low_dbm), LEAST_PRIOR_SPREAD) ** 2
        self._reach = max(self._variance, LEAST_REACH**2)
        self._settled = self._prior(users)
        self._lessons: list[Lesson] = []

    def _prior(self, users: int) -> Belief:
        cov = self._variance * (SHARED_PRIOR + (1 - SHARED_PRIOR) * np.eye(users))
        regimes = len(FIRST_WEIGHTS)
        return Belief(
            weights=FIRST_WEIGHTS.copy(),
            means=np.full((regimes, users), self._home),
            covs=np.stack([cov] * regimes),
            doubts=np.zeros(users),
            untested=np.zeros(users),
            own_loss=FIRST_OWN_LOSS * self._ratio,
            own_events=OWN_LOSS_PRIOR_NACKS / self._ratio,
        )

    def hear(self, power_mw: list[float], nack: bool, ask: int, ticks: float) -> None:
        """Take one event that lasted `ticks`, at a time when `ask` probes have been chosen."""
        lessons = self._lessons
        for index in reversed(range(len(lessons))):
            lesson = lessons[index]
            room = ask < lesson.until_ask and lesson.acks + lesson.nacks < MOST_EVENTS
            if room and lesson.power_mw == power_mw:
                for stale in lessons[index:]:
                    stale.after = None
                break
        else:
            if len(lessons) == OPEN_LESSONS:
                oldest = lessons.pop(0)
                self._settled = oldest.after or self._taught(self._settled, oldest)
            lessons.append(lesson := Lesson(power_mw, ask + OPEN_ASKS))
        lesson.acks += not nack
        lesson.nacks += nack
        lesson.ticks += ticks

    def close(self, power_mw: list[float]) -> None:
        """Start a new lesson for these powers, as they have been chosen again.

        A Gaussian learns little from a NACK that many SUs may have caused. If a repeat were weighed
        together with it, the belief would not move, and the same probe would be chosen yet again.
        """
        for lesson in self._lessons:
            if lesson.power_mw == power_mw:
                lesson.until_ask = 0

    def _latest(self) -> Belief:
        belief = self._settled
        for lesson in self._lessons:
            belief = lesson.after = lesson.after or self._taught(belief, lesson)
        return belief

    def _taught(self, before: Belief, lesson: Lesson) -> Belief:
        belief = before.copy()
        mixture = (belief.weights, belief.means, belief.covs)
        pass_time(*mixture, lesson.ticks, self._home, self._reach)
        age_doubts(belief.doubts, belief.covs, lesson.ticks, self._reach)
        np.minimum(belief.untested + lesson.ticks, MOST_UNTESTED, out=belief.untested)
        loss, own_chance = belief.own_loss, 1.0
        if any(lesson.power_mw):
            power_mw = np.array(lesson.power_mw)
            own_chance = observe(
                *mixture, belief.doubts, belief.untested, power_mw, loss, lesson.acks, lesson.nacks
            )
        # A running mean of the NACKs that were the PU's own. Events under a risky probe say little
        # about those, so they do not slow it down.
        events = lesson.acks + lesson.nacks
        memory = OWN_LOSS_MEMORY_NACKS / max(loss, FIRST_OWN_LOSS * self._ratio)
        belief.own_events = min(belief.own_events + events * own_chance, memory)
        loss += (lesson.nacks * own_chance - events * loss) / max(belief.own_events, events)
        belief.own_loss = min(max(loss, LEAST_OWN_LOSS * self._ratio), MOST_OWN_LOSS)
        return belief

    @property
    def own_loss(self) -> float:
        """The share of the PU's packets that it loses, or seems to, with no interference."""
        return self._latest().own_loss

    @property
    def untested(self) -> Vector:
        """The ticks since each SU last caused a NACK."""
        return self._latest().untested

    def gaussian(self) -> tuple[Vector, Matrix]:
        """Return the mean and covariance of ln h to act on, over all regimes and doubts."""
        belief = self._latest()
        mean, cov = merge(belief.weights, belief.means, belief.covs)
        allow_for_doubts(belief.doubts, mean, cov)
        return mean, cov

    def quantiles(self, share: float) -> Vector:
        """Return the value that each ln h stays below with probability `share`."""
        belief = self._latest()
        variances = np.diagonal(belief.covs, axis1=1, axis2=2)
        spreads = np.sqrt(CALIBRATION**2 * variances + CURVE_DOUBT**2)
        return quantiles(belief.weights, belief.means, np.ascontiguousarray(spreads), share)

    def _settle(self) -> Belief:
        self._settled, self._lessons = self._latest(), []
        return self._settled

    def widen(self, spread_db: float) -> None:
        """Allow for every limit having moved by this standard deviation."""
        covs = self._settle().covs
        each = np.arange(covs.shape[1])
        covs[:, each, each] += np.clip(self._reach - covs[:, each, each], 0, (spread_db * DB) ** 2)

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
        belief = self._settled
        return {
            "weights": belief.weights.tolist(),
            "means": belief.means.tolist(),
            "covs": belief.covs.tolist(),
            "doubts": belief.doubts.tolist(),
            "untested": belief.untested.tolist(),
            "own_loss": belief.own_loss,
            "own_events": belief.own_events,
            "lessons": [
                [list(each.power_mw), each.until_ask, each.acks, each.nacks, each.ticks]
                for each in self._lessons
            ],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up such a state. Raises ValueError, TypeError or KeyError if it is damaged."""
        regimes, users = self._settled.means.shape
        covs = saved_array(state["covs"], "covs", (regimes, users, users), -1e6, 1e6)
        if np.linalg.eigvalsh(covs).min() < -1e-6 or not np.allclose(covs, covs.mT, atol=1e-6):
            raise ValueError("covs are not covariances")
        self._settled = Belief(
            saved_array(state["weights"], "weights", (regimes,), 1e-100, 1.0),
            saved_array(state["means"], "means", (regimes, users), -500.0, 500.0),
            covs,
            saved_array(state["doubts"], "doubts", (users,), 0.0, 1e6),
            saved_array(state["untested"], "untested", (users,), 0.0, MOST_UNTESTED),
            saved_number(state["own_loss"], "own_loss", 1e-100, MOST_OWN_LOSS),
            saved_number(state["own_events"], "own_events", 1.0, 1e100),
        )
        if len(state["lessons"]) > OPEN_LESSONS:
            raise ValueError("there are too many lessons")
        self._lessons = [
            Lesson(
                saved_array(power_mw, "power_mw", (users,), 0.0, 1e100).tolist(),
                saved_count(ask, "ask"),
                saved_count(acks, "acks", MOST_EVENTS),
                saved_count(nacks, "nacks", MOST_EVENTS),
                saved_number(ticks, "ticks", 1e-100, 1e100),
            )
            for power_mw, ask, acks, nacks, ticks in state["lessons"]
        ]
