"""The station's state machine. See `cbs.station.interface.Machine` for its inputs."""

import math
from collections.abc import Iterator, Sequence

from cbs.config.bounds import SafetyBounds
from cbs.config.station import SuSettings
from cbs.control.messages import Command, Report
from cbs.feedback.events import Event, FeedbackBatch
from cbs.station.headline import Headline
from cbs.station.interface import Silence
from cbs.station.mutes import Mutes
from cbs.station.outputs import Outputs, Step
from cbs.station.planner import Planner
from cbs.station.pu.activity import Activity
from cbs.station.pu.receiver import ProtectedReceiver
from cbs.station.reasons import Reason, foremost
from cbs.station.records import CheckpointData, ForgetData, UserData
from cbs.station.source_watch import SourceWatch
from cbs.station.state import PersistentState
from cbs.station.status import Status
from cbs.station.sus.abilities import learner_values
from cbs.station.sus.fleet import Fleet
from cbs.station.sus.session import Session
from cbs.station.sus.states import State
from cbs.station.view import su_statuses

_CHECKPOINT_S = 60.0
_CHECKPOINT_EVENTS = 5000


class Station:
    """Passes each input to the part that it concerns, and then decides: silence, or powers."""

    def __init__(
        self,
        bounds: SafetyBounds,
        sus: Sequence[SuSettings],
        state: PersistentState,
        epoch: str,
        now_s: float,
        mutes: Mutes | None = None,
        old_lease_s: float = 0.0,
    ) -> None:
        self.state = state
        self._bounds = bounds
        self._step = step = Step(now_s)
        self._source = SourceWatch(bounds.max_lag_s, step)
        self.receiver = ProtectedReceiver(Activity(bounds, self._source, step), state, bounds, step)
        self.fleet = Fleet(sus, bounds, epoch, old_lease_s, state.stuck, step)
        self.planner = Planner(state, self.fleet, self.receiver, step)
        self.headline = Headline(step)
        self._mutes = mutes or Mutes()
        self._imposed: set[Reason] = set()
        self._described: dict[str, dict[str, float | None]] = {}
        self._checkpointed = (now_s, self.receiver.budget.heard)

    # Inputs.

    def tick(self, now_s: float) -> Outputs:
        self._begin(now_s)
        return self._decide()

    def on_feedback(self, batch: FeedbackBatch, now_s: float) -> Outputs:
        self._begin(now_s)
        self._source.on_batch(batch)
        heard = [event for event in batch.events if event.outcome != "unheard"]
        for event in heard:
            self._on_event(event)
        if unheard := len(batch.events) - len(heard):
            self.receiver.activity.on_unheard(unheard)
        return self._decide()

    def on_report(self, report: Report, now_s: float) -> Outputs | None:
        self._begin(now_s)
        session = self.fleet.session_for(report)
        if not session.is_news(report, now_s):
            return None
        last, was_live = session.report, session.live
        noteworthy = self.fleet.on_report(session, report)
        same = (
            was_live
            and last
            and (last.radio, last.link_snr_db) == (report.radio, report.link_snr_db)
        )
        if session.live and not same:
            self._describe(session)
        return self._decide() if noteworthy else self._step.finish()

    def impose(self, reason: Reason, holds: bool, now_s: float) -> Outputs:
        (self._imposed.add if holds else self._imposed.discard)(reason)
        return self.tick(now_s)

    def set_mutes(self, mutes: Mutes, now_s: float) -> Outputs:
        self._mutes = mutes
        return self.tick(now_s)

    def dismiss(self, name: str, now_s: float) -> Outputs:
        self._begin(now_s)
        self.fleet.dismiss(name)
        return self._decide()

    def forget(self, name: str | None, now_s: float) -> Outputs:
        self._begin(now_s)
        self._forget(name)
        return self._decide()

    def reconfigure(self, sus: Sequence[SuSettings], now_s: float) -> Outputs:
        self._begin(now_s)
        for su in sus:
            if su.name not in self.state.names:
                self.state.add(su)
        self.fleet.reconfigure(sus)
        self._checkpoint(routine=False)
        for session in self.fleet.sessions.values():
            self._describe(session)
        return self._decide()

    def checkpoint(self, routine: bool, now_s: float) -> Outputs:
        self._begin(now_s)
        self._checkpoint(routine)
        return self._step.finish()

    # Questions.

    def abandon(self) -> list[Command]:
        return self.fleet.abandon()

    def silences(self) -> dict[str, Silence]:
        return {
            name: "unknown"
            if session.transmits_until_s > self._step.now_s
            else ("confirmed" if session.state is State.STEADY else "lease ended")
            for name, session in self.fleet.sessions.items()
        }

    def events_at_risk(self) -> int | None:
        if self.fleet.transmits_until_s() > self._step.now_s:
            return None
        heard_out = self._source.through_s > self.fleet.exposure.end_s + self._bounds.reaction_s
        return 0 if heard_out else self._bounds.reserve

    def status(self) -> Status:
        receiver = self.receiver
        status = self.headline.status(self._bounds, receiver.activity)
        status.budget.spent, status.budget.worst = receiver.budget.spent, receiver.worst
        status.probes, status.jams = self.planner.probes, receiver.jams.jams
        status.sus = su_statuses(
            self.fleet, self.state, receiver.jams, self._mutes, self._step.now_s
        )
        return status

    # Decisions.

    def _begin(self, now_s: float) -> None:
        elapsed_s = self._step.begin(now_s)
        self.receiver.activity.on_time(elapsed_s, self.fleet.exposure.ongoing)
        if elapsed_s > self._bounds.lease_s / 2:
            self.fleet.on_leap(now_s - elapsed_s)

    def _on_event(self, event: Event) -> None:
        fleet = self.fleet
        exposed = fleet.exposure.overlaps(event.start_s, event.end_s)
        span = fleet.spans.covering(event.start_s, event.end_s) if exposed and event.timed else None
        self.receiver.on_event(event, exposed, span)
        self.planner.on_event(event, exposed, span)

    def _decide(self) -> Outputs:
        fleet, receiver = self.fleet, self.receiver
        fleet.review()
        self._remove_retired()
        if fleet.take_disturbance():
            receiver.drop_unconfirmed()
            self.planner.due = True
        receiver.learn_vouched(fleet)
        usable = [session for session in fleet.sessions.values() if self._usable(session)]
        # Each SU stops when the budget could no longer pay for the time that it takes to stop.
        affordable = [session for session in usable if receiver.budget.permits(session.reserve)]
        reason = foremost(self._reasons(bool(usable), bool(affordable)))
        if reason is Reason.NO_FEEDBACK and fleet.commanded:
            span = fleet.spans.current
            receiver.suspect_jam(span.power_mw if span else fleet.wanted_mw())
        if reason:
            fleet.silence_all_but(())
            self.planner.due = True
        else:
            self.planner.steer(affordable)
        fleet.open_span()
        if fleet.commanded:
            self.headline.set("transmitting", None)
        else:
            self.headline.set("silent", reason or Reason.PACING)
        last_s, last_heard = self._checkpointed
        events = receiver.budget.heard - last_heard
        # A checkpoint grows with the square of the SUs, so with many it must be rarer.
        if (
            events >= max(_CHECKPOINT_EVENTS, len(fleet.sessions) ** 2)
            or self._step.now_s - last_s >= _CHECKPOINT_S
        ):
            self._checkpoint(routine=True)
        return self._step.finish()

    def _usable(self, session: Session) -> bool:
        resting = self._step.now_s < session.breaks.rests_until_s
        benched = session.reserve >= self._bounds.allowed or session.retired or resting
        return session.live and not (benched or self._mutes.covers(session.su.name))

    def _reasons(self, any_usable: bool, any_affordable: bool) -> Iterator[Reason]:
        """Yield every reason for silence that holds."""
        fleet = self.fleet
        yield from self._imposed
        yield from self.receiver.reasons()
        if fleet.unresponsive_until_s == math.inf:
            yield Reason.UNCONFIRMED
        if fleet.unresponsive_until_s > self._step.now_s and not fleet.commanded:
            yield Reason.OLD_LEASE
        if not any_usable:
            all_muted = all(self._mutes.covers(name) for name in fleet.sessions)
            yield Reason.MUTED if all_muted else Reason.NO_AGENTS
        if not any_affordable:
            yield Reason.BUDGET

    # The persistent state.

    def _checkpoint(self, routine: bool) -> None:
        now_s, state, bounds = self._step.now_s, self.state, self._bounds
        state.ceilings, state.hold_off = self.receiver.jams.state(now_s)
        memory = state.checkpoint()
        if any(self.receiver.unfit()):
            # The evidence for that is not kept, so a restart must gather it before it transmits.
            memory["to_listen"] = bounds.window
        self._checkpointed = (now_s, self.receiver.budget.heard)
        data = CheckpointData(
            routine=routine,
            lease_s=bounds.lease_s,
            max_feedback_rate_hz=bounds.max_feedback_rate_hz,
            memory=memory,
        )
        self._step.record("checkpoint", data)

    def _describe(self, session: Session) -> None:
        """Tell the learner what an SU's radio and link can do."""
        name, state = session.su.name, self.state
        data = UserData(su=name, values=learner_values(session))
        known = state.calibrations.get(name)
        if session.report and session.report.radio.calibration != known:
            if known is not None:
                self._forget(name)
            state.calibrations[name] = data["calibration"] = session.report.radio.calibration
        if "calibration" in data or data["values"] != self._described.get(name):
            self._described[name] = data["values"]
            state.learner.update_user(state.names.index(name), **data["values"])
            self._step.record("user", data)

    def _forget(self, name: str | None) -> None:
        names = self.state.names if name is None else [name]
        self.state.forget(names)
        for forgotten in names:
            self.receiver.jams.forget(forgotten)
        self._step.record("forget", ForgetData(su=name))
        self.planner.due = True

    def _remove_retired(self) -> None:
        names = self.fleet.remove_retired()
        for name in names:
            self.state.remove(name)
            self.receiver.jams.forget(name)
            self._described.pop(name, None)
        if names:
            self._checkpoint(routine=False)
