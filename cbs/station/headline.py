"""The station's state and its reason, as the operator first reads them."""

from cbs.config.bounds import SafetyBounds
from cbs.station.outputs import Step
from cbs.station.pu.activity import Activity
from cbs.station.reasons import Reason
from cbs.station.records import StateData
from cbs.station.status import BudgetStatus, State, Status


class Headline:
    """Records each change."""

    def __init__(self, step: Step) -> None:
        self.state: State | None = None
        self.reason: Reason | None = None
        self._step = step
        self._started_s = step.now_s

    def set(self, state: State, reason: Reason | None) -> None:
        """Take the present state."""
        if (state, reason) != (self.state, self.reason):
            self.state, self.reason = state, reason
            self._step.record("state", StateData(state=state, reason=reason and reason.value))

    def status(self, bounds: SafetyBounds, activity: Activity) -> Status:
        """Return the part of a snapshot that every station has."""
        reason = self.reason
        return Status(
            uptime_s=self._step.now_s - self._started_s,
            state=self.state or "silent",
            reason=reason and reason.value,
            reason_text=reason and reason.text,
            healthy=reason is None or reason.routine,
            budget=BudgetStatus(
                protection=bounds.protection,
                window=bounds.window,
                allowed=bounds.allowed,
                reserve=bounds.reserve,
                spent=0,
                worst=0,
            ),
            feedback=activity.status(),
        )
