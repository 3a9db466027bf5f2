"""The station's state and its reason, as the operator first reads them."""

from cbs.config.bounds import SafetyBounds
from cbs.station.outputs import Step
from cbs.station.pu.activity import Activity
from cbs.station.pu.band import Band
from cbs.station.reasons import Reason
from cbs.station.records import StateData
from cbs.station.status import BudgetStatus, PuActivity, ReceiverStatus, State, Status


class Headline:
    """Records each change."""

    def __init__(self, step: Step) -> None:
        self.state: State | None = None
        self.reason: Reason | None = None
        self._step = step

    def set(self, state: State, reason: Reason | None) -> None:
        """Take the present state."""
        if (state, reason) != (self.state, self.reason):
            self.state, self.reason = state, reason
            self._step.record("state", StateData(state=state, reason=reason and reason.value))

    def status(self, bounds: SafetyBounds, band: Band) -> Status:
        """Return the part of a snapshot that every station has."""
        reason = self.reason
        receivers = [_receiver_status(activity, bounds, band) for activity in band.activities]
        return Status(
            uptime_s=self._step.uptime_s,
            state=self.state or "silent",
            reason=reason and reason.value,
            reason_text=reason and reason.text,
            healthy=reason is None or reason.routine,
            budget=receivers[0].budget,
            feedback=band.feedback(),
            receivers=receivers,
            unprotected=band.unprotected(),
        )


def _receiver_status(activity: Activity, bounds: SafetyBounds, band: Band) -> ReceiverStatus:
    pu = activity.pu
    shown: PuActivity = "idle" if activity.overdue else "active"
    if band.source.reason() or activity.deafness() is Reason.NO_FEEDBACK:
        shown = "unheard"
    return ReceiverStatus(
        name=pu.name,
        address=pu.address,
        transmitter=pu.transmitter,
        activity=shown,
        budget=BudgetStatus(
            protection=pu.protection,
            protects=bounds.protects,
            slot_s=bounds.slot_s,
            window=bounds.window,
            allowed=pu.allowed,
            reserve=bounds.reserve,
            spent=0,
            worst=0,
        ),
        feedback=band.feedback(activity),
    )
