"""The Learner: one method, held to the hard budget and to what the radios can do."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbs.arrays import Vector, from_db, to_db
from cbs.errors import InputError, InvariantError, suggest
from cbs.learn.saved import check_like
from cbs.policy import arguments as check
from cbs.policy.allocation import round_down
from cbs.policy.budget import Budget
from cbs.policy.method import METHODS, Method, Objective, Radios, Setup
from cbs.registry import look_up

STATE_VERSION = 1
_CHANGEABLE = ("protection", "window", "reserve", "objective")
_ABOVE_MAXIMUM_LEVEL = 0.9
_OUTCOMES = "True for an ACK or False for a NACK"


class Learner:
    """Learns how strongly each secondary user reaches the primary receiver, and chooses powers.

    The primary user loses a packet when h·p > 1, where h holds the unknown gains and p the powers
    in mW. A user's *limit* is 1/h, in dBm. If every heard event is told, no `window` consecutive
    ones hold more than `floor((1 − protection)·window)` NACKs sent under power.

    >>> learner = Learner(max_power_dbm=[20.0, 20.0])
    >>> true_gains = 10 ** (-np.array([0.0, 10.0]) / 10)
    >>> for _ in range(500):
    ...     power_mw = learner.ask()
    ...     learner.tell(power_mw, ack=true_gains @ power_mw <= 1)
    >>> np.allclose(learner.limits_dbm, [0.0, 10.0], atol=2)
    True

    Bad input raises `cbs.InputError` and changes nothing. A Learner is for one thread at a time.

    Args:
        max_power_dbm: Each user's maximum power; its length is the number of users.
        limit_range_dbm: The prior: every limit lies between these two.
        protection: The share of the primary user's packets that must get through.
        method: "track", "ep", "mcmc", "mve" or "bisect".
        horizon: The probes that methods other than "track" learn for; by default 20 per user.
        window: The heard events that the budget spans; by default `horizon` if given, else 100.
        link_snr_db: Each user's own link at its maximum power.
        seed: Seeds the choice of probes.
        reserve: The packets that may still be hit between a NACK and the silence it calls for.
        weights: Each user's weight in the objective.
        objective: "sum-rate", or "proportional-fair" for the sum of the rates' logarithms.
        min_power_dbm: The least that each user's radio can send, or None.
        power_step_db: Each radio's step, counted down from its maximum; 0 if it has none.
        samples: Samples a step for "mcmc".

    An argument about users takes one value for all, or one for each.
    """

    def __init__(
        self,
        max_power_dbm: ArrayLike,
        limit_range_dbm: tuple[float, float] = (-30.0, 40.0),
        protection: float = 0.9,
        method: str = "track",
        horizon: int | None = None,
        window: int | None = None,
        link_snr_db: ArrayLike = 30.0,
        seed: int = 0,
        *,
        reserve: int = 0,
        weights: ArrayLike = 1.0,
        objective: Objective = "sum-rate",
        min_power_dbm: ArrayLike | Sequence[float | None] | None = None,
        power_step_db: ArrayLike = 0.0,
        samples: int | None = None,
    ) -> None:
        users = check.users(
            max_power_dbm=max_power_dbm,
            link_snr_db=link_snr_db,
            weights=weights,
            min_power_dbm=min_power_dbm,
            power_step_db=power_step_db,
        )
        self._common = given = check.common(
            len(users),
            limit_range_dbm=limit_range_dbm,
            protection=protection,
            method=method,
            horizon=horizon,
            window=window,
            seed=seed,
            reserve=reserve,
            objective=objective,
            samples=samples,
        )
        self.budget = Budget(given["protection"], given["window"], given["reserve"])
        """For the station; not part of the public interface."""
        self._set_users(users)
        self._rng = np.random.default_rng(given["seed"])
        low_dbm, high_dbm = given["limit_range_dbm"]
        setup = Setup(
            len(users), (low_dbm, high_dbm), given["protection"], given["horizon"], given["samples"]
        )
        self._method: Method = look_up(METHODS, given["method"], "method")(setup, self._rng)

    def _set_users(self, users: list[check.User]) -> None:
        def column(key: str) -> Vector:
            return np.array([-np.inf if user[key] is None else user[key] for user in users])

        max_mw = from_db(column("max_power_dbm"))
        self._users = users
        self._radios = Radios(
            cap_mw=max_mw,
            min_mw=from_db(column("min_power_dbm")),
            step_db=column("power_step_db"),
            max_mw=max_mw,
            noise_mw=max_mw / from_db(column("link_snr_db")),
            weight=column("weight"),
            objective=self._common["objective"],
        )

    # Choosing and learning.

    def ask(self, cap_mw: ArrayLike | None = None) -> Vector:
        """Return the next powers in mW, one for each user; zeros mean silence.

        Each is 0 or a power that its radio can send. `cap_mw` lowers the maxima for this step
        alone: 0 for a user that is away, and inf for no change.
        """
        radios, users = self._radios, len(self._users)
        if cap_mw is not None:
            cap_mw = np.minimum(radios.max_mw, check.powers("cap_mw", cap_mw, users, math.inf))
            radios = replace(radios, cap_mw=round_down(cap_mw, radios))
        if not (self.budget.permits() and radios.cap_mw.any()):
            return np.zeros(users)
        power_mw = self._method.propose(radios, self.budget)
        if not np.isfinite(power_mw).all():
            raise InvariantError(f"the method proposed {power_mw} mW")
        return round_down(power_mw, radios)

    def tell(self, power_mw: ArrayLike, ack: bool | None, learn: bool = True) -> None:
        """Take one event: True for an ACK, False for a NACK, None if it went unheard.

        `power_mw` is what the users really sent. Tell every heard event, in silence too, since that
        is what frees the budget. With `learn=False` the event only counts against the budget.
        """
        power_mw = check.powers("power_mw", power_mw, len(self._users))
        learn = check.flag("learn", learn)
        if ack is None:
            return
        nack = not check.flag("ack", ack, f"{_OUTCOMES}, or None if unheard")
        self.budget.record(nack and bool(power_mw.any()))
        if learn:
            self._method.learn(power_mw, nack)

    def learn(self, power_mw: ArrayLike, ack: bool) -> None:
        """Learn from an event that was told earlier with `learn=False`. It is not charged again."""
        power_mw = check.powers("power_mw", power_mw, len(self._users))
        self._method.learn(power_mw, not check.flag("ack", ack, _OUTCOMES))

    # What is known. Reading it changes nothing.

    @property
    def gains(self) -> Vector:
        """The estimate of h, per mW."""
        gains = np.array(self._method.gains)
        if not np.all((gains > 0) & (gains < np.inf)):
            raise InvariantError(f"the estimate of the gains is {gains}")
        return gains

    @property
    def limits_dbm(self) -> Vector:
        """The estimate of each limit, 1/h. It means little where `above_maximum` is true."""
        return -to_db(self.gains)

    @property
    def probing(self) -> bool:
        """True until a method with a horizon has reached it; never true for "track"."""
        return self._method.probing

    @property
    def above_maximum(self) -> NDArray[np.bool_]:
        """For each user, whether its limit is above its maximum power, with 95% credibility.

        No probe can tell how far above, so only the low end of its interval is known.
        """
        return self._interval_dbm(_ABOVE_MAXIMUM_LEVEL)[0] > to_db(self._radios.max_mw)

    def limit_intervals_dbm(self, level: float = 0.9) -> tuple[Vector, Vector]:
        """Return the low and the high ends of intervals that hold each limit with this probability.

        The high end is inf where `above_maximum` is true.
        """
        low_dbm, high_dbm = self._interval_dbm(check.fraction("level", level))
        return low_dbm, np.where(self.above_maximum, np.inf, high_dbm)

    def _interval_dbm(self, level: float) -> tuple[Vector, Vector]:
        low_dbm, high_dbm = self._method.interval_dbm(level)
        if not np.all(low_dbm <= high_dbm):
            raise InvariantError(f"the limits lie between {low_dbm} and {high_dbm} dBm")
        return low_dbm, high_dbm

    # Changes.

    def update_user(self, index: int, **values: float | None) -> None:
        """Change any of the values that `add_user` takes, and keep what is known of the limit."""
        users = list(self._users)
        index = check.index_of_user(index, len(users))
        users[index] = check.user(users[index] | values)
        self._set_users(users)

    def add_user(
        self,
        max_power_dbm: float,
        *,
        link_snr_db: float = 30.0,
        weight: float = 1.0,
        min_power_dbm: float | None = None,
        power_step_db: float = 0.0,
    ) -> int:
        """Add a user of whose limit only the prior is known, and return its index."""
        count = len(self._users)
        if count == check.MAX_USERS:
            raise InputError(f"there are {count} users, the most allowed; remove one first")
        values = (max_power_dbm, link_snr_db, weight, min_power_dbm, power_step_db)
        user = check.user(dict(zip(check.USER_RANGES, values, strict=True)))
        self._method.select([*range(count), None])
        self._set_users([*self._users, user])
        return count

    def remove_user(self, index: int) -> None:
        """Remove a user; those after it move down by one."""
        index = check.index_of_user(index, len(self._users))
        kept = [i for i in range(len(self._users)) if i != index]
        if not kept:
            raise InputError("index is 0, the only user; add another before removing it")
        self._method.select(kept)
        self._set_users([self._users[i] for i in kept])

    def forget(self, indices: Iterable[int] | None = None) -> None:
        """Return some users, or all, to the prior. The budget stays."""
        every = range(len(self._users))
        if indices is None:
            indices = every
        if not np.iterable(indices):
            check.refuse("indices", indices, "a list of users' indices, or None for all")
        if chosen := {check.index_of_user(index, len(every)) for index in indices}:
            self._method.select([None if i in chosen else i for i in every])

    def widen(self, spread_db: float) -> None:
        """Allow for every limit having moved by this standard deviation, as after downtime."""
        self._method.widen(check.number("spread_db", spread_db, 0.0, 100.0))

    # Saving.

    def state(self) -> dict[str, Any]:
        """Return everything as plain data, which survives strict JSON exactly."""
        columns = {key: [user[key] for user in self._users] for key in check.USER_RANGES}
        columns["weights"] = columns.pop("weight")
        limits = {"limit_range_dbm": list(self._common["limit_range_dbm"])}
        return {
            "version": STATE_VERSION,
            "arguments": self._common | limits | columns,
            "budget": self.budget.state(),
            "rng": self._rng.bit_generator.state,
            "method": self._method.state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], **changes: Any) -> Self:
        """Return a learner that goes on exactly as the saved one would have.

        `changes` may give another `protection`, `window`, `reserve` or `objective`.
        """
        for key in changes.keys() - _CHANGEABLE:
            raise InputError(f"{key} cannot change in a saved state; {suggest(key, _CHANGEABLE)}")
        if not isinstance(state, dict):
            check.refuse("state", state, "the dict that Learner.state() returned")
        if state.get("version") != STATE_VERSION:
            check.refuse("the state's version", state.get("version"), str(STATE_VERSION))
        try:
            learner = cls(**{**state["arguments"], **changes})
            check_like(state, learner.state(), "state")
            learner.budget.restore(state["budget"])
            learner._method.restore(state["method"])
            learner._rng.bit_generator.state = state["rng"]
            if learner.gains.shape != (len(learner._users),):
                raise ValueError("its belief is about another number of users")
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, ArithmeticError, InvariantError) as error:
            problem = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(
                f"the state is damaged ({problem}); expected what Learner.state() returned"
            ) from None
        return learner
