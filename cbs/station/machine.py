"""The station's state machine. It is told the time, and answers with commands and records."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from cbs.arrays import Vector
from cbs.config.bounds import SafetyBounds
from cbs.config.station import SuSettings
from cbs.control.messages import Report
from cbs.errors import InvariantError
from cbs.feedback.events import Event
from cbs.station.backoff import Backoff
from cbs.station.fleet import Fleet
from cbs.station.memory import Memory
from cbs.station.mutes import Mutes
from cbs.station.observer import Observer, Tally
from cbs.station.peer import Peer
from cbs.station.status import Status
from cbs.station.timeline import Span
from cbs.station.view import su_statuses

_CHECKPOINT_S = 60.0
_CHECKPOINT_STEPS = 5000
_MOST_LESSONS = 100_000
_MOST_JAM_LESSONS = 5


class Station(Observer):
    """Charges and learns from feedback, and decides when the SUs transmit and how loud."""

    def __init__(
        self,
        rules: SafetyBounds,
        sus: Sequence[SuSettings],
        memory: Memory,
        epoch: str,
        now_s: float,
        mutes: Mutes | None = None,
        old_lease_s: float = 0.0,
    ) -> None:
        super().__init__(rules, now_s)
        self.memory = memory
        self.mutes = mutes or Mutes()
        by_name = {su.name: su for su in sus}
        self.fleet = Fleet([by_name[n] for n in memory.names], rules, epoch, now_s, old_lease_s)
        self.probes = 0
        self._backoff = Backoff(rules.hold_off_s)
        self._backoff.restore(memory.ceilings, memory.hold_off, now_s)
        self._described: dict[str, dict[str, float | None]] = {}
        self._lessons: deque[tuple[Span, float]] = deque(maxlen=_MOST_LESSONS)
        """ACKs, by span and packet end, that wait for every agent to vouch for its signal."""
        self._unaided_nacks = Tally(rules.window)
        self._suspicion: tuple[Vector, float] | None = None
        """The powers under which we went deaf, and by when hearing again shows that they did it."""
        self._zeros = np.zeros(len(sus))
        self._due = True
        self._polled = False
        self._worst = 0
        self._steps = 0
        self._checkpoint_s = now_s
        self.checkpoint()

    # What the daemon tells it, beside `tick` and `on_feedback`.

    def on_report(self, report: Report, now_s: float) -> bool:
        """Take an agent's report and say if it was news. Raises ProtocolError to refuse it."""
        self._advance(now_s)
        peer = self.fleet.peer_for(report)
        if not peer.is_news(report, now_s):
            return False
        before = (peer.live, peer.radio, peer.link_snr_db)
        noteworthy = self.fleet.on_report(peer, report, now_s)
        if before != (peer.live, peer.radio, peer.link_snr_db) and peer.live:
            self._describe(peer)
        # With a hundred agents, most reports are not the last of their round, and decide nothing.
        if noteworthy or before[0] != peer.live:
            self._review()
        return True

    def set_mutes(self, mutes: Mutes, now_s: float) -> None:
        """Take the operator's mutes."""
        self.mutes = mutes
        self.tick(now_s)

    def dismiss(self, name: str, now_s: float) -> None:
        """Silence an agent whose key was revoked."""
        self._advance(now_s)
        self.fleet.dismiss(name, now_s)
        self._review()

    def forget(self, name: str | None, now_s: float) -> None:
        """Return one SU, or all, to the prior. The budget stays."""
        self._advance(now_s)
        self._forget(name)
        self._review()

    def reconfigure(self, sus: Sequence[SuSettings], now_s: float) -> None:
        """Take a new list of SUs. One that is left out goes once it is known to be silent."""
        self._advance(now_s)
        for su in sus:
            if su.name not in self.memory.names:
                self.memory.add(su)
        self.fleet.reconfigure(sus, now_s)
        self._on_new_users()
        for peer in self.fleet.peers.values():
            self._describe(peer)
        self._review()

    def checkpoint(self, routine: bool = False) -> None:
        """Record the whole memory. A routine checkpoint follows from the records before it."""
        self.memory.ceilings, self.memory.hold_off = self._backoff.state(self._now_s)
        memory = self.memory.checkpoint()
        if self._unfit_pu():
            # The evidence for that is not kept, so a restart must gather it before it transmits.
            memory["to_listen"] = self.rules.window
        self._steps, self._checkpoint_s = 0, self._now_s
        self._record(
            "checkpoint",
            routine=routine,
            lease_s=self.rules.lease_s,
            max_feedback_rate_hz=self.rules.max_feedback_rate_hz,
            memory=memory,
        )

    def events_at_risk(self) -> int | None:
        """Return how many packets we may have hit and not heard of; None while an SU may be on."""
        if self.fleet.transmits_until_s() > self._now_s:
            return None
        heard_out = self._through_s > self.fleet.exposure.end_s + self.rules.reaction_s
        return 0 if heard_out else self.rules.reserve

    def status(self) -> Status:
        """Return a snapshot, less what only the daemon knows."""
        status = super().status()
        status.budget.spent, status.budget.worst = self.memory.learner.budget.spent, self._worst
        status.probes, status.jams = self.probes, self._backoff.jams
        status.sus = su_statuses(
            self.fleet, self.memory.learner, self._backoff, self.mutes, self._now_s
        )
        return status

    # Feedback.

    def _on_event(self, event: Event) -> None:
        self._judge_suspicion(event)
        nack = event.outcome == "nack"
        exposed = self.fleet.exposure.overlaps(event.start_s, event.end_s)
        self._count(event, exposed)
        self._hear(nack and exposed)
        if not self.fleet.commanded:
            self._due = True
        if not exposed:
            self._unaided_nacks.add(nack)
            self._learn(self._zeros, ack=not nack)
            return
        span = self.fleet.spans.covering(event.start_s, event.end_s) if event.timed else None
        if span is None:
            if nack and self.fleet.stuck_at(event.start_s):
                self.fleet.halve(self._now_s)
            return
        if nack:
            # This needs nobody's word: had a signal dropped out, more power would have hurt too.
            self._learn(span.power_mw, ack=False)
        else:
            self._lessons.append((span, event.end_s))
        # Holding a probe for as long as it took to set up keeps most packets inside some span.
        held = nack or event.end_s >= 2 * span.start_s - self.fleet.changed_s
        if span is self.fleet.spans.current and held and not self._due:
            self._due = True
            self.probes += 1
            self.fleet.on_probe()
            tell = self._backoff.on_nack if nack else self._backoff.on_ack
            tell(self.memory.names, span.power_mw, self._now_s)

    def _judge_suspicion(self, event: Event) -> None:
        if self._suspicion is None:
            return
        (power_mw, deadline_s), self._suspicion = self._suspicion, None
        if self._now_s > deadline_s or not event.timed:
            return
        # Every packet of the deaf stretch may have been lost. They were never heard, so they lie
        # outside the guarantee, but the less room they leave, the less harm can follow.
        budget = self.memory.learner.budget
        missed = max(1, round(self.rules.deaf_after_s / self._typical_gap_s))
        charged = max(1, min(missed, budget.allowed - budget.spent))
        self._record("feedback", outcome="jam", exposed=True, count=charged)
        for _ in range(charged):
            self._hear(charged=True)
        # A single NACK could pass for one of the PU's own.
        for _ in range(min(missed, _MOST_JAM_LESSONS)):
            self._learn(power_mw, ack=False)
        self._backoff.on_jam(self.memory.names, power_mw, self._now_s)
        self.checkpoint(routine=True)

    def _hear(self, charged: bool) -> None:
        self.memory.hear(charged)
        if charged:
            self._worst = max(self._worst, self.memory.learner.budget.spent)
        self._steps += 1

    def _learn(self, power_mw: Vector, ack: bool) -> None:
        self._record("learn", **self.memory.learn(power_mw, ack))

    def _learn_vouched(self) -> None:
        vouched: tuple[Span | None, float] = (None, -math.inf)
        while self._lessons:
            span, end_s = self._lessons[0]
            if span is not vouched[0]:
                vouched = (span, self.fleet.vouched_s(span))
            if end_s > vouched[1]:
                return
            self._lessons.popleft()
            self._learn(span.power_mw, ack=True)

    # Decisions.

    def _advance(self, now_s: float) -> None:
        before_s = self._now_s
        super()._advance(now_s)
        if now_s - before_s > self.rules.lease_s / 2:
            self.fleet.on_stall(before_s, now_s)

    def _exposed_now(self) -> bool:
        return self.fleet.exposure.ongoing

    def _review(self) -> None:
        now_s, fleet = self._now_s, self.fleet
        fleet.review(now_s)
        if fleet.take_disturbance():
            self._lessons.clear()
            self._due = True
        self._learn_vouched()
        self._remove_retired()
        usable = [self._usable(peer) for peer in fleet.peers.values()]
        reason = self._reason_for_silence(any(usable))
        if reason == "no_feedback" and fleet.commanded:
            self._suspect_jam()
        if reason:
            fleet.silence(now_s)
            self._due = True
        else:
            self._steer(usable)
        fleet.open_span(now_s)
        if fleet.commanded:
            self._enter("transmitting", None)
        else:
            self._enter("silent", reason or "pacing")
        if self._steps >= _CHECKPOINT_STEPS or now_s - self._checkpoint_s >= _CHECKPOINT_S:
            self.checkpoint(routine=True)

    def _usable(self, peer: Peer) -> bool:
        benched = peer.slow or peer.retired or self._now_s < peer.rests_until_s
        return peer.live and not (benched or self.mutes.covers(peer.su.name))

    def _reason_for_silence(self, any_usable: bool) -> str | None:
        fleet = self.fleet
        deafness, unfit = self._deafness(), self._unfit_pu()
        holds = {
            "stopping": self.stopping,
            "journal": self.journal_failing,
            "muted": all(self.mutes.covers(name) for name in fleet.peers),
            deafness: deafness is not None,
            "hold_off": self._now_s < self._backoff.hold_until_s,
            unfit: unfit is not None,
            "listening": self.memory.to_listen > 0,
            "unconfirmed": fleet.strays_until_s == math.inf,
            "old_lease": fleet.strays_until_s > self._now_s and not fleet.commanded,
            "no_agents": not any_usable,
            "budget": not self.memory.learner.budget.permits(),
        }
        return next((reason for reason, held in holds.items() if held), None)

    def _unfit_pu(self) -> str | None:
        """Return what the PU's recent feedback shows that rules out protecting it, if anything."""
        if self._is_blind():
            return "blind"
        if self._too_fast():
            return "too_fast"
        return "pu_loss" if self._unaided_nacks.count >= self.rules.allowed else None

    def _suspect_jam(self) -> None:
        rules, span = self.rules, self.fleet.spans.current
        wait_s = rules.reaction_s + min(rules.deaf_after_s, 3 * self._typical_gap_s)
        self._suspicion = (span.power_mw if span else self.fleet.wanted_mw(), self._now_s + wait_s)

    def _steer(self, usable: list[bool]) -> None:
        now_s, fleet = self._now_s, self.fleet
        fleet.silence_unless(usable, now_s)
        # While a lost agent may be transmitting, its share must not be handed to the others.
        if not self._due or fleet.strays_until_s > now_s:
            return
        if self._lessons and self.memory.learner.probing:
            # The next probe depends on this ACK, so it waits one round trip for it.
            if not self._polled:
                self._polled = True
                fleet.renew_all(now_s)
            if fleet.commanded and self._lessons[0][1] <= fleet.renewed_s:
                return
        cap_mw = [
            self._cap_mw(peer) if ok else 0.0
            for peer, ok in zip(fleet.peers.values(), usable, strict=True)
        ]
        power_mw = self.memory.learner.ask(np.array(cap_mw))
        if not np.all((power_mw >= 0) & (power_mw <= np.array(cap_mw) * (1 + 1e-9))):
            raise InvariantError(f"the learner chose {power_mw} mW under caps of {cap_mw} mW")
        self._due = self._polled = False
        self._record("ask", cap_mw=cap_mw, power_mw=power_mw.tolist())
        fleet.command(power_mw.tolist(), now_s)

    def _cap_mw(self, peer: Peer) -> float:
        max_mw: float = 10 ** (peer.max_power_dbm / 10)
        self._backoff.release(peer.su.name, max_mw)
        return min(max_mw, self._backoff.ceiling_mw(peer.su.name))

    # The set of SUs.

    def _describe(self, peer: Peer) -> None:
        """Tell the learner what an SU's radio and link can do."""
        name, radio = peer.su.name, peer.radio
        if radio and (known := self.memory.calibrations.get(name)) != radio.calibration:
            if known is not None:
                self._forget(name)
            self.memory.calibrations[name] = radio.calibration
            self.checkpoint(routine=True)
        values = peer.description()
        if values != self._described.get(name):
            self._described[name] = values
            self.memory.learner.update_user(self.memory.names.index(name), **values)
            self._record("user", su=name, values=values)

    def _forget(self, name: str | None) -> None:
        names = self.memory.names if name is None else [name]
        self.memory.forget(names)
        for forgotten in names:
            self._backoff.forget(forgotten)
        self._record("forget", su=name)
        self._due = True

    def _remove_retired(self) -> None:
        names = self.fleet.remove_retired(self._now_s)
        for name in names:
            self.memory.remove(name)
            self._backoff.forget(name)
            self._described.pop(name, None)
        if names:
            self._on_new_users()

    def _on_new_users(self) -> None:
        # Vectors from before have another length.
        self._zeros = np.zeros(len(self.memory.names))
        self.fleet.spans.clear()
        self._lessons.clear()
        self._suspicion = None
        self._due = True
        self.checkpoint()
