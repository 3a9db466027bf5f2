"""The station's state machine. See `cbs.station.interface.Machine` for its inputs."""

import itertools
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
from cbs.station.pu.band import Band
from cbs.station.pu.receiver import ProtectedReceiver
from cbs.station.pu.runs import Place, Run
from cbs.station.reasons import Reason, foremost
from cbs.station.records import CheckpointData, ForgetData, UserData
from cbs.station.source_watch import SourceWatch
from cbs.station.state import PersistentState
from cbs.station.status import Status
from cbs.station.sus.abilities import learner_values
from cbs.station.sus.fleet import Fleet
from cbs.station.sus.session import Session
from cbs.station.sus.states import State
from cbs.station.view import describe_receivers, su_statuses

_STALL_S = 0.03
"""The daemon ticks every 10 ms, so a longer wait for the next input is a stall of our own."""
_CHECKPOINT_S = 60.0
_CHECKPOINT_RUNS = 5000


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
        self._bounds, self._old_lease_s = bounds, old_lease_s
        self._step = step = Step(now_s)
        source, by_name = SourceWatch(bounds.max_lag_s, step), {pu.name: pu for pu in bounds.pu}
        activities = [
            Activity(by_name[each.name], bounds, source, step, each.gaps)
            for each in state.receivers
        ]
        self._band = Band(activities, source, bounds, step)
        self.fleet = Fleet(sus, bounds, epoch, old_lease_s, state.stuck, step)
        self.receivers = [
            ProtectedReceiver(index, activity, state, self.fleet, bounds, step)
            for index, activity in enumerate(activities)
        ]
        self.planner = Planner(state, self.fleet, self.receivers, step)
        self.headline = Headline(step)
        self._mutes = mutes or Mutes()
        self._imposed: set[Reason] = set()
        self._described: dict[str, dict[str, float | None]] = {}
        self._checkpoint_s, self._runs_since_checkpoint = now_s, 0

    # Inputs.

    def tick(self, now_s: float) -> Outputs:
        self._begin(now_s)
        return self._decide()

    def on_feedback(self, batch: FeedbackBatch, now_s: float) -> Outputs:
        self._begin(now_s)
        for run, owners in self._band.take(batch, self._place):
            self._on_run(run, [self.receivers[index] for index in owners])
            self._runs_since_checkpoint += 1
        for receiver in self.receivers:
            if lessons := receiver.end_batch():
                self.planner.on_feedback(lessons)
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
        heard_out = (
            self._band.source.through_s > self.fleet.exposure.end_s + self._bounds.reaction_s
        )
        return 0 if heard_out else self._bounds.reserve

    def status(self) -> Status:
        status = self.headline.status(self._bounds, self._band)
        describe_receivers(status, self.receivers, self.state)
        status.sus = su_statuses(
            self.fleet, self.receivers, self.state, self._mutes, self._step.now_s
        )
        status.probes = self.planner.probes
        return status

    # Decisions.

    def _begin(self, now_s: float) -> None:
        elapsed_s = self._step.begin(now_s)
        self._band.on_time(elapsed_s, self.fleet.exposure.ongoing)
        if elapsed_s > self._bounds.lease_s / 2:
            self.fleet.on_leap(now_s - elapsed_s)
        if elapsed_s > _STALL_S:
            self.fleet.on_stall()

    def _place(self, event: Event) -> Place:
        fleet = self.fleet
        if not fleet.exposure.overlaps(event.start_s, event.end_s):
            return False, None
        return True, fleet.spans.covering(event.start_s, event.end_s) if event.timed else None

    def _on_run(self, run: Run, owners: list[ProtectedReceiver]) -> None:
        if len(owners) == 1:
            self.planner.on_feedback(owners[0].on_run(run, shared=False))
        elif run.outcome != "ack" and (run.exposed or self._bounds.protects == "throughput"):
            # A loss that may be any of theirs is charged to each, and an ACK to none. In silence
            # it only counts in a measure of throughput: another's packets must not refill a window.
            run.span = None
            for receiver in owners:
                if not receiver.checks.away and (lessons := receiver.on_run(run, shared=True)):
                    self.planner.on_feedback(lessons)

    def _decide(self) -> Outputs:
        fleet, planner = self.fleet, self.planner
        fleet.review()
        self._remove_retired()
        disturbed = fleet.take_disturbance()
        planner.due |= disturbed
        for receiver in self.receivers:
            receiver.review(disturbed)
        willing, lack = self._willing()
        if reason := foremost(self._reasons(lack)):
            planner.silence()
        else:
            planner.steer(willing)
        fleet.open_span()
        if fleet.commanded:
            self.headline.set("transmitting", None)
        else:
            self.headline.set("silent", reason or planner.reason_for_zeros())
        # A checkpoint grows with the square of the SUs, so with many it must be rarer.
        most_runs = max(_CHECKPOINT_RUNS, len(fleet.sessions) ** 2) * len(self.receivers)
        old = self._step.now_s - self._checkpoint_s >= _CHECKPOINT_S
        if old or self._runs_since_checkpoint >= most_runs:
            self._checkpoint(routine=True)
        return self._step.finish()

    def _willing(self) -> tuple[list[Session], Reason | None]:
        """Return the SUs that may have power and want it, or else the reason why none does."""
        unmuted = [s for name, s in self.fleet.sessions.items() if not self._mutes.covers(name)]
        ready = [session for session in unmuted if session.ready(self._step.now_s)]
        if willing := [session for session in ready if not session.idle]:
            return willing, None
        return [], Reason.SUS_IDLE if ready else Reason.NO_AGENTS if unmuted else Reason.MUTED

    def _reasons(self, lack_of_sus: Reason | None) -> Iterator[Reason]:
        """Yield every reason for silence that holds."""
        fleet = self.fleet
        yield from self._imposed
        yield from filter(None, (self._band.deafness(), lack_of_sus))
        for receiver in self.receivers:
            yield from receiver.reasons()
        if fleet.unresponsive_until_s == math.inf:
            yield Reason.UNCONFIRMED
        if fleet.unresponsive_until_s > self._step.now_s and not fleet.commanded:
            yield Reason.OLD_LEASE

    # The persistent state.

    def _checkpoint(self, routine: bool) -> None:
        bounds = self._bounds
        for receiver in self.receivers:
            receiver.save()
        self._checkpoint_s, self._runs_since_checkpoint = self._step.now_s, 0
        data = CheckpointData(
            routine=routine,
            # The next run must wait for what is left of the last one's lease too.
            lease_s=max(bounds.lease_s, self._old_lease_s - self._step.uptime_s),
            max_feedback_rate_hz=bounds.max_feedback_rate_hz,
            memory=self.state.checkpoint(),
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
        for receiver, forgotten in itertools.product(self.receivers, names):
            receiver.forget(forgotten)
        self._step.record("forget", ForgetData(su=name))
        self.planner.due = True

    def _remove_retired(self) -> None:
        names = self.fleet.remove_retired()
        for name in names:
            self.state.remove(name)
            for receiver in self.receivers:
                receiver.forget(name)
            self._described.pop(name, None)
        if names:
            self._checkpoint(routine=False)
