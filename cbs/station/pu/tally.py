"""Counting over the last so many events."""

from collections import deque
from itertools import islice, repeat


class Tally:
    """How many of the last `length` events had some property."""

    def __init__(self, length: int) -> None:
        self.count = 0
        self._length = length
        self._events: deque[bool] = deque(maxlen=length)

    def add(self, has_it: bool, times: int = 1) -> None:
        """Take the next events, which are alike."""
        events, times = self._events, min(times, self._length)
        if self.count:
            self.count -= sum(islice(events, max(0, len(events) + times - self._length)))
        events.extend(repeat(has_it, times))
        self.count += has_it * times

    @property
    def mostly(self) -> bool:
        """More than half of them had it."""
        return 2 * self.count > len(self._events)
