"""A method with a horizon, made fit for a station: find each user's range, then learn within it.

A prior that is uniform in linear gain works only in a box a few dB wide, and a result that is
frozen goes stale. So the monitor, which is `track`, chooses the powers until every range is
known. After that it only listens, which shows when the result no longer fits the feedback.

The constants were tuned on the model in tests/policy/field.py, and checked with `cbs demo`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.special import ndtri

from cbs.arrays import Vector, from_db
from cbs.learn.saved import Count, Number, Saved, array
from cbs.policy.allocation import allocate, round_down
from cbs.policy.budget import Budget
from cbs.policy.horizon import HorizonMethod
from cbs.policy.method import Radios, Setup
from cbs.policy.monitored import Monitored
from cbs.policy.pacing import usable_ratio

RANGE_DB = 8.0
"""The width of the box that the method is given. A range is found once it is this narrow."""
_RANGE_LEVEL = 0.9
_LEAST_NACKS, _MOST_NACKS = 0.4, 3.0
"""Finding ranges takes at least, and at most, the probes that allow each user so many NACKs."""
_FIRST_HOLD, _LONGEST_HOLD = 8, 32
"""A result is used for so many horizons, since a limit that rises may never contradict it."""
_LOSS_SHARE = 0.03
"""The share of the usable budget that is aimed at after the horizon. The monitor's own errors
raise the true loss to several times this."""
_MOST_RAISE = 2.0
"""The powers are never raised by more than this factor above what the result allows."""
_ALARM_LOG_ODDS, _ALARM_BUDGET = 6.0, 10
"""These odds are reached by four NACKs close together. A larger budget needs more, in proportion."""


@dataclass
class _Round:
    """One run of the method. It counts each user's power in a unit of that user's own."""

    method: HorizonMethod[Any]
    unit_mw: Vector

    def scaled(self, radios: Radios) -> Radios:
        keys = ("cap_mw", "min_mw", "max_mw", "noise_mw")
        return replace(radios, **{key: getattr(radios, key) / self.unit_mw for key in keys})

    @property
    def probing(self) -> bool:
        # Near the threshold, a real loss curve gives more NACKs than the paper's exact one. Going
        # on once the horizon's NACKs are spent would cost long silences.
        return self.method.probing and self.method.nacks_left > 0


class _SavedRound(Saved):
    method: dict[str, Any]
    unit_mw: Annotated[Any, array("users", low=1e-99, high=1e99)]
    box_db: tuple[Number, Number]
    protection: Number = Field(gt=0, lt=1)


class _State(Saved):
    monitor: dict[str, Any]
    round: _SavedRound | None
    tries: Annotated[Any, array("users", low=0, high=2**62)]
    ranged: Annotated[Any, array("users", low=0, high=1)]
    probes: Count
    answered: bool
    hold: Count
    alarm: Number


class Ranged(Monitored):
    """A `Method` that runs another in rounds: find the ranges, probe, and then use the result."""

    def __init__(
        self, setup: Setup, rng: np.random.Generator, kind: type[HorizonMethod[Any]]
    ) -> None:
        super().__init__(setup, rng)
        self._kind = kind
        kind(setup, rng)  # This compiles its kernels, which a running station has no time for.
        self._round: _Round | None = None
        self._tries = np.zeros(setup.users)
        """The probes that each user has been present for while ranges were being found."""
        self._ranged = np.zeros(setup.users, bool)
        """The users whose ranges were known when the round began."""
        self._probes = 0
        """Since the finding of ranges, or the round, began."""
        self._answered = False
        self._hold = _FIRST_HOLD
        self._alarm = 0.0

    @property
    def gains(self) -> Vector:
        if self._round is None:
            return self._monitor.gains
        return self._round.method.gains / self._round.unit_mw

    @property
    def probing(self) -> bool:
        return self._round is not None and self._round.probing

    def propose(self, radios: Radios, budget: Budget) -> Vector:
        present = radios.cap_mw > 0
        if self._answered:
            self._answered, self._probes = False, self._probes + 1
            self._tries += present & (self._round is None)
        low_dbm, high_dbm = self._monitor.interval_dbm(_RANGE_LEVEL)
        if self._round is None:
            self._ranged = self._found(low_dbm, high_dbm, radios.cap_mw)
            if self._ranged[present].all() and self._probes >= self._allowing(_LEAST_NACKS):
                self._begin_round(low_dbm, budget)
        elif self._contradicted(self._round, low_dbm, high_dbm, radios.cap_mw, budget):
            self._find_ranges(_FIRST_HOLD)
        elif not self._ranged[present].all():
            self._round = None  # A user has come that was away while the ranges were found.
        if self._round is None:
            return self._monitor.propose(radios, budget)
        power_mw = self._powers(self._round, radios, budget)
        if self._probes >= self._hold * self._setup.horizon:
            # Nothing has been heard of a user that is left at zero, so it is tried again sooner.
            served = power_mw[present].all()
            self._find_ranges(min(2 * self._hold, _LONGEST_HOLD) if served else _FIRST_HOLD)
        if not power_mw.any():
            # Every share is below its radio's minimum, and silence would never change that.
            return self._monitor.propose(radios, budget)
        self._monitor.begin_probe()
        return power_mw

    def _allowing(self, nacks: float) -> float:
        """Return the probes in which the budget allows each user so many NACKs."""
        return nacks * len(self._tries) / (1 - self._setup.protection)

    def _found(self, low_dbm: Vector, high_dbm: Vector, cap_mw: Vector) -> NDArray[np.bool_]:
        """Return the users whose ranges are narrow, above their caps, or past further trying."""
        beyond_reach = (from_db(low_dbm) > cap_mw) & (cap_mw > 0)
        tried = self._tries >= self._allowing(_MOST_NACKS)
        return (high_dbm - low_dbm <= RANGE_DB) | beyond_reach | tried

    def _begin_round(self, low_dbm: Vector, budget: Budget) -> None:
        # Where a range is still wider than the box, the box lies at its safe end.
        limits_mw = np.minimum(1 / self._monitor.gains, from_db(low_dbm + RANGE_DB / 2))
        # The prior is uniform in linear gain. This puts its mean, not its middle in dB, at the limit.
        unit_mw = limits_mw * from_db([-RANGE_DB / 2, RANGE_DB / 2]).mean()
        method = self._new_method((-RANGE_DB / 2, RANGE_DB / 2), 1 - usable_ratio(budget))
        self._round, self._probes, self._alarm = _Round(method, unit_mw), 0, 0.0

    def _new_method(self, box_db: tuple[float, float], protection: float) -> HorizonMethod[Any]:
        users = len(self._tries)
        setup = replace(self._setup, users=users, limit_range_dbm=box_db, protection=protection)
        return self._kind(setup, self._rng)

    def _contradicted(
        self, current: _Round, low_dbm: Vector, high_dbm: Vector, cap_mw: Vector, budget: Budget
    ) -> bool:
        """Has a run of NACKs come, or has a limit left its box where that matters?"""
        bottom_db, top_db = current.method.setup.limit_range_dbm
        below = from_db(high_dbm - bottom_db) < current.unit_mw
        above = np.minimum(from_db(low_dbm), cap_mw) > current.unit_mw * from_db(top_db)
        alarmed = self._alarm > _ALARM_LOG_ODDS * max(1.0, budget.allowed / _ALARM_BUDGET)
        return alarmed or bool((below | above)[cap_mw > 0].any())

    def _find_ranges(self, hold: int) -> None:
        self._round, self._probes, self._hold = None, 0, hold
        self._tries[:] = 0

    def _powers(self, current: _Round, radios: Radios, budget: Budget) -> Vector:
        """Probe; or else share the load out by the result, at a level set by the losses heard."""
        if current.probing:
            return current.method.propose(current.scaled(radios), budget) * current.unit_mw
        # The monitor takes the loss at a load of x dB to be Φ(x), and fits its gains to that.
        load = float(from_db(ndtri(_LOSS_SHARE * usable_ratio(budget))))
        power_mw = allocate(self.gains, radios, load)
        heard_load = float(self._monitor.gains @ power_mw)
        return round_down(power_mw * load / max(heard_load, load / _MOST_RAISE), radios)

    def learn(self, power_mw: Vector, nack: bool) -> None:
        self._monitor.learn(power_mw, nack)
        if not power_mw.any():
            return
        self._answered = True
        if self._round is None:
            return
        if self._round.probing:
            self._round.method.learn(power_mw / self._round.unit_mw, nack)
            return
        # Page's cumulative sum test: is the loss what is allowed, or halfway from there to 1?
        allowed = 1 - self._round.method.setup.protection
        odds = (1 + allowed) / (2 * allowed) if nack else 0.5
        self._alarm = max(0.0, self._alarm + math.log(odds))

    def widen(self, spread_db: float) -> None:
        if spread_db > 0:
            self._monitor.widen(spread_db)
            self._find_ranges(_FIRST_HOLD)

    def select(self, sources: Sequence[int | None]) -> None:
        self._monitor.select(sources)
        # A new user's entries are only placeholders, since the ranges are then found again.
        places = [source or 0 for source in sources]
        self._tries, self._ranged = self._tries[places], self._ranged[places]
        if None in sources:
            self._find_ranges(_FIRST_HOLD)
        elif self._round:
            self._round.method.select(sources)
            self._round.unit_mw = self._round.unit_mw[places]

    def state(self) -> dict[str, Any]:
        current = self._round and {
            "method": self._round.method.state(),
            "unit_mw": self._round.unit_mw.tolist(),
            "box_db": list(self._round.method.setup.limit_range_dbm),
            "protection": self._round.method.setup.protection,
        }
        return {
            "monitor": self._monitor.state(),
            "round": current,
            "tries": self._tries.tolist(),
            "ranged": self._ranged.astype(int).tolist(),
            "probes": self._probes,
            "answered": self._answered,
            "hold": self._hold,
            "alarm": self._alarm,
        }

    def restore(self, state: dict[str, Any]) -> None:
        users = len(self._tries)
        if "monitor" not in state:
            # The method ran by itself so far. It goes on, with the whole prior as its box.
            self._round = _Round(self._kind(self._setup, self._rng), np.ones(users))
            self._round.method.restore(state)
            self._ranged[:] = True
            return
        saved = _State.read(state, users=users)
        self._monitor.restore(saved.monitor)
        self._tries, self._ranged = saved.tries, saved.ranged > 0
        self._probes, self._answered = saved.probes, saved.answered
        self._hold, self._alarm = saved.hold, saved.alarm
        if current := saved.round:
            self._round = _Round(
                self._new_method(current.box_db, current.protection), current.unit_mw
            )
            self._round.method.restore(current.method)
