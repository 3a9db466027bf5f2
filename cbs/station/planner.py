"""When to ask the learner for new powers, and under which caps."""

import math
from collections.abc import Sequence

import numpy as np

from cbs.errors import InvariantError
from cbs.station.outputs import Step
from cbs.station.pu.account import SHORTEST_PROBE_S, Lesson
from cbs.station.pu.receiver import ProtectedReceiver
from cbs.station.reasons import Reason
from cbs.station.records import AskData
from cbs.station.state import PersistentState
from cbs.station.sus.abilities import max_power_dbm
from cbs.station.sus.fleet import Fleet
from cbs.station.sus.session import Session
from cbs.station.sus.timeline import Powers

_PINNED_ROUND_TRIPS = 8.0
"""A slow agent keeps its power for this many of its round trips, since a change stalls all probes."""
_NACKS_TO_UNPIN = 2
_MOST_IDLE_HARM = 0.1
"""Powers that were proven apart may be too much together, when SUs have come and gone."""
_LONGEST_PACING_S = 30.0


class Planner:
    """Commands the fleet whenever there is no reason for silence."""

    def __init__(
        self,
        state: PersistentState,
        fleet: Fleet,
        receivers: Sequence[ProtectedReceiver],
        step: Step,
    ) -> None:
        self.probes = 0
        self.due = True
        """The present powers have served, or are out of date."""
        self._state, self._fleet, self._receivers, self._step = state, fleet, receivers, step
        self._polled = False
        self._overdue: list[ProtectedReceiver] = []
        self._names: set[str] = set()
        self._nacked_probes = 0
        self._asked_s = -math.inf
        self._zeros_since_s = math.inf

    def on_feedback(self, lessons: Sequence[Lesson]) -> None:
        """Note that a receiver was heard, and take what that taught."""
        self.due |= not self._fleet.commanded
        for lesson in lessons:
            self._on_lesson(lesson)

    def _on_lesson(self, lesson: Lesson) -> None:
        fleet, span, event, nack = self._fleet, lesson.span, lesson.last, lesson.harmful
        if span is None:
            if nack and lesson.exposed and fleet.unknown_for_too_long(event.start_s):
                # This NACK cannot be learned from, so it lowers every power by 3 dB instead.
                fleet.command({name: p / 2 for name, p in fleet.wanted_mw().items()})
            return
        # Holding a probe for as long as it took to set up keeps most packets inside some span.
        held = event.end_s >= 2 * span.start_s - fleet.changed_s
        held &= self._step.now_s >= self._asked_s + SHORTEST_PROBE_S
        if span is fleet.spans.current and (nack or held) and not self.due:
            self.due = True
            self.probes += 1
            self._nacked_probes = self._nacked_probes + 1 if nack else 0
            fleet.on_probe()

    def silence(self) -> None:
        """Tell every SU to stop."""
        self._fleet.silence_all_but(())
        self.due = True

    def steer(self, willing: Sequence[Session]) -> None:
        """Give these SUs new powers if it is time to, and silence the others."""
        present = [receiver for receiver in self._receivers if not receiver.checks.away]
        # Each SU stops while the budgets can still pay for the time that it takes to stop.
        reserves = {session.reserve for session in willing}
        paid = {r for r in reserves if all(receiver.budget.permits(r) for receiver in present)}
        usable = [session for session in willing if session.reserve in paid]
        fleet, names = self._fleet, {session.su.name for session in usable}
        fleet.silence_all_but(names)
        overdue = [receiver for receiver in present if receiver.activity.overdue]
        # A probe lasts only until its feedback is overdue. Then only proven powers go on.
        falling_back = any(receiver not in self._overdue for receiver in overdue)
        self.due |= falling_back or not names <= self._names
        self._overdue, self._names = overdue, names
        if not self.due:
            return
        # While a lost agent may be transmitting, its share must not be handed to the others.
        if fleet.unresponsive_until_s > self._step.now_s:
            if falling_back:
                cap_mw = self._caps_mw(usable, present)
                fleet.command({name: min(p, cap_mw[name]) for name, p in fleet.wanted_mw().items()})
        elif falling_back or not self._awaits_ack():
            self._ask(usable, present, max(reserves))

    def _ask(
        self, usable: Sequence[Session], present: Sequence[ProtectedReceiver], reserve: int
    ) -> None:
        state, now_s = self._state, self._step.now_s
        caps_mw = self._caps_mw(usable, present)
        data = AskData(cap_mw=state.in_order(caps_mw), power_mw=[])
        pinned = {each.su.name: each.wanted_mw for each in usable if self._pinned(each)}
        # With no packet in sight there is nothing to probe for, so the proven powers go out whole.
        idle = len(self._overdue) == len(present)
        if idle and all(each.belief.harm(caps_mw) <= _MOST_IDLE_HARM for each in present):
            pinned = caps_mw | pinned
        if pinned:
            data["pinned_mw"] = [pinned.get(name) for name in state.names]
        if absent := [each.index for each in self._receivers if each not in present]:
            data["absent"] = absent
        if reserve > state.learner.budget.reserve:
            data["reserve"] = reserve
        power_mw, cap_mw = state.ask(data), np.array(data["cap_mw"])
        if not np.all((power_mw >= 0) & (power_mw <= cap_mw * (1 + 1e-9))):
            raise InvariantError(f"the learner chose {power_mw} mW under caps of {cap_mw} mW")
        self.due, self._polled, self._asked_s = False, False, now_s
        self._zeros_since_s = math.inf if power_mw.any() else min(self._zeros_since_s, now_s)
        data["power_mw"] = power_mw.tolist()
        self._step.record("ask", data)
        self._fleet.command(dict(zip(state.names, data["power_mw"], strict=True)))

    def _pinned(self, session: Session) -> bool:
        if session.wanted_mw == 0 or self._nacked_probes >= _NACKS_TO_UNPIN:
            return False
        held_s = self._step.now_s - session.changed_s
        return held_s < _PINNED_ROUND_TRIPS * session.round_trips.usual_s

    def _awaits_ack(self) -> bool:
        """If the next probe depends on an ACK that is not learned yet, wait one round trip for it."""
        fleet = self._fleet
        oldest_s = min(receiver.oldest_unconfirmed_s for receiver in self._receivers)
        if oldest_s == math.inf or not self._state.learner.probing:
            return False
        if not self._polled:
            self._polled = True
            fleet.command(fleet.wanted_mw())
        return fleet.commanded and oldest_s <= fleet.renewed_s

    def _caps_mw(self, usable: Sequence[Session], present: Sequence[ProtectedReceiver]) -> Powers:
        max_mw = {each.su.name: 10 ** (max_power_dbm(each) / 10) for each in usable}
        cap_mw = dict(max_mw)
        for receiver in present:
            overdue = receiver in self._overdue
            for name, most_mw in max_mw.items():
                cap_mw[name] = min(cap_mw[name], receiver.cap_mw(name, most_mw, overdue))
        return cap_mw

    def reason_for_zeros(self) -> Reason:
        """Return why no SU has power, although there is no other reason for silence."""
        if not self._names:
            return Reason.BUDGET
        if self._overdue:
            return Reason.PU_IDLE
        lasting = self._step.now_s - self._zeros_since_s > _LONGEST_PACING_S
        return Reason.TOO_LOUD if lasting else Reason.PACING
