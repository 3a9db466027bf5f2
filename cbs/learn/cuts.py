"""The polytope of gains that agree with the prior box and with all feedback."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Matrix, Vector

RESOLUTION = 1e-6
"""Each cut yields by this share of the threshold, so no polytope thins down to rounding error."""


class Cuts:
    """Half-spaces `normals @ h <= bounds`: the box's 2N faces, then one for each power vector.

    An ACK at p gives h·p <= 1, and a NACK gives -h·p <= -1.
    """

    def __init__(self, users: int, low: float, high: float) -> None:
        self.users, self.low, self.high = users, low, high
        self.faces = 2 * users
        self.normals: Matrix = np.vstack([np.eye(users), -np.eye(users)])
        self.bounds: Vector = np.repeat([high, -low], users)
        self.leads: NDArray[np.int64] = np.full(self.faces, -1)
        """By how many events each cut's side is ahead; -1 if new events have no say in it."""

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def full(self) -> bool:
        """True at a size, above any default horizon, past which a new cut replaces an old one."""
        return len(self) >= self.faces + 20 * self.users + 100

    def slack(self, point: Vector) -> Vector:
        """Return how far inside each half-space a point lies; negative if outside."""
        return self.bounds - self.normals @ point

    def floors(self) -> Vector:
        """Return the least that each gain can be, by the box and by the NACKs that it drew alone."""
        alone = (self.normals < 0) & (np.count_nonzero(self.normals, axis=1) == 1)[:, None]
        floors = np.zeros(self.normals.shape)
        np.divide(self.bounds[:, None], self.normals, out=floors, where=alone)
        return np.asarray(floors.max(axis=0))

    def find(self, power_mw: Vector) -> int | None:
        """Return the row of the cut made at exactly these powers."""
        loudest = power_mw.argmax()
        for row in (np.abs(self.normals[:, loudest]) == power_mw[loudest]).nonzero()[0]:
            if self.leads[row] >= 0 and np.array_equal(np.abs(self.normals[row]), power_mw):
                return int(row)
        return None

    def vote(self, row: int, nack: bool) -> bool:
        """Count one more event at a cut's powers. Return whether the majority is still with it."""
        self.leads[row] += 1 if nack == (self.normals[row].sum() < 0) else -1
        return bool(self.leads[row] >= 0)

    def add(self, power_mw: Vector, nack: bool, row: int | None = None) -> int:
        """Add a cut, in place of `row` if that is given, and return its row."""
        normal, bound = (-power_mw, RESOLUTION - 1) if nack else (power_mw, RESOLUTION + 1)
        total_mw = float(power_mw.sum())
        if (self.high * total_mw <= 1) if nack else (self.low * total_mw >= 1):
            # No gains in the box explain it. It stays, out of reach, so that repeats are known.
            bound = 2 * self.high * total_mw
        if row is None:
            self.normals = np.concatenate([self.normals, normal[None]])
            self.bounds = np.concatenate([self.bounds, [bound]])
            self.leads = np.concatenate([self.leads, [1]])
            return len(self) - 1
        self.normals[row], self.bounds[row], self.leads[row] = normal, bound, 1
        return row

    def keep(self, wanted: NDArray[np.bool_]) -> None:
        """Drop the cuts that are not wanted. The box always stays."""
        rows = wanted | (np.arange(len(self)) < self.faces)
        self.normals, self.bounds = self.normals[rows], self.bounds[rows]
        self.leads = self.leads[rows]

    def inside_box(self, point: Vector) -> Vector:
        """Return the nearest point that is strictly inside the box."""
        margin = 1 + 1e-9 * (1 - self.low / self.high)
        return point.clip(self.low * margin, self.high / margin)

    def nearest_scaling(self, point: Vector, row: int) -> Vector:
        """Scale the gains that a cut involves, within the box, until they are just inside it."""
        normal = self.normals[row]
        goal = self.bounds[row] - 1e-3
        near, far = 0.0, float(np.log(self.high / self.low))
        for _ in range(50):
            middle = (near + far) / 2
            if normal @ self.inside_box(point * np.exp(-middle * np.sign(normal))) <= goal:
                far = middle
            else:
                near = middle
        return self.inside_box(point * np.exp(-far * np.sign(normal)))

    def relax(self, factor: float) -> None:
        """Take in all gains that lie within `factor` of some that are inside now."""
        bounds = self.bounds[self.faces :]
        bounds *= np.where(bounds > 0, factor, 1 / factor)
        self.leads[:] = -1
        # Cuts that now miss the box say nothing, and would overflow if relaxed again and again.
        self.keep(self.bounds < self._reach(self.normals, self.low, self.high))

    def selected(self, sources: Sequence[int | None], least: Vector, most: Vector) -> "Cuts":
        """Return the cuts for another set of users; one who leaves had a gain in [least, most]."""
        cuts = Cuts(len(sources), self.low, self.high)
        old = self.normals[self.faces :]
        gone = [user for user in range(self.users) if user not in sources]
        padded = np.hstack([old, np.zeros((len(old), 1))])
        normals = padded[:, [self.users if user is None else user for user in sources]]
        bounds = self.bounds[self.faces :] + self._reach(-old[:, gone], least[gone], most[gone])
        leads = np.where(old[:, gone].any(axis=1), -1, self.leads[self.faces :])
        cuts._extend(normals, bounds, leads)
        cuts.keep(np.abs(cuts.normals).sum(axis=1) > 0)
        return cuts

    @staticmethod
    def _reach(normals: Matrix, least: Vector | float, most: Vector | float) -> Vector:
        """Return the largest value of each `normal @ h` over a box."""
        return np.asarray(np.maximum(normals * least, normals * most).sum(axis=1))

    def _extend(self, normals: Matrix, bounds: Vector, leads: NDArray[np.int64]) -> None:
        self.normals = np.ascontiguousarray(np.concatenate([self.normals, normals]))
        self.bounds = np.concatenate([self.bounds, bounds])
        self.leads = np.concatenate([self.leads, leads])

    def state(self) -> dict[str, Any]:
        """Return the cuts, without the box, as plain data."""
        names = ("normals", "bounds", "leads")
        return {name: getattr(self, name)[self.faces :].tolist() for name in names}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up saved cuts in place of the present ones."""
        self.keep(np.zeros(len(self), dtype=bool))
        self._extend(
            np.array(state["normals"], dtype=float).reshape(-1, self.users),
            np.array(state["bounds"], dtype=float),
            np.array(state["leads"], dtype=np.int64),
        )
