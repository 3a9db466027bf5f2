"""The state machine of a station that only listens. See `cbs.station.interface.Machine`."""

from collections.abc import Sequence

from cbs.config.bounds import SafetyBounds
from cbs.config.station import SuSettings
from cbs.control.messages import Command, Report
from cbs.feedback.events import FeedbackBatch
from cbs.station.headline import Headline
from cbs.station.interface import Silence
from cbs.station.mutes import Mutes
from cbs.station.outputs import Outputs, Step
from cbs.station.pu.activity import Activity
from cbs.station.pu.band import Band
from cbs.station.reasons import Reason
from cbs.station.source_watch import SourceWatch
from cbs.station.status import Status


class Observer:
    """Counts feedback, and knows whether it can hear. It has no SUs, belief or budget."""

    def __init__(self, bounds: SafetyBounds, now_s: float) -> None:
        self._bounds = bounds
        self._step = Step(now_s)
        source = SourceWatch(bounds.max_lag_s, self._step)
        activities = [Activity(pu, bounds, source, self._step, {}) for pu in bounds.pu]
        self._band = Band(activities, source, bounds, self._step)
        self._headline = Headline(self._step)
        self._journal_failing = False

    def tick(self, now_s: float) -> Outputs:
        self._begin(now_s)
        return self._finish()

    def on_feedback(self, batch: FeedbackBatch, now_s: float) -> Outputs:
        self._begin(now_s)
        for run, owners in self._band.take(batch, lambda _: (False, None)):
            if len(owners) == 1 and run.outcome != "unheard":
                activity = self._band.activities[owners[0]]
                activity.on_run(run)
                activity.record(run)
        return self._finish()

    def impose(self, reason: Reason, holds: bool, now_s: float) -> Outputs:
        if reason is Reason.JOURNAL:
            self._journal_failing = holds
        return self.tick(now_s)

    def status(self) -> Status:
        return self._headline.status(self._bounds, self._band)

    def _begin(self, now_s: float) -> None:
        self._band.on_time(self._step.begin(now_s), exposed=False)

    def _finish(self) -> Outputs:
        reason = self._band.deafness()
        # A recording read at full speed is all backlog, and no worse for it.
        if reason in (None, Reason.STARTING, Reason.BACKLOG, Reason.PU_IDLE):
            reason = Reason.BLIND if any(each.blind for each in self._band.activities) else None
        self._headline.set("observing", Reason.JOURNAL if self._journal_failing else reason)
        return self._step.finish()

    # The other inputs are about SUs, and change nothing.

    def on_report(self, report: Report, now_s: float) -> None:
        return None

    def set_mutes(self, mutes: Mutes, now_s: float) -> Outputs:
        return Outputs()

    def dismiss(self, name: str, now_s: float) -> Outputs:
        return Outputs()

    def forget(self, name: str | None, now_s: float) -> Outputs:
        return Outputs()

    def reconfigure(self, sus: Sequence[SuSettings], now_s: float) -> Outputs:
        return Outputs()

    def checkpoint(self, routine: bool, now_s: float) -> Outputs:
        return Outputs()

    def abandon(self) -> list[Command]:
        return []

    def silences(self) -> dict[str, Silence]:
        return {}

    def events_at_risk(self) -> int:
        return 0
