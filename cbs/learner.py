"""The Learner: one method, held to the hard budget and to what the radios can do."""

import math
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbs.arrays import Vector, to_db
from cbs.errors import InputError
from cbs.policy import arguments as check
from cbs.policy.allocation import round_down
from cbs.policy.budget import Budget
from cbs.policy.factory import new_method
from cbs.policy.learner_state import read_state, refusing_damage, write_state
from cbs.policy.method import METHODS, Objective, Setup
from cbs.policy.receivers import Receiver, next_powers, record
from cbs.registry import look_up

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
        method: "track", "ep", "mcmc", "mve", "bisect", or a plug-in or its name.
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
        receivers: The primary receivers to protect, each with a belief and a budget of its own.
            If given, every estimate has a row for each. Only "track" takes more than one.
        find_ranges: Run a method with a horizon as a station does: find each user's range first,
            and learn again when the feedback contradicts the result.

    An argument about users takes one value for all, or one for each. So does `protection`, for the
    receivers.
    """

    def __init__(
        self,
        max_power_dbm: ArrayLike,
        limit_range_dbm: tuple[float, float] = (-30.0, 40.0),
        protection: ArrayLike = 0.9,
        method: str | type = "track",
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
        receivers: int | None = None,
        find_ranges: bool = False,
    ) -> None:
        users = check.users(
            max_power_dbm=max_power_dbm,
            link_snr_db=link_snr_db,
            weights=weights,
            min_power_dbm=min_power_dbm,
            power_step_db=power_step_db,
        )
        given = check.Shared.of(
            limit_range_dbm=limit_range_dbm,
            method=method,
            horizon=horizon,
            window=window,
            seed=seed,
            reserve=reserve,
            objective=objective,
            samples=samples,
            receivers=receivers,
            find_ranges=check.flag("find_ranges", find_ranges),
        )
        self._kind = look_up(METHODS, method, "method", "methods")
        protections = check.protections(protection, given.receivers or 1)
        self._arguments: dict[str, Any] = given.model_dump() | {
            "protection": max(protections),
            "horizon": given.horizon or 20 * len(users),
            "window": given.window or given.horizon or 100,
        }
        self._set_users(users)
        self._rng = np.random.default_rng(given.seed)
        self._receivers: list[Receiver] = []
        for each in protections:
            self._add_receiver(each)

    def _set_users(self, users: list[check.User]) -> None:
        self._users, self._radios = users, check.radios(users, self._arguments["objective"])

    def _add_receiver(self, protection: float) -> None:
        given = self._arguments
        if self._receivers and not self._receivers[0].planner:
            raise InputError(
                f"method is {given['method']!r}, which protects one receiver only; "
                "expected 'track' for several"
            )
        budget = Budget(protection, given["window"], given["reserve"])
        limits_dbm = tuple(given["limit_range_dbm"])
        setup = Setup(len(self._users), limits_dbm, protection, given["horizon"], given["samples"])
        method = new_method(self._kind, setup, self._rng, given["find_ranges"])
        self._receivers.append(Receiver(protection, method, budget))

    def _one(self, receiver: int | None) -> Receiver:
        """Return the receiver that a call names. The only one need not be named."""
        count = len(self._receivers)
        if receiver is None and count == 1:
            return self._receivers[0]
        return self._receivers[check.index("receiver", receiver, count, "receiver")]

    def _one_or_all(self, receiver: int | None) -> list[Receiver]:
        return self._receivers if receiver is None else [self._one(receiver)]

    def _rows(self, rows: Sequence[Vector]) -> Vector:
        return np.array(rows[0] if self._arguments["receivers"] is None else rows)

    # Choosing and learning.

    def ask(
        self,
        cap_mw: ArrayLike | None = None,
        pinned_mw: ArrayLike | None = None,
        absent: Iterable[int] | None = None,
    ) -> Vector:
        """Return the next powers in mW, one for each user; zeros mean silence.

        Args:
            cap_mw: Lowers the maxima for this step: 0 for a user that is away, inf for no change.
            pinned_mw: The powers that users keep, within their caps, unless all must fall silent;
                NaN for the free users. Those get 0 or a power that their radios can send.
            absent: The receivers that have left, and hold nobody back. By default, those that
                have gone unheard for long while others were heard.
        """
        radios, users = self._radios, len(self._users)
        most_mw, kept_mw = radios.max_mw, np.zeros(users)
        if cap_mw is not None:
            most_mw = np.minimum(most_mw, check.powers("cap_mw", cap_mw, users, math.inf))
            radios = replace(radios, cap_mw=round_down(most_mw, radios))
        if pinned_mw is not None:
            pinned_mw = check.powers("pinned_mw", pinned_mw, users, allow_nan=True)
            free = np.isnan(pinned_mw)
            kept_mw = np.where(free, 0.0, np.minimum(pinned_mw, most_mw))
            radios = replace(radios, cap_mw=radios.cap_mw * free)
        if absent is not None:
            absent = check.indices("absent", absent, len(self._receivers), "receiver")
        return next_powers(self._receivers, absent, radios, kept_mw)

    def tell(
        self, power_mw: ArrayLike, ack: bool | None, learn: bool = True, receiver: int | None = None
    ) -> None:
        """Take one event of one receiver: True for an ACK, False for a NACK, None if unheard.

        `power_mw` is what the users really sent. Tell every heard event, in silence too, since that
        is what frees the budget. With `learn=False` the event only counts against the budget.
        """
        power_mw = check.powers("power_mw", power_mw, len(self._users))
        learn = check.flag("learn", learn)
        if ack is None:
            self._one_or_all(receiver)  # Checks it. Whose event went unheard need not be known.
            return
        heard = self._one(receiver)
        nack = not check.flag("ack", ack, f"{_OUTCOMES}, or None if unheard")
        record(self._receivers, heard, charged=nack and bool(power_mw.any()))
        if learn:
            heard.method.learn(power_mw, nack)

    def learn(
        self, power_mw: ArrayLike, ack: bool, receiver: int | None = None, count: int = 1
    ) -> None:
        """Learn from `count` like events that were told with `learn=False`. None is charged again."""
        power_mw = check.powers("power_mw", power_mw, len(self._users))
        nack = not check.flag("ack", ack, _OUTCOMES)
        self._one(receiver).learn(power_mw, nack, check.events("count", count))

    # For the station; not part of the public interface.

    @property
    def budgets(self) -> list[Budget]:
        """Each receiver's budget."""
        return [each.budget for each in self._receivers]

    @property
    def budget(self) -> Budget:
        """The first receiver's budget."""
        return self._receivers[0].budget

    def harm_probability(self, power_mw: ArrayLike, receiver: int | None = None) -> float:
        """Return the probability that interference under these powers destroys a packet."""
        power_mw = check.powers("power_mw", power_mw, len(self._users))
        return self._one(receiver).harm_probability(power_mw)

    def learn_gap(
        self, power_mw: ArrayLike, pause_chance: float, receiver: int | None = None
    ) -> None:
        """Learn from a gap in the feedback under these powers. Nothing is charged.

        `pause_chance` is the probability of such a gap had there been no interference.
        """
        power_mw = check.powers("power_mw", power_mw, len(self._users))
        pause_chance = check.PauseChance.of(pause_chance=pause_chance).pause_chance
        unheard = self._one(receiver)
        if power_mw.any() and pause_chance < 1:
            unheard.gaps.learn_gap(power_mw, pause_chance)

    # What is known. Reading it changes nothing.

    @property
    def gains(self) -> Vector:
        """The estimate of h, per mW."""
        return self._rows([each.gains for each in self._receivers])

    @property
    def limits_dbm(self) -> Vector:
        """The estimate of each limit, 1/h. It means little where `above_maximum` is true."""
        return -to_db(self.gains)

    @property
    def probing(self) -> bool:
        """True until a method with a horizon has reached it; never true for "track"."""
        return self._receivers[0].method.probing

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
        low_dbm, high_dbm = self._interval_dbm(check.Credibility.of(level=level).level)
        return low_dbm, np.where(self.above_maximum, np.inf, high_dbm)

    def _interval_dbm(self, level: float) -> tuple[Vector, Vector]:
        intervals = [each.interval_dbm(level) for each in self._receivers]
        low_dbm, high_dbm = zip(*intervals, strict=True)
        return self._rows(low_dbm), self._rows(high_dbm)

    def binding_receivers(self, absent: Iterable[int] = ()) -> NDArray[np.intp]:
        """Return, for each user, the receiver at which its limit is lowest, of those not absent."""
        gains = np.array([each.gains for each in self._receivers])
        left = check.indices("absent", absent, len(gains), "receiver")
        if len(left) < len(gains):
            gains[list(left)] = 0.0
        return np.asarray(gains.argmax(axis=0))

    # Changes.

    def update_user(self, index: int, **values: float | None) -> None:
        """Change any of the values that `add_user` takes, and keep what is known of the limit."""
        users = list(self._users)
        index = check.index("index", index, len(users), "user")
        users[index] = check.user(dict(users[index]) | values)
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
        user = check.user(dict(zip(check.User.model_fields, values, strict=True)))
        for each in self._receivers:
            each.method.select([*range(count), None])
        self._set_users([*self._users, user])
        return count

    def remove_user(self, index: int) -> None:
        """Remove a user; those after it move down by one."""
        index = check.index("index", index, len(self._users), "user")
        kept = [i for i in range(len(self._users)) if i != index]
        if not kept:
            raise InputError("index is 0, the only user; add another before removing it")
        for each in self._receivers:
            each.method.select(kept)
        self._set_users([self._users[i] for i in kept])

    def add_receiver(self, protection: float | None = None) -> int:
        """Add a receiver at the prior, and return its index.

        Its protection is by default the one that the Learner was given, or the strictest of them.
        """
        count = len(self._receivers)
        if self._arguments["receivers"] is None:
            check.refuse("receivers", None, "a Learner made with receivers=1 or more, to add one")
        if count == check.MAX_RECEIVERS:
            raise InputError(f"there are {count} receivers, the most allowed; remove one first")
        given = self._arguments["protection"] if protection is None else protection
        self._add_receiver(check.Protection.of(protection=given).protection)
        self._arguments["receivers"] += 1
        return count

    def remove_receiver(self, index: int) -> None:
        """Remove a receiver; those after it move down by one."""
        index = check.index("index", index, len(self._receivers), "receiver")
        if len(self._receivers) == 1:
            raise InputError("index is 0, the only receiver; add another before removing it")
        del self._receivers[index]
        self._arguments["receivers"] -= 1

    def forget(self, indices: Iterable[int] | None = None, receiver: int | None = None) -> None:
        """Return some users, or all, to the prior, at one receiver or all. The budgets stay."""
        every = range(len(self._users))
        chosen = check.indices("indices", every if indices is None else indices, len(every), "user")
        for each in self._one_or_all(receiver):
            if chosen:
                each.method.select([None if i in chosen else i for i in every])

    def widen(self, spread_db: float, receiver: int | None = None) -> None:
        """Allow for every limit, at one receiver or all, having moved by this standard deviation."""
        spread_db = check.Widening.of(spread_db=spread_db).spread_db
        for each in self._one_or_all(receiver):
            each.method.widen(spread_db)

    # Saving.

    def state(self) -> dict[str, Any]:
        """Return everything as plain data, which survives strict JSON exactly."""
        return write_state(self._saved_arguments(), self._receivers, self._rng)

    def _saved_arguments(self) -> dict[str, Any]:
        users = {key: [getattr(u, key) for u in self._users] for key in check.User.model_fields}
        users["weights"] = users.pop("weight")
        return deepcopy(self._arguments) | users

    @classmethod
    def from_state(cls, state: dict[str, Any], **changes: Any) -> Self:
        """Return a learner that goes on exactly as the saved one would have.

        `changes` may give another `protection`, `window`, `reserve` or `objective`. With
        `receivers=1`, a learner that was made without `receivers` becomes one that can take more.
        `find_ranges` may be turned on. A state never imports a module by itself: one whose method
        is a "module:Class" needs that again as `method`. A plug-in's state also opens with any other
        `method`, and then keeps only its budgets.
        """
        with refusing_damage():
            saved = read_state(state)
            saved.check_changes(changes)
            given: dict[str, Any] = saved.arguments | {"protection": saved.protection} | changes
            learner = cls(**given)
            for key in learner._saved_arguments().keys() - saved.arguments:
                raise KeyError(key)
            if "protection" not in changes:
                learner._arguments |= check.Protection.of(**saved.arguments)
            saved.restore(learner._receivers, learner._rng, learner._arguments["method"])
            if learner.gains.shape[-1] != len(learner._users):
                raise ValueError("its belief is about another number of users")
        return learner
