"""When to ask the learner for new powers, and under which caps."""

from collections.abc import Sequence

import numpy as np

from cbs.errors import InvariantError
from cbs.feedback.events import Event
from cbs.station.outputs import Step
from cbs.station.pu.receiver import ProtectedReceiver
from cbs.station.records import AskData
from cbs.station.state import PersistentState
from cbs.station.sus.abilities import max_power_dbm
from cbs.station.sus.fleet import Fleet
from cbs.station.sus.session import Session
from cbs.station.sus.timeline import Span


class Planner:
    """Commands the fleet whenever there is no reason for silence."""

    def __init__(
        self, state: PersistentState, fleet: Fleet, receiver: ProtectedReceiver, step: Step
    ) -> None:
        self.probes = 0
        self.due = True
        """The present powers have served, or are out of date."""
        self._state, self._fleet, self._receiver, self._step = state, fleet, receiver, step
        self._polled = False

    def on_event(self, event: Event, exposed: bool, span: Span | None) -> None:
        """Take an ACK or a NACK, with the span that holds its packet."""
        fleet, nack = self._fleet, event.outcome == "nack"
        self.due |= not fleet.commanded
        if span is None:
            if nack and exposed and fleet.unknown_for_too_long(event.start_s):
                # This NACK cannot be learned from, so it lowers every power by 3 dB instead.
                fleet.command({name: p / 2 for name, p in fleet.wanted_mw().items()})
            return
        # Holding a probe for as long as it took to set up keeps most packets inside some span.
        held = nack or event.end_s >= 2 * span.start_s - fleet.changed_s
        if span is fleet.spans.current and held and not self.due:
            self.due = True
            self.probes += 1
            fleet.on_probe()
            if nack:
                self._receiver.jams.on_nack(span.power_mw, self._step.now_s)
            else:
                self._receiver.jams.on_ack(self._state.names, span.power_mw, self._step.now_s)

    def steer(self, usable: Sequence[Session]) -> None:
        """Give these SUs new powers if it is time to, and silence the others."""
        fleet = self._fleet
        fleet.silence_all_but({session.su.name for session in usable})
        # While a lost agent may be transmitting, its share must not be handed to the others.
        if not self.due or fleet.unresponsive_until_s > self._step.now_s or self._awaits_ack():
            return
        cap_mw = self._state.in_order({each.su.name: self._cap_mw(each) for each in usable})
        power_mw = self._state.learner.ask(np.array(cap_mw))
        if not np.all((power_mw >= 0) & (power_mw <= np.array(cap_mw) * (1 + 1e-9))):
            raise InvariantError(f"the learner chose {power_mw} mW under caps of {cap_mw} mW")
        self.due = self._polled = False
        self._step.record("ask", AskData(cap_mw=cap_mw, power_mw=power_mw.tolist()))
        fleet.command(dict(zip(self._state.names, power_mw.tolist(), strict=True)))

    def _awaits_ack(self) -> bool:
        """If the next probe depends on an ACK that is not learned yet, wait one round trip for it."""
        fleet, oldest_s = self._fleet, self._receiver.oldest_unconfirmed_s
        if oldest_s == np.inf or not self._state.learner.probing:
            return False
        if not self._polled:
            self._polled = True
            fleet.command(fleet.wanted_mw())
        return fleet.commanded and oldest_s <= fleet.renewed_s

    def _cap_mw(self, session: Session) -> float:
        max_mw: float = 10 ** (max_power_dbm(session) / 10)
        self._receiver.jams.release(session.su.name, max_mw)
        return min(max_mw, self._receiver.jams.ceiling_mw(session.su.name))
