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
from cbs.station.reasons import Reason
from cbs.station.source_watch import SourceWatch
from cbs.station.status import Status


class Observer:
    """Counts feedback, and knows whether it can hear. It has no SUs, belief or budget."""

    def __init__(self, bounds: SafetyBounds, now_s: float) -> None:
        self._bounds = bounds
        self._step = Step(now_s)
        self._source = SourceWatch(bounds.max_lag_s, self._step)
        self._activity = Activity(bounds, self._source, self._step)
        self._headline = Headline(self._step)
        self._journal_failing = False

    def tick(self, now_s: float) -> Outputs:
        self._begin(now_s)
        return self._finish()

    def on_feedback(self, batch: FeedbackBatch, now_s: float) -> Outputs:
        self._begin(now_s)
        self._source.on_batch(batch)
        heard = [event for event in batch.events if event.outcome != "unheard"]
        for event in heard:
            self._activity.on_event(event, exposed=False)
        if unheard := len(batch.events) - len(heard):
            self._activity.on_unheard(unheard)
        return self._finish()

    def impose(self, reason: Reason, holds: bool, now_s: float) -> Outputs:
        if reason is Reason.JOURNAL:
            self._journal_failing = holds
        return self.tick(now_s)

    def status(self) -> Status:
        return self._headline.status(self._bounds, self._activity)

    def _begin(self, now_s: float) -> None:
        self._activity.on_time(self._step.begin(now_s), exposed=False)

    def _finish(self) -> Outputs:
        reason = self._activity.deafness()
        # A recording read at full speed is all backlog, and no worse for it.
        if reason in (None, Reason.STARTING, Reason.BACKLOG):
            reason = Reason.BLIND if self._activity.blind else None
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
