"""The Learner: one method, held to the hard budget and to what the radios can do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cbs.arrays import Vector, from_db, to_db
from cbs.errors import InputError, InvariantError
from cbs.policy.budget import Budget
from cbs.policy.method import METHODS, Method, Objective, Radios, Setup
from cbs.tables import look_up

STATE_VERSION = 1
MAX_USERS = 256
_PER_USER = ("max_power_dbm", "link_snr_db", "weights", "min_power_dbm", "power_step_db")


class Learner:
    """Learns how strongly each secondary user reaches the primary receiver, and chooses powers."""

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
        min_power_dbm: Any = None,
        power_step_db: ArrayLike = 0.0,
        samples: int | None = None,
    ) -> None:
        users = len(np.atleast_1d(max_power_dbm))
        given = (max_power_dbm, link_snr_db, weights, min_power_dbm, power_step_db)
        self._arguments: dict[str, Any] = {
            "limit_range_dbm": [float(x) for x in limit_range_dbm],
            "protection": protection,
            "method": method,
            "horizon": horizon or 20 * users,
            "window": window or horizon or 100,
            "seed": seed,
            "reserve": reserve,
            "objective": objective,
            "samples": samples,
        }
        for key, value in zip(_PER_USER, given, strict=True):
            self._arguments[key] = np.broadcast_to(np.asarray(value), users).tolist()
        self._rng = np.random.default_rng(seed)
        self.budget = Budget(protection, self._arguments["window"], reserve)
        setup = Setup(users, limit_range_dbm, protection, self._arguments["horizon"], samples)
        self._method: Method = look_up(METHODS, method, "method")(setup, self._rng)
        self._describe_radios()

    def _describe_radios(self) -> None:
        given = self._arguments
        max_mw = from_db(given["max_power_dbm"])
        self._radios = Radios(
            cap_mw=max_mw,
            min_mw=from_db([-np.inf if x is None else x for x in given["min_power_dbm"]]),
            step_db=np.array(given["power_step_db"], dtype=float),
            max_mw=max_mw,
            noise_mw=max_mw / from_db(given["link_snr_db"]),
            weight=np.array(given["weights"], dtype=float),
            objective=given["objective"],
        )

    @property
    def gains(self) -> Vector:
        """The estimate of h, per mW."""
        return self._method.gains

    @property
    def limits_dbm(self) -> Vector:
        """The estimate of each limit, 1/h."""
        return -to_db(self.gains)

    @property
    def probing(self) -> bool:
        """True until a method with a horizon has reached it."""
        return self._method.probing

    def limit_intervals_dbm(self, level: float = 0.9) -> tuple[Vector, Vector]:
        """Return the low and high end for each limit. The high end is inf if it has no bound."""
        return self._method.interval_dbm(level)

    @property
    def above_maximum(self) -> Any:
        """For each user, whether it is harmless at full power, so that its limit is unknowable."""
        return self.limit_intervals_dbm()[0] > to_db(self._radios.max_mw)

    def ask(self, cap_mw: ArrayLike | None = None) -> Vector:
        """Return the next powers in mW; zeros mean silence. `cap_mw` lowers maxima for this step."""
        radios = self._radios
        if cap_mw is not None:
            radios = replace(radios, cap_mw=np.minimum(radios.max_mw, cap_mw))
        if not (self.budget.permits() and radios.cap_mw.any()):
            return np.zeros(len(radios.cap_mw))
        power_mw = self._method.propose(radios, self.budget)
        if not np.isfinite(power_mw).all():
            raise InvariantError(f"the method proposed {power_mw} mW")
        return np.clip(power_mw, 0.0, radios.cap_mw)

    def tell(self, power_mw: ArrayLike, ack: bool | None, learn: bool = True) -> None:
        """Take one event: an ACK, a NACK (False) or unheard (None)."""
        if ack is None:
            return
        self.budget.record(not ack and bool(np.any(power_mw)))
        if learn:
            self.learn(power_mw, ack)

    def learn(self, power_mw: ArrayLike, ack: bool) -> None:
        """Learn from an event that was told earlier with `learn=False`."""
        self._method.learn(np.asarray(power_mw, dtype=float), not ack)

    def update_user(self, index: int, **values: float | None) -> None:
        """Change a user's per-user arguments, and keep what is known of its limit."""
        for key, value in values.items():
            self._arguments["weights" if key == "weight" else key][index] = value
        self._describe_radios()

    def add_user(
        self,
        max_power_dbm: float,
        *,
        link_snr_db: float = 30.0,
        weight: float = 1.0,
        min_power_dbm: float | None = None,
        power_step_db: float = 0.0,
    ) -> int:
        """Add a user at the prior, and return its index."""
        users = len(self._radios.max_mw)
        given = (max_power_dbm, link_snr_db, weight, min_power_dbm, power_step_db)
        for key, value in zip(_PER_USER, given, strict=True):
            self._arguments[key].append(value)
        self._method.select([*range(users), None])
        self._describe_radios()
        return users

    def remove_user(self, index: int) -> None:
        """Remove a user; those after it move down by one."""
        users = len(self._radios.max_mw)
        for key in _PER_USER:
            del self._arguments[key][index]
        self._method.select([i for i in range(users) if i != index])
        self._describe_radios()

    def forget(self, indices: Sequence[int] | None = None) -> None:
        """Return some users, or all, to the prior. The budget stays."""
        users = range(len(self._radios.max_mw))
        self._method.select([None if indices is None or i in indices else i for i in users])

    def widen(self, spread_db: float) -> None:
        """Allow for every limit having moved by this standard deviation, as after downtime."""
        self._method.widen(spread_db)

    def state(self) -> dict[str, Any]:
        """Return everything as plain data, which survives JSON exactly."""
        return {
            "version": STATE_VERSION,
            "arguments": {
                k: list(v) if isinstance(v, list) else v for k, v in self._arguments.items()
            },
            "budget": self.budget.state(),
            "rng": self._rng.bit_generator.state,
            "method": self._method.state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], **changes: Any) -> Self:
        """Return a learner that goes on exactly as the saved one would have.

        `changes` may give another `protection`, `window`, `reserve` or `objective`.
        """
        if state.get("version") != STATE_VERSION:
            raise InputError(f"state version is {state.get('version')!r}; expected {STATE_VERSION}")
        learner = cls(**{**state["arguments"], **changes})
        learner.budget.restore(state["budget"])
        learner._method.restore(state["method"])
        learner._rng.bit_generator.state = state["rng"]
        return learner
