"""The budget's windows, counted afresh from a run's events and not taken from the station."""

from array import array
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Vector

EXPOSED, LOST, JAM = 1, 2, 4
"""The flags of an event. Those of a jam are losses that were estimated, and not heard."""
CHARGED = EXPOSED | LOST
FLAGS = {"ack": 0, "nack": LOST, "jam": LOST | JAM}


class Events(NamedTuple):
    """Events in order. Each entry stands for `counts` like ones."""

    time_s: Vector
    flags: NDArray[np.uint8]
    counts: NDArray[np.uint32]

    def part(self, start: int, stop: int | None = None) -> "Events":
        """Return a copy of some entries, which does not keep the rest in memory."""
        return Events._make(column[start:stop].copy() for column in self)

    def then(self, later: "Events") -> "Events":
        """Return these and some later ones."""
        return Events(
            np.append(self.time_s, later.time_s),
            np.append(self.flags, later.flags),
            np.append(self.counts, later.counts),
        )

    def last(self, wanted: int) -> "Events":
        """Return the last so many events."""
        recent = self.part(-wanted)
        from_end = np.cumsum(recent.counts[::-1], dtype=np.int64)
        recent = recent.part(-1 - int(np.searchsorted(from_end, wanted)))
        recent.counts[:1] -= max(0, int(recent.counts.sum()) - wanted)
        return recent

    def having(self, flags: int, without: int = 0) -> NDArray[np.uint32]:
        """For each entry, how many events it has with all of `flags` and none of `without`."""
        return np.asarray(self.counts * (self.flags & (flags | without) == flags))


class EventLog:
    """Collects events, in thirteen bytes an entry."""

    def __init__(self) -> None:
        self._times_s, self._flags, self._counts = array("d"), array("B"), array("I")

    def __len__(self) -> int:
        return len(self._flags)

    def add(self, time_s: float, flags: int, count: int) -> None:
        """Take so many like events."""
        if count:
            self._times_s.append(time_s)
            self._flags.append(flags)
            self._counts.append(count)

    def events(self) -> Events:
        """Return them all. No more can be added while these are in use."""
        return Events._make(map(np.asarray, (self._times_s, self._flags, self._counts)))


NO_EVENTS = EventLog().events()


@dataclass
class Window:
    """The first window that held the most charges."""

    charged: int
    events: Events


def spent_after_each(events: Events, window: int) -> Vector:
    """Return the charged events among the `window` that end with each entry.

    >>> spent_after_each(Events(np.zeros(3), np.array([3, 1, 3]), np.array([2, 2, 1])), 4).tolist()
    [2.0, 2.0, 2.0]
    """
    heard = np.cumsum(np.append(0.0, events.counts))
    charged = np.cumsum(np.append(0.0, events.having(CHARGED)))
    charged -= np.interp(heard - window, heard, charged)
    return charged[1:]


def count_windows(
    earlier: Events, events: Events, window: int
) -> tuple[Vector, Window | None, Events]:
    """Return what is spent after each entry of `events`, their worst window, and the last window.

    Windows reach back into `earlier`, since a restart does not renew the budget.
    """
    joined, skip = earlier.then(events), len(earlier.flags)
    spent = spent_after_each(joined, window)[skip:]
    worst = None
    if len(spent):
        stop = skip + int(spent.argmax()) + 1
        worst = Window(round(spent.max()), joined.part(max(0, stop - window), stop).last(window))
    return spent, worst, joined.last(window)
