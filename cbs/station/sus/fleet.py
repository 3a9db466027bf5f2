"""All the agents together: commanding them, and knowing what they have on the air."""

import math
from collections.abc import Collection, Sequence

from cbs.config.bounds import SafetyBounds
from cbs.config.station import SuSettings
from cbs.control.messages import Command, ProtocolError, Report
from cbs.errors import suggest
from cbs.station.outputs import Confirmation, Step
from cbs.station.records import AgentCondition, AgentData
from cbs.station.sus.session import Session
from cbs.station.sus.states import State, Trigger
from cbs.station.sus.timeline import Exposure, History, Powers, Span, Spans


class Fleet:
    """The sessions, by name. `stuck` names the radios that were left on, and is kept up to date."""

    def __init__(
        self,
        sus: Sequence[SuSettings],
        bounds: SafetyBounds,
        epoch: str,
        old_lease_s: float,
        stuck: set[str],
        step: Step,
    ) -> None:
        self.exposure = Exposure()
        self.history = History()
        self.spans = Spans()
        self.commanded = False
        """Some SU has been told to transmit."""
        self.changed_s = self.renewed_s = -math.inf
        # An earlier station may have granted a lease just before it died.
        self._inherited_until_s = step.now_s + max(bounds.lease_s, old_lease_s)
        self.unresponsive_until_s = self._inherited_until_s
        """Until when an agent that is not answering may be transmitting."""
        self._bounds, self._epoch, self._step = bounds, epoch, step
        self._awaited: set[str] = set()
        self._disturbed = self._history_is_stale = False
        self._removed_until_s = -math.inf
        self._additions = 0
        self.sessions = {su.name: Session(su, bounds, epoch, self._inherited_until_s) for su in sus}
        self._stuck = stuck
        self._recorded: dict[str, tuple[AgentCondition, str]] = {}
        for name in stuck:
            self.sessions[name].drop(Trigger.STILL_ON)

    # Reports, and their absence.

    def session_for(self, report: Report) -> Session:
        """Return the sender's session, or raise ProtocolError."""
        if report.su not in self.sessions:
            advice = suggest(report.su, list(self.sessions)[:8])
            raise ProtocolError(f"the station has no [[su]] named {report.su}; {advice}")
        return self.sessions[report.su]

    def on_report(self, session: Session, report: Report) -> bool:
        """Take news from an agent, and say if it bears on the fleet as a whole."""
        now_s, name = self._step.now_s, report.su
        was, was_sending = (session.live, session.idle), session.wanted_mw > 0
        answered_seq = session.round_trips.answered_seq
        disturbed = session.on_report(report, now_s)
        if disturbed:
            self._disturb()
            if was_sending and not report.idle:
                session.breaks.add(now_s)
        self._record_change(session)
        if session.unbounded:
            self.exposure.begin(now_s)
        answered = session.round_trips.answered_seq != answered_seq
        if answered:
            self._step.outputs.confirmations.append(Confirmation(name, report.seq, report.power_mw))
        if session.needs_command(now_s):
            self._send(session)
        # With a hundred agents, most reports are not the last of their round, and decide nothing.
        last_of_round = False
        if name in self._awaited and (
            not session.live or (answered and session.state is State.STEADY)
        ):
            self._awaited.discard(name)
            last_of_round = not self._awaited
        return disturbed or last_of_round or (session.live, session.idle) != was

    def review(self) -> None:
        """Give up on agents that stopped answering, and note when all have fallen silent."""
        now_s, sessions = self._step.now_s, self.sessions.values()
        for session in sessions:
            if session.live and session.overdue(now_s):
                if session.wanted_mw > 0:
                    session.breaks.add(now_s)
                self._drop(session)
            elif session.silence_is_overdue(now_s):
                self._send(session)
            if not session.live:
                self._record_change(session)
        self.unresponsive_until_s = max(
            (session.transmits_until_s for session in sessions if not session.live),
            default=-math.inf,
        )
        self.commanded = any(session.wanted_mw > 0 for session in sessions)
        if self._history_is_stale and self.unresponsive_until_s <= now_s:
            # An SU that went idle or was lost stops with no command, and must not be blamed after.
            self._history_is_stale = False
            self.history.add(now_s, self.wanted_mw())
        if self.exposure.ongoing and not self.commanded:
            silent_s = self.transmits_until_s() + self._bounds.settle_s
            if silent_s <= now_s:
                self.exposure.end(silent_s)

    def transmits_until_s(self) -> float:
        """Return the latest time at which any SU may be on the air."""
        ends_s = (session.transmits_until_s for session in self.sessions.values())
        return max(self._removed_until_s, *ends_s)

    def stopping_s(self) -> float:
        """Return how long a silence takes to reach the air, at the slowest SU that may have power."""
        usable = (each for each in self.sessions.values() if each.live and not each.too_slow)
        tails_s = (each.round_trips.tail_s for each in usable)
        return max(tails_s, default=self._bounds.command_latency_s) + self._bounds.settle_s

    def on_leap(self, since_s: float) -> None:
        """Take a leap in time: either we were frozen or our clock stepped, and we cannot tell."""
        for session in self.sessions.values():
            session.lease.after_leap(since_s, self._step.now_s)
            if session.live:
                self._drop(session)

    def on_stall(self) -> None:
        """Take a short stall of our own, which must not count against the agents."""
        for session in self.sessions.values():
            session.round_trips.skip_timing(self._step.now_s)

    def dismiss(self, name: str) -> None:
        """Tell an agent to stop, and trust it no further."""
        if name in self.sessions and self.sessions[name].live:
            self._drop(self.sessions[name])

    def abandon(self) -> list[Command]:
        """Return a last command of silence for every agent that has spoken."""
        for session in self.sessions.values():
            session.drop()
        return [each.command(self._step.now_s) for each in self.sessions.values() if each.report]

    def _drop(self, session: Session) -> None:
        if session.wanted_mw > 0 or session.state is not State.STEADY:
            self._disturb()
        session.drop()
        self._record_change(session)
        self._awaited.discard(session.su.name)
        # It may still hear us, though we do not hear it.
        self._send(session)

    def _record_change(self, session: Session) -> None:
        name, (condition, fault) = session.su.name, session.condition
        present = session.present(self._step.now_s)
        if condition == "fault" and not present:
            condition, fault = "away", ""
        # A fault that has cleared is followed at once by a confirmation, which is the news.
        recorded = self._recorded.get(name, ("stuck" if name in self._stuck else "away", ""))
        clearing = present and (condition, recorded[0]) == ("away", "fault")
        if (condition, fault) != recorded and not clearing:
            self._recorded[name] = (condition, fault)
            (self._stuck.add if condition == "stuck" else self._stuck.discard)(name)
            self._step.record("agent", AgentData(su=name, state=condition, fault=fault))

    def _disturb(self) -> None:
        self._disturbed = self._history_is_stale = True
        self.spans.clear()

    def take_disturbance(self) -> bool:
        """Say, once, that a radio did not do what we thought."""
        disturbed, self._disturbed = self._disturbed, False
        return disturbed

    # Commands.

    def command(self, power_mw: Powers) -> None:
        """Set every power; an SU that is left out gets none.

        An SU whose power stays is renewed, so that it vouches for the past.
        """
        now_s, changed = self._step.now_s, False
        for name, session in self.sessions.items():
            if session.want(power_mw.get(name, 0.0), now_s):
                changed = True
            elif session.wanted_mw == 0:
                continue
            self._send(session)
        self.commanded = any(session.wanted_mw > 0 for session in self.sessions.values())
        self.renewed_s = now_s
        if changed:
            self.changed_s = now_s
            self.spans.close(now_s)
            self.history.add(now_s, self.wanted_mw())

    def wanted_mw(self) -> Powers:
        """Return the commanded powers of the SUs that have one."""
        return {name: each.wanted_mw for name, each in self.sessions.items() if each.wanted_mw > 0}

    def silence_all_but(self, names: Collection[str]) -> None:
        """Tell every other SU to stop."""
        wanted_mw = self.wanted_mw() if self.commanded else {}
        if any(name not in names for name in wanted_mw):
            self.command({name: p for name, p in wanted_mw.items() if name in names})

    def _send(self, session: Session) -> None:
        if session.wanted_mw > 0:
            self.exposure.begin(self._step.now_s)
        # A round does not wait for a slow agent whose power stays.
        if session.state is State.CHANGING or (session.live and not session.round_trips.usual_s):
            self._awaited.add(session.su.name)
        self._step.outputs.commands.append(session.command(self._step.now_s))

    # What is known to be on the air.

    def open_span(self) -> None:
        """Begin a span if there is none and every SU's power has become known."""
        now_s, sessions = self._step.now_s, self.sessions
        if self.spans.current or not self.commanded or self.unresponsive_until_s > now_s:
            return
        if all(session.state is not State.CHANGING for session in sessions.values()):
            applied_mw = {name: s.applied_mw for name, s in sessions.items() if s.applied_mw > 0}
            self.spans.open(applied_mw, now_s + self._bounds.settle_s)

    def unknown_for_too_long(self, time_s: float) -> bool:
        """Were the present powers overdue to be known by this time, and are they still unknown?"""
        if not self.commanded or self.spans.current:
            return False
        changing = (
            s.round_trips.tail_s for s in self.sessions.values() if s.state is State.CHANGING
        )
        wait_s = max(changing, default=self._bounds.command_latency_s)
        return time_s > self.changed_s + wait_s + self._bounds.settle_s

    def on_probe(self) -> None:
        """Note that the present powers got their feedback."""
        for session in self.sessions.values():
            session.breaks.probes_since += session.applied_mw > 0

    def vouched_s(self, span: Span) -> float:
        """Return up to when every SU of a span is known to have stayed on the air."""
        times_s = (self.sessions[name].round_trips.vouched_s for name in span.power_mw)
        return min(times_s, default=math.inf)

    # The set of SUs.

    def reconfigure(self, sus: Sequence[SuSettings]) -> None:
        """Add new SUs, and retire those that are left out."""
        now_s, by_name = self._step.now_s, {su.name: su for su in sus}
        for su in sus:
            if su.name not in self.sessions:
                # An SU that returns has sequence numbers that start again, so it needs a new epoch.
                self._additions += 1
                epoch = f"{self._epoch}.{self._additions}"
                self.sessions[su.name] = Session(su, self._bounds, epoch, self._inherited_until_s)
        for name, session in self.sessions.items():
            session.reconfigure(by_name.get(name), now_s)
            if session.unbounded:
                self.exposure.begin(now_s)
        self._disturb()

    def remove_retired(self) -> list[str]:
        """Remove the retired SUs that are known to be silent, and return their names."""
        gone = [
            name
            for name, each in self.sessions.items()
            if each.retired and each.wanted_mw == 0 and each.transmits_until_s <= self._step.now_s
        ]
        for name in gone:
            until_s = self.sessions.pop(name).transmits_until_s
            self._removed_until_s = max(self._removed_until_s, until_s)
            self._awaited.discard(name)
            if self._recorded.pop(name, ("away", ""))[0] != "away":
                self._step.record("agent", AgentData(su=name, state="away", fault=""))
            self._disturb()
        return gone
