"""The budget's windows, counted afresh from a run's events and not taken from the station."""

import math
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
_MOST_CELLS = 125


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


@dataclass(frozen=True)
class Window:
    """The first window that held the most charges."""

    charged: int
    estimated: int
    """Those of the charges that were estimated from gaps."""
    events: int
    first_s: float
    last_s: float
    cells: tuple[str, str, str]
    """Its events in order, `events_per_cell` to a digit: the ninths that were charged, that were
    ACKs with the SUs on, and that were heard with the SUs silent."""


def events_per_cell(window: int) -> int:
    """Return how many events share a cell of a window's picture."""
    return math.ceil(window / _MOST_CELLS)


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
    earlier: Events, events: Events, window: int, owed: dict[int, int]
) -> tuple[Window, Events]:
    """Return the worst window that ends among `events`, which are not none, and the last window.

    Windows reach back into `earlier`. `owed` has, by entry, the slots that were lost and did not
    fit into the window.
    """
    joined, skip = earlier.then(events), len(earlier.flags)
    spent = spent_after_each(joined, window)[skip:]
    if owed:
        spent[list(owed)] += list(owed.values())
    stop = skip + int(spent.argmax()) + 1
    worst = joined.part(max(0, stop - window), stop).last(window)
    return _described(worst, round(spent.max()), window), joined.last(window)


def _described(events: Events, charged: int, window: int) -> Window:
    per_cell, ends = events_per_cell(window), np.cumsum(np.append(0.0, events.counts))
    edges = np.append(np.arange(0, ends[-1], per_cell), window)

    def digits(flags: int, without: int) -> str:
        so_far = np.cumsum(np.append(0.0, events.having(flags, without)))
        shares = np.diff(np.interp(edges, ends, so_far)) / per_cell
        # A lone event must show, however long the window is.
        ninths = np.maximum(np.round(9 * shares), shares > 1e-9)
        return bytes(ninths.astype(np.uint8) + np.uint8(ord("0"))).decode()

    cells = (digits(CHARGED, 0), digits(EXPOSED, LOST), digits(0, EXPOSED))
    first_s, last_s = events.time_s[[0, -1]].tolist()
    return Window(charged, int(events.having(JAM).sum()), int(ends[-1]), first_s, last_s, cells)
