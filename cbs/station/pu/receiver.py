"""One protected receiver: its feedback is charged to its budget and taught to its belief."""

import math
from collections import deque
from collections.abc import Iterator

from cbs.config.bounds import SafetyBounds
from cbs.feedback.events import Event
from cbs.station.outputs import Step
from cbs.station.pu.activity import Activity
from cbs.station.pu.jams import JamGuard
from cbs.station.pu.tally import Tally
from cbs.station.reasons import Reason
from cbs.station.records import FeedbackData, JamsData
from cbs.station.state import PersistentState
from cbs.station.sus.fleet import Fleet
from cbs.station.sus.timeline import Powers, Span

_MOST_UNCONFIRMED = 100_000
_MOST_JAM_LESSONS = 5
_SILENCE: Powers = {}


class ProtectedReceiver:
    """Holds the receiver's belief, budget, activity and jams."""

    def __init__(
        self, activity: Activity, state: PersistentState, bounds: SafetyBounds, step: Step
    ) -> None:
        self.activity = activity
        self.budget = state.learner.budget
        self.jams = JamGuard(bounds.hold_off_s)
        self.jams.restore(state.ceilings, state.hold_off, step.now_s)
        self.worst = 0
        self._state, self._bounds, self._step = state, bounds, step
        self._unconfirmed_acks: deque[tuple[Span, float]] = deque(maxlen=_MOST_UNCONFIRMED)
        """ACKs, by span and packet end, that wait for every agent to vouch for its signal."""
        self._unaided_nacks = Tally(bounds.window)
        self._suspicion: tuple[Powers, float] | None = None
        """The powers under which we went deaf, and by when hearing again shows that they did it."""

    def on_event(self, event: Event, exposed: bool, span: Span | None) -> None:
        """Take an ACK or a NACK, with the span that holds its packet."""
        self._judge_suspicion(event)
        nack = event.outcome == "nack"
        self.activity.on_event(event, exposed)
        self._charge(nack and exposed)
        if not exposed:
            self._unaided_nacks.add(nack)
            self._learn(_SILENCE, ack=not nack)
        elif span and nack:
            # A NACK needs no confirmation: had an SU dropped out, full power would have failed too.
            self._learn(span.power_mw, ack=False)
        elif span:
            self._unconfirmed_acks.append((span, event.end_s))

    def suspect_jam(self, power_mw: Powers) -> None:
        """Note that we went deaf under these powers."""
        bounds = self._bounds
        wait_s = bounds.reaction_s + min(bounds.deaf_after_s, 3 * self.activity.typical_gap_s)
        self._suspicion = (power_mw, self._step.now_s + wait_s)

    def _judge_suspicion(self, event: Event) -> None:
        if self._suspicion is None:
            return
        (power_mw, deadline_s), self._suspicion = self._suspicion, None
        if self._step.now_s > deadline_s or not event.timed:
            return
        # Every packet of the deaf stretch may have been lost. They were never heard, so they lie
        # outside the guarantee, but the less room they leave, the less harm can follow.
        missed = max(1, round(self._bounds.deaf_after_s / self.activity.typical_gap_s))
        charged = max(1, min(missed, self.budget.allowed - self.budget.spent))
        self._step.record("feedback", FeedbackData(outcome="jam", exposed=True, count=charged))
        for _ in range(charged):
            self._charge(True)
        # A single NACK could pass for one of the PU's own.
        for _ in range(min(missed, _MOST_JAM_LESSONS)):
            self._learn(power_mw, ack=False)
        self.jams.on_jam(power_mw, self._step.now_s)
        ceilings, hold_off = self.jams.state(self._step.now_s)
        self._step.record("jams", JamsData(ceilings=ceilings, hold_off=hold_off))

    def _charge(self, charged: bool) -> None:
        self._state.hear(charged)
        if charged:
            self.worst = max(self.worst, self.budget.spent)

    def _learn(self, power_mw: Powers, ack: bool) -> None:
        self._step.record("learn", self._state.learn(power_mw, ack))

    @property
    def oldest_unconfirmed_s(self) -> float:
        """When the oldest ACKed packet ended that is not learned yet; infinity if there is none."""
        return self._unconfirmed_acks[0][1] if self._unconfirmed_acks else math.inf

    def learn_vouched(self, fleet: Fleet) -> None:
        """Learn the ACKs during which every SU is now known to have stayed on the air."""
        vouched: tuple[Span | None, float] = (None, -math.inf)
        while self._unconfirmed_acks:
            span, end_s = self._unconfirmed_acks[0]
            if span is not vouched[0]:
                vouched = (span, fleet.vouched_s(span))
            if end_s > vouched[1]:
                return
            self._unconfirmed_acks.popleft()
            self._learn(span.power_mw, ack=True)

    def drop_unconfirmed(self) -> None:
        """Disown the ACKs that wait, because a radio did not do what we thought."""
        self._unconfirmed_acks.clear()

    def unfit(self) -> Iterator[Reason]:
        """Yield what its recent feedback shows that rules out protecting it."""
        if self.activity.blind:
            yield Reason.BLIND
        if self.activity.too_fast:
            yield Reason.TOO_FAST
        if self._unaided_nacks.count >= self._bounds.allowed:
            yield Reason.PU_LOSS

    def reasons(self) -> Iterator[Reason]:
        """Yield its reasons for silence."""
        if deafness := self.activity.deafness():
            yield deafness
        if self._step.now_s < self.jams.hold_until_s:
            yield Reason.HOLD_OFF
        yield from self.unfit()
        if self._state.to_listen > 0:
            yield Reason.LISTENING
