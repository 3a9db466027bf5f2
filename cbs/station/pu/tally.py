"""Counting over the last so many events."""

from collections import deque


class Tally:
    """How many of the last `length` events had some property."""

    def __init__(self, length: int) -> None:
        self.count = 0
        self._events: deque[bool] = deque(maxlen=length)

    def add(self, has_it: bool) -> None:
        """Take the next event."""
        if len(self._events) == self._events.maxlen:
            self.count -= self._events[0]
        self._events.append(has_it)
        self.count += has_it

    @property
    def mostly(self) -> bool:
        """More than half of them had it."""
        return 2 * self.count > len(self._events)
