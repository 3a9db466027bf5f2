"""A run's time, put down to its causes."""

from array import array

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Vector
from cbs.report.summary import UNRECORDED, CauseTime


class TimeByCause:
    """Each cause holds from when it begins until the next does."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._begins_s, self._causes = array("d"), array("q")
        self._cause = ""

    def begin(self, time_s: float, cause: str) -> None:
        """Change the cause, no earlier than it last changed."""
        if cause != self._cause:
            self._cause = cause
            self._begins_s.append(max([time_s, *self._begins_s[-1:]]))
            self._causes.append(self._numbers.setdefault(cause, len(self._numbers)))

    def interrupt(self, from_s: float, until_s: float) -> None:
        """Mark a stretch of which nothing is known."""
        cause = self._cause
        self.begin(from_s, UNRECORDED)
        self.begin(until_s, cause)

    def totals(self, end_s: float) -> dict[str, CauseTime]:
        """Return the causes that took any time."""
        begins_s, causes = np.array(self._begins_s), np.array(self._causes)
        lengths_s = np.diff(begins_s, append=end_s)
        totals = {}
        for cause, number in self._numbers.items():
            own = np.flatnonzero((causes == number) & (lengths_s > 0))
            if len(own):
                longest = own[lengths_s[own].argmax()]
                totals[cause] = CauseTime(
                    len(own), lengths_s[own].sum(), lengths_s[longest], begins_s[longest]
                )
        return totals

    def count(self, times_s: Vector, events: NDArray[np.uint32]) -> dict[str, int]:
        """Return how many of the events at these ordered times fall under each cause.

        An event that changes the state has the change's own time, and belongs to the state before.
        """
        cuts = np.searchsorted(times_s, self._begins_s[1:], side="right")
        so_far = np.append(0, np.cumsum(events, dtype=np.int64))
        inside = np.diff(so_far[cuts], prepend=0, append=so_far[-1])[: len(self._causes)]
        counts = np.bincount(self._causes, inside, len(self._numbers))
        return {cause: int(counts[number]) for cause, number in self._numbers.items()}

    def shares(self, edges_s: Vector) -> dict[str, Vector]:
        """Return each cause's share of each bin. The last edge is the end of the run."""
        knots_s, causes = np.append(self._begins_s, edges_s[-1]), np.array(self._causes)
        shares = {}
        for cause, number in self._numbers.items():
            so_far_s = np.append(0, np.cumsum(np.diff(knots_s) * (causes == number)))
            shares[cause] = np.diff(np.interp(edges_s, knots_s, so_far_s)) / np.diff(edges_s)
        return shares
