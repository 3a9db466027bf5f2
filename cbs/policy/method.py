"""What the Learner needs from a method, and the table of methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np

from cbs.arrays import Vector
from cbs.errors import InputError
from cbs.policy.budget import Budget

METHODS = {
    "track": "cbs.policy.track:Track",
    "ep": "cbs.policy.paper:Ep",
    "mcmc": "cbs.policy.paper:Mcmc",
    "mve": "cbs.policy.paper:Mve",
    "bisect": "cbs.policy.bisection:Bisect",
}

Objective = Literal["sum-rate", "proportional-fair"]

_MOST_SAMPLING_WORK = 1e10
"""Samples × users × cuts in a step of `mcmc`: a few seconds, and twenty times the paper's most."""


def check_samples(users: int, samples: int | None, place: str = "") -> None:
    """Refuse more samples than `mcmc` can draw at each step for so many users."""
    most = int(_MOST_SAMPLING_WORK / (users * (22 * users + 100)))  # See `Cuts.full`.
    if samples and samples > most:
        raise InputError(
            f"{place}samples is {samples:,}, too many for mcmc with {users} users; "
            f"expected at most {most:,}"
        )


@dataclass(frozen=True, slots=True)
class Setup:
    """What a method is told once."""

    users: int
    limit_range_dbm: tuple[float, float]
    protection: float
    horizon: int
    samples: int | None
    """Samples a step, for a method that draws them; None leaves it to the method."""


@dataclass(frozen=True, slots=True)
class Radios:
    """The secondary users as they are at one step; one entry each."""

    cap_mw: Vector
    """The most that each may send now: its maximum or less, and 0 if it is away."""
    min_mw: Vector
    step_db: Vector
    """Powers lie on a grid of this step, down from `max_mw`; 0 if they are continuous."""
    max_mw: Vector
    noise_mw: Vector
    """The power at which its own link has an SNR of 1."""
    weight: Vector
    objective: Objective


class Method(Protocol):
    """A belief about the gains, and a rule that turns it into powers."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        """Start from the prior, with all compiled code ready. The Learner saves `rng`'s state."""

    @property
    def gains(self) -> Vector:
        """The estimate of h, per mW: positive and finite. Reading it changes nothing."""

    @property
    def probing(self) -> bool:
        """True while each probe needs the result of the one before: up to the horizon, if any."""

    def interval_dbm(self, level: float) -> tuple[Vector, Vector]:
        """Return the ends of each limit's credible interval. Reading them changes nothing."""

    def propose(self, radios: Radios, budget: Budget) -> Vector:
        """Return the next powers in mW. Called only if the budget permits and a cap is not 0."""

    def learn(self, power_mw: Vector, nack: bool) -> None:
        """Take one heard event. The powers need not be those proposed, and are zeros in silence.

        One probe may collect hundreds of events, and they may come after later proposals.
        """

    def widen(self, spread_db: float) -> None:
        """Allow for every limit having moved by this standard deviation."""

    def select(self, sources: Sequence[int | None]) -> None:
        """Change the set of users: each entry is an old index, or None for a user at the prior."""

    def state(self) -> dict[str, Any]:
        """Return all that later decisions depend on, as data that strict JSON keeps exactly."""

    def restore(self, state: dict[str, Any]) -> None:
        """Take up such a state, made with the same Setup."""


@runtime_checkable
class WeighsGaps(Protocol):
    """A method may also offer these. If not, `cbs.policy.fallbacks` answers for it."""

    def harm_probability(self, power_mw: Vector) -> float:
        """Return the probability that interference under these powers destroys a packet."""

    def learn_gap(self, power_mw: Vector, pause_chance: float) -> None:
        """Take a gap in the feedback, whose likelihood is pause_chance + (1 − pause_chance)·harm."""


@runtime_checkable
class LearnsRuns(Protocol):
    """A method may offer this, if it is quicker than taking the events one by one."""

    def learn_run(self, power_mw: Vector, nack: bool, count: int) -> None:
        """Take so many like events."""


@runtime_checkable
class PlansJointly(Protocol):
    """A method that offers this can protect several receivers, with one instance for each."""

    def propose_jointly(
        self, methods: Sequence[Any], budgets: Sequence[Budget], radios: Radios, pinned_mw: Vector
    ) -> Vector:
        """Return the next powers in mW. An SU with a pinned power above 0 has a cap of 0."""
