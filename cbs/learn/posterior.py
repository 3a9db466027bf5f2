"""What `track` believes at one moment, the events that change it, and how both are saved."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from cbs.arrays import Matrix, Vector
from cbs.errors import InvariantError
from cbs.learn.doubt import allow_for_doubts
from cbs.learn.regimes import FIRST_WEIGHTS, merge
from cbs.learn.saved import Count, Number, Saved, array, packed

MOST_OWN_LOSS = 0.9
"""The highest own loss, at which a NACK still says something about the gains."""
MOST_UNTESTED = 2000.0
"""The count of ticks stops here, so that no wait makes an audit worth any price."""
OPEN_BATCHES = 4
"""Events at the same powers are weighed together only within so many batches."""
MOST_EVENTS = 1000
"""In one batch: the channel is taken to stand still within it."""


@dataclass(slots=True)
class Posterior:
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
    _gaussian: tuple[Vector, Matrix] | None = field(default=None, init=False)

    def copy(self) -> "Posterior":
        """Return a posterior that shares nothing with this one. Only a new copy may be changed."""
        arrays = (self.weights.copy(), self.means.copy(), self.covs.copy(), self.doubts.copy())
        return Posterior(*arrays, self.untested.copy(), self.own_loss, self.own_events)

    def gaussian(self) -> tuple[Vector, Matrix]:
        """Return the mean and covariance of ln h to act on, over all regimes and doubts."""
        if self._gaussian is None:
            mean, cov = merge(self.weights, self.means, self.covs)
            allow_for_doubts(self.doubts, mean, cov)
            if not math.isfinite(mean.sum() + cov.sum() + self.own_loss):
                raise InvariantError(f"the belief about ln h is not finite: its mean is {mean}")
            self._gaussian = mean, cov
        return self._gaussian


@dataclass(slots=True)
class Batch:
    """The events heard under one power vector, or one gap in the feedback."""

    power_mw: list[float]
    until_ask: int
    """It takes more events until this many probes have been chosen."""
    acks: int = 0
    nacks: int = 0
    ticks: float = 0.0
    pause_chance: float | None = None
    """For a gap, its probability had there been no interference."""
    after: Posterior | None = None
    """The posterior after this batch and those before it, once worked out."""


class _SavedBatch(NamedTuple):
    power_mw: Annotated[Vector, array("users", low=0, high=1e100)]
    until_ask: Count
    acks: Annotated[Count, Field(le=MOST_EVENTS)]
    nacks: Annotated[Count, Field(le=MOST_EVENTS)]
    ticks: Annotated[Number, Field(ge=1e-100, le=1e100)]
    pause_chance: Annotated[Number, Field(ge=0, le=1)] | None = None


class _SavedPosterior(Saved):
    weights: Annotated[Vector, array("regimes", low=1e-100, high=1)]
    means: Annotated[Matrix, array("regimes", "users", low=-500, high=500)]
    covs: Annotated[Matrix, array("regimes", "users", "users", low=-1e6, high=1e6)]
    doubts: Annotated[Vector, array("users", low=0, high=1e6)]
    untested: Annotated[Vector, array("users", low=0, high=MOST_UNTESTED)]
    own_loss: Number = Field(ge=1e-100, le=MOST_OWN_LOSS)
    own_events: Number = Field(ge=1, le=1e100)
    batches: list[_SavedBatch] = Field(alias="lessons", max_length=OPEN_BATCHES)


def save(posterior: Posterior, batches: list[Batch]) -> dict[str, Any]:
    """Return a posterior and the batches that follow it as plain data."""
    return {
        "weights": posterior.weights.tolist(),
        "means": posterior.means.tolist(),
        "covs": packed(posterior.covs),
        "doubts": posterior.doubts.tolist(),
        "untested": posterior.untested.tolist(),
        "own_loss": posterior.own_loss,
        "own_events": posterior.own_events,
        "lessons": [
            [list(b.power_mw), b.until_ask, b.acks, b.nacks, b.ticks, b.pause_chance]
            for b in batches
        ],
    }


def load(state: dict[str, Any], users: int) -> tuple[Posterior, list[Batch]]:
    """Undo `save`. Raises ValueError if the state is damaged."""
    saved = dict(_SavedPosterior.read(state, regimes=len(FIRST_WEIGHTS), users=users))
    batches = [Batch(power_mw.tolist(), *rest) for power_mw, *rest in saved.pop("batches")]
    covs = saved["covs"]
    if np.linalg.eigvalsh(covs).min() < -1e-6 or not np.allclose(covs, covs.mT, atol=1e-6):
        raise ValueError("covs are not covariances")
    return Posterior(**saved), batches
