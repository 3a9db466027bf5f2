"""Whether a receiver is still there, judged only by the events of the others."""

from dataclasses import asdict, dataclass
from typing import Any

from pydantic import Field, StrictBool

from cbs.learn.saved import Count, Number, Saved

PATIENCE_WINDOWS = 10
"""A receiver is taken to have left once the others have had so many windows of events without it,"""
PATIENCE_GAPS = 5
"""and so many times its longest recent gap."""


class _SavedPresence(Saved):
    gap: Count
    longest_gap: Number = Field(ge=0, le=2**62)
    left_out: StrictBool


@dataclass(slots=True)
class Presence:
    """One receiver's gaps, counted in events of the other receivers."""

    gap: int = 0
    longest_gap: float = 0.0
    """It fades over a window of the receiver's own events."""
    left_out: bool = False
    """Whether powers were chosen without regard to it since it was last heard."""

    def overdue(self, window: int) -> float:
        """Return the present gap, over the one after which the receiver is taken to have left."""
        return self.gap / max(PATIENCE_WINDOWS * window, PATIENCE_GAPS * self.longest_gap)

    def hear(self, window: int) -> None:
        """Take an event of this receiver."""
        self.longest_gap = max(float(self.gap), self.longest_gap * (1 - 1 / window))
        self.gap, self.left_out = 0, False

    def state(self) -> dict[str, Any]:
        """Return it as plain data."""
        return asdict(self)

    @classmethod
    def from_state(cls, state: object) -> "Presence":
        """Undo `state`. Raises ValueError if it is damaged."""
        return cls(**dict(_SavedPresence.read(state)))
