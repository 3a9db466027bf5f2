"""Whether the source of feedback is listening to the present."""

import math

from cbs.feedback.events import FeedbackBatch
from cbs.station.outputs import Step
from cbs.station.reasons import Reason

_STARTING_S = 10.0
_LATE_S = 0.25
"""Samples that stay away for less than this are late rather than stopped."""


class SourceWatch:
    """Follows the arrival of batches."""

    def __init__(self, max_lag_s: float, step: Step) -> None:
        self.through_s = -math.inf
        """Up to when the source has listened; minus infinity while its times are unknown."""
        self.breaks = 0
        """Rises whenever feedback may have been missed, so that such a gap is no evidence."""
        self._max_lag_s = max_lag_s
        self._step = step
        self._arrival_s = -math.inf
        self._ever_timed = False

    def on_batch(self, batch: FeedbackBatch) -> None:
        """Take the next batch."""
        stalled = self._step.now_s - self._arrival_s > self._max_lag_s
        self.breaks += stalled or batch.through_s is None
        self._arrival_s = self._step.now_s
        self.through_s = -math.inf if batch.through_s is None else batch.through_s
        self._ever_timed |= batch.through_s is not None

    @property
    def fresh(self) -> bool:
        """What it has heard is recent enough for the reserve."""
        return self._step.now_s - self.through_s <= self._max_lag_s

    @property
    def timed(self) -> bool:
        """Batches arrive, and their times are known, though they may be a little late."""
        return self._flowing and self.through_s > -math.inf

    @property
    def _flowing(self) -> bool:
        return self._step.now_s - self._arrival_s <= max(_LATE_S, self._max_lag_s)

    def reason(self) -> Reason | None:
        """Return why it cannot be relied on, if so."""
        if self.fresh:
            return None
        if not self._flowing:
            return Reason.NO_SAMPLES
        starting = not self._ever_timed and self._step.uptime_s < _STARTING_S
        return Reason.STARTING if starting else Reason.BACKLOG
