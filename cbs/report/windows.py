"""What a run's feedback shows, counted afresh from the events and not taken from the station."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Vector

EXPOSED, LOST, JAM = 1, 2, 4
"""The flags of a heard event. A jam is not a packet, and may be charged several times over."""
CHARGED = EXPOSED | LOST
FLAGS = {"ack": 0, "nack": LOST, "jam": LOST | JAM}


class Events(NamedTuple):
    """Heard events, in order."""

    time_s: Vector
    flags: NDArray[np.uint8]

    def part(self, start: int, stop: int | None = None) -> "Events":
        """Return a copy of some, which does not keep the rest in memory."""
        return Events(self.time_s[start:stop].copy(), self.flags[start:stop].copy())

    def then(self, later: "Events") -> "Events":
        """Return these and some later ones."""
        return Events(np.append(self.time_s, later.time_s), np.append(self.flags, later.flags))

    def having(self, flags: int) -> NDArray[np.bool_]:
        """For each event, whether it has all these flags."""
        return np.asarray(self.flags & flags == flags)


NO_EVENTS = Events(np.zeros(0), np.zeros(0, np.uint8))


@dataclass
class Window:
    """The first window that held the most charged NACKs."""

    charged: int
    events: Events


def spent_after_each(events: Events, window: int) -> NDArray[np.int32]:
    """Return the charged NACKs among the `window` events that end with each one.

    >>> spent_after_each(Events(np.arange(4.0), np.array([3, 2, 3, 1], np.uint8)), 3).tolist()
    [1, 1, 2, 1]
    """
    spent = np.cumsum(events.having(CHARGED), dtype=np.int32)
    spent[window:] -= spent[:-window].copy()
    return spent


def count_windows(
    earlier: Events, events: Events, window: int
) -> tuple[NDArray[np.int32], Window | None, Events]:
    """Return the NACKs spent after each of `events`, their worst window, and the last window.

    Windows reach back into `earlier`, since a restart does not renew the budget.
    """
    joined, skip = earlier.then(events), len(earlier.flags)
    spent = spent_after_each(joined, window)[skip:]
    worst = None
    if len(spent):
        stop = skip + int(spent.argmax()) + 1
        worst = Window(int(spent.max()), joined.part(max(0, stop - window), stop))
    return spent, worst, joined.part(-window)
