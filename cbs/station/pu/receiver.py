"""One protected receiver: its feedback is charged to its budget and taught to its belief."""

import math
from collections import deque
from collections.abc import Iterator

from cbs.config.bounds import SafetyBounds
from cbs.feedback.events import Event
from cbs.station.outputs import Step
from cbs.station.pu.account import Account, Lesson
from cbs.station.pu.activity import Activity
from cbs.station.pu.belief import Belief
from cbs.station.pu.gaps import GapJudge
from cbs.station.pu.jams import JamGuard
from cbs.station.pu.packet_account import PacketAccount
from cbs.station.pu.proven import ProvenPowers
from cbs.station.pu.quiet import QuietChecks
from cbs.station.pu.runs import Run
from cbs.station.pu.throughput_account import ThroughputAccount
from cbs.station.reasons import Reason
from cbs.station.records import JAM_ODDS, FeedbackData, JamsData
from cbs.station.state import PersistentState, widening_db
from cbs.station.sus.fleet import Fleet
from cbs.station.sus.timeline import Powers, Span

_MOST_UNCONFIRMED = 100_000
_SILENCE: Powers = {}
_PROBE_AGAIN_S = 0.125
"""Powers that stay and are still ACKed count as another probe after this long. While every SU sits at
its ceiling they do stay, and only ACKed probes raise the ceilings quickly."""
_HARMLESS = 1e-4
"""If the belief gives a NACK less chance than this even after learning it, it cannot explain it."""
LONGEST_LISTENING_S = 30.0
"""Among several receivers, one that is seldom heard is listened to for no longer than this."""


class ProtectedReceiver:
    """Holds the belief, budget, activity and jams of the receiver at `index` of the state."""

    def __init__(
        self,
        index: int,
        activity: Activity,
        state: PersistentState,
        fleet: Fleet,
        bounds: SafetyBounds,
        step: Step,
    ) -> None:
        self.index = index
        self.activity = activity
        self._saved = state.receivers[index]
        self.belief = Belief(state, index, activity.pu, step)
        self.budget = state.learner.budgets[index]
        self.account: Account = (
            ThroughputAccount(index, activity, state, fleet.spans, bounds, step)
            if bounds.protects == "throughput"
            else PacketAccount(index, activity, state, bounds, step)
        )
        self.jams = JamGuard(bounds.hold_off_s, self._saved.jams, step.now_s)
        self.proven = ProvenPowers()
        self.checks = QuietChecks(activity, self.budget, fleet, bounds, step)
        self.jam_count = 0
        self._gaps = GapJudge(
            activity, self.belief.harm, self.jams.untested, self.account.may_wait, bounds.reaction_s
        )
        self._fleet, self._bounds, self._step = fleet, bounds, step
        self._unconfirmed_acks: deque[tuple[Span, Lesson]] = deque(maxlen=_MOST_UNCONFIRMED)
        """ACKs that wait for every agent to vouch for its signal."""
        self._last_probes: dict[bool, tuple[Span, float]] = {}
        """The last span that counted as an ACKed probe, and as a NACKed one, and when."""
        self._rests_until_s = -math.inf
        self._unheard_losses = 0.0
        """Expected losses that have not added up to a whole charge yet."""

    # Feedback.

    def on_run(self, run: Run, shared: bool) -> list[Lesson]:
        """Take a run that is this receiver's, or if `shared` may be. Return what it taught."""
        if run.outcome != "unheard":
            if not shared:
                self._hear(run)
            self.activity.record(run)
        return self._teach(self.account.take(run, shared))

    def end_batch(self) -> list[Lesson]:
        """Finish with a batch of feedback, and return what that taught."""
        return self._teach(self.account.end_batch())

    def _hear(self, run: Run) -> None:
        activity, first = self.activity, run.events[0]
        if self.checks.away and activity.heard_s > -math.inf:
            self.belief.widen(widening_db(self._step.now_s - activity.heard_s))
        overdue = activity.gap_before_s(first) > activity.overdue_after_s
        activity.on_run(run, self._weigh_gap(first, run.exposed) if overdue else 1.0)
        if run.exposed:
            self._gaps.on_exposed_packets(len(run.events), lost=run.outcome == "nack")

    def _teach(self, lessons: list[Lesson]) -> list[Lesson]:
        for lesson in lessons:
            if lesson.exposed and not lesson.span:
                continue
            if lesson.span and not lesson.acks:
                self._rests_until_s = self._step.now_s + self.account.rest_s
            # A NACK needs no confirmation: had an SU dropped out, full power would have failed too.
            if lesson.nacks:
                self._learn(lesson, ack=False)
            if lesson.acks and lesson.span:
                self._unconfirmed_acks.append((lesson.span, lesson))
            elif lesson.acks:
                self._learn(lesson, ack=True)
        return lessons

    def _weigh_gap(self, event: Event, exposed: bool) -> float:
        """Charge and learn the gap that this event ends, and return its weight as a pause."""
        fleet, now_s = self._fleet, self._step.now_s
        odds, natural, losses, ordinary, blamed_mw, lessons = self._gaps.weigh(
            event.likely_end_s, exposed, fleet.history, fleet.exposure
        )
        for power_mw, pause_chance in lessons:
            self.belief.learn_gap(power_mw, pause_chance)
        gap_s, budget = self.activity.gap_before_s(event), self.budget
        absorbed = self.account.absorbs(gap_s)
        if gap_s * self.activity.spending_hz > 2 * budget.allowed:
            # The checks would have ended a jam sooner, so the PU held back, and for how many packets
            # is a guess. It may use up the budget, but must not show it as broken.
            losses = min(losses, max(0, budget.allowed - budget.spent))
        self._unheard_losses += losses
        if count := round(self._unheard_losses):
            self._unheard_losses -= count
            data = FeedbackData(outcome="jam", exposed=True, count=count, odds=round(odds, 3))
            self._step.record("feedback", data, self.activity.pu)
            if not absorbed:
                self.account.charge_unheard(count)
        if odds > JAM_ODDS:
            self.proven.on_nack(blamed_mw)
            self.jam_count += 1
        if odds > JAM_ODDS and not (ordinary or absorbed):
            self.jams.on_jam(blamed_mw, now_s)
            self.proven.on_jam(self.jams.ceiling_mw, now_s)
            self._step.record("jams", JamsData(jams=self.jams.state(now_s)), self.activity.pu)
        return natural

    def _learn(self, lesson: Lesson, ack: bool) -> None:
        span, count = lesson.span, lesson.acks if ack else lesson.nacks
        self.belief.learn(span.power_mw if span else _SILENCE, ack, count)
        if span is None or ack == lesson.harmful:
            return
        power_mw, now_s = span.power_mw, self._step.now_s
        last, counted_s = self._last_probes.get(ack, (None, -math.inf))
        if span is last and not (ack and now_s - counted_s >= _PROBE_AGAIN_S):
            return
        self._last_probes[ack] = span, now_s
        if ack:
            self.proven.on_ack(power_mw)
            self.jams.on_ack(power_mw, now_s)
        else:
            self.proven.on_nack(power_mw)
            self.jams.on_nack(power_mw, now_s, self.belief.harm(power_mw) < _HARMLESS)

    @property
    def oldest_unconfirmed_s(self) -> float:
        """When the oldest ACKed packet ended that is not learned yet; infinity if there is none."""
        return self._unconfirmed_acks[0][1].last.end_s if self._unconfirmed_acks else math.inf

    def review(self, disturbed: bool) -> None:
        """Learn the ACKs that every SU has now vouched for, unless a radio did not do as we thought."""
        self.jams.on_time(self._step.now_s)
        if disturbed:
            self._unconfirmed_acks.clear()
        waiting = self._unconfirmed_acks
        while waiting:
            span, lesson = waiting[0]
            if lesson.last.end_s > (vouched_s := self._fleet.vouched_s(span)):
                return
            waiting.popleft()
            while waiting and waiting[0][0] is span and waiting[0][1].last.end_s <= vouched_s:
                lesson = waiting.popleft()[1].after(lesson)
            self._learn(lesson, ack=True)

    # What it allows.

    def cap_mw(self, name: str, max_mw: float, overdue: bool) -> float:
        """Return the most that an SU with this maximum may send."""
        self.jams.release(name, max_mw)
        overdue |= self._step.now_s < self._rests_until_s
        proven_mw = (
            self.proven.cap_mw(name) if overdue else self.proven.reach_mw(name, self._step.now_s)
        )
        return min(max_mw, self.jams.ceiling_mw(name), proven_mw)

    def _unfit(self) -> Iterator[Reason]:
        if self.activity.blind:
            yield Reason.BLIND
        if self.activity.too_fast:
            yield Reason.TOO_FAST
        yield from self.account.unfit()

    def reasons(self) -> Iterator[Reason]:
        """Yield its reasons for silence. Once it is away, only its quiet checks remain."""
        if self.checks.due(self._gaps.suspicious, self.account.may_wait()):
            yield Reason.QUIET_CHECK
        if self.checks.away:
            return
        if self._step.now_s < self.jams.hold_until_s:
            yield Reason.HOLD_OFF
        yield from self._unfit()
        yield from self.account.reasons()
        unknown = self._saved.to_listen > 0 or self.activity.fresh_s == -math.inf
        if unknown and (len(self._bounds.pu) == 1 or self._step.uptime_s < LONGEST_LISTENING_S):
            yield Reason.LISTENING
        if not self.budget.permits():
            yield Reason.BUDGET

    def forget(self, name: str) -> None:
        """Drop what is known of an SU, beside the belief."""
        self.jams.forget(name)
        self.proven.forget(name)

    def save(self) -> None:
        """Put what a restart needs into the persistent state."""
        self._saved.jams = self.jams.state(self._step.now_s)
        self._saved.gaps = self.activity.rhythm.saved()
        self._saved.unfit = any(self._unfit())
