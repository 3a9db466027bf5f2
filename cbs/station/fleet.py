"""All the agents together: commanding them, and knowing what they have on the air."""

import math
from collections.abc import Sequence

import numpy as np

from cbs.arrays import Vector
from cbs.config.bounds import SafetyBounds
from cbs.config.station import SuSettings
from cbs.control.messages import Command, ProtocolError, Report
from cbs.errors import suggest
from cbs.station.peer import Peer
from cbs.station.timeline import Exposure, Span, Spans


class Fleet:
    """The peers, in the learner's order."""

    def __init__(
        self,
        sus: Sequence[SuSettings],
        rules: SafetyBounds,
        epoch: str,
        now_s: float,
        old_lease_s: float,
    ) -> None:
        self.outbox: list[Command] = []
        """Commands to send; whoever drives the machine empties it."""
        self.confirmations: list[tuple[str, int, float | None]] = []
        """Name, sequence number and applied power of each answer; emptied likewise."""
        self.exposure = Exposure()
        self.spans = Spans()
        self.commanded = False
        """Some SU has been told to transmit."""
        self.changed_s = self.renewed_s = -math.inf
        # An earlier station may have granted a lease just before it died.
        self._old_leases_end_s = now_s + max(rules.lease_s, old_lease_s)
        self.strays_until_s = self._old_leases_end_s
        """Until when an agent that is not answering may be transmitting."""
        self._rules = rules
        self._epoch = epoch
        self._awaited: set[str] = set()
        self._disturbed = False
        self._removed_until_s = -math.inf
        self._additions = 0
        self.peers = {su.name: Peer(su, rules, epoch, self._old_leases_end_s) for su in sus}

    def peer_for(self, report: Report) -> Peer:
        """Return the sender's peer, or raise ProtocolError."""
        if report.su not in self.peers:
            advice = suggest(report.su, list(self.peers)[:8])
            raise ProtocolError(f"the station has no [[su]] named {report.su}; {advice}")
        return self.peers[report.su]

    def on_report(self, peer: Peer, report: Report, now_s: float) -> bool:
        """Take news from a peer, and say if it bears on the fleet as a whole."""
        name, answered_seq = peer.su.name, peer.answered_seq
        was_sending = peer.wanted_mw > 0
        disturbed = peer.on_report(report, now_s)
        if disturbed:
            self._disturb()
            if was_sending:
                peer.strike(now_s)
        if peer.unbounded:
            self.exposure.begin(now_s)
        answered = peer.answered_seq != answered_seq
        if answered:
            self.confirmations.append((name, report.seq, report.power_mw))
        if peer.needs_command(now_s):
            self._send(peer, now_s)
        if name in self._awaited and (not peer.live or (answered and peer.confirmed)):
            self._awaited.discard(name)
            return disturbed or not self._awaited
        return disturbed

    def review(self, now_s: float) -> None:
        """Give up on agents that stopped answering, and note when all have fallen silent."""
        for peer in self.peers.values():
            if peer.live and peer.overdue(now_s):
                if peer.wanted_mw > 0:
                    peer.strike(now_s)
                self._drop(peer, now_s)
        strays = (peer.transmits_until_s for peer in self.peers.values() if not peer.live)
        self.strays_until_s = max(strays, default=-math.inf)
        self.commanded = any(peer.wanted_mw > 0 for peer in self.peers.values())
        if self.exposure.ongoing and not self.commanded:
            silent_s = self.transmits_until_s() + self._rules.settle_s
            if silent_s <= now_s:
                self.exposure.end(silent_s)

    def transmits_until_s(self) -> float:
        """Return the latest time at which any SU may be on the air."""
        return max(self._removed_until_s, *(p.transmits_until_s for p in self.peers.values()))

    def on_stall(self, since_s: float, now_s: float) -> None:
        """Take a leap in time: either we were frozen or our clock stepped, and we cannot tell."""
        for peer in self.peers.values():
            peer.distrust_clock(now_s, since_s)
            if peer.live:
                self._drop(peer, now_s)

    def dismiss(self, name: str, now_s: float) -> None:
        """Tell an agent to stop, and trust it no further."""
        if name in self.peers and self.peers[name].live:
            self._drop(self.peers[name], now_s)

    def abandon(self, now_s: float) -> list[Command]:
        """Return a last command of silence for every agent, in place of all that were waiting."""
        self.outbox.clear()
        for peer in self.peers.values():
            peer.drop()
        return [peer.command(now_s) for peer in self.peers.values() if peer.radio]

    def _drop(self, peer: Peer, now_s: float) -> None:
        if peer.wanted_mw > 0 or peer.applied_mw > 0 or not peer.confirmed:
            self._disturb()
        peer.drop()
        self._awaited.discard(peer.su.name)
        # It may still hear us, though we do not hear it.
        self._send(peer, now_s)

    def _disturb(self) -> None:
        self._disturbed = True
        self.spans.clear()

    def take_disturbance(self) -> bool:
        """Say, once, that a radio did not do what we thought."""
        disturbed, self._disturbed = self._disturbed, False
        return disturbed

    def command(self, power_mw: Sequence[float], now_s: float) -> None:
        """Set every power. An SU whose power stays is renewed, so that it vouches for the past."""
        changed = False
        for peer, wanted_mw in zip(self.peers.values(), power_mw, strict=True):
            if peer.want(wanted_mw, now_s):
                changed = True
            elif peer.wanted_mw == 0:
                continue
            self._send(peer, now_s)
        self.commanded = any(peer.wanted_mw > 0 for peer in self.peers.values())
        self.renewed_s = now_s
        if changed:
            self.changed_s = now_s
            self.spans.close(now_s)

    def renew_all(self, now_s: float) -> None:
        """Ask every transmitting SU for a report."""
        self.command(self.wanted_mw().tolist(), now_s)

    def silence(self, now_s: float) -> None:
        """Tell every SU to stop."""
        if self.commanded:
            self.command([0.0] * len(self.peers), now_s)

    def silence_unless(self, usable: list[bool], now_s: float) -> None:
        """Tell those SUs to stop that are no longer usable."""
        pairs = list(zip(self.peers.values(), usable, strict=True))
        if any(peer.wanted_mw > 0 and not ok for peer, ok in pairs):
            self.command([peer.wanted_mw * ok for peer, ok in pairs], now_s)

    def halve(self, now_s: float) -> None:
        """Lower every power by 3 dB: the answer to a NACK that cannot be learned from."""
        self.command((self.wanted_mw() / 2).tolist(), now_s)

    def stuck_at(self, time_s: float) -> bool:
        """Were the present powers overdue to be known by this time, and are they still unknown?"""
        due_s = self.changed_s + self._rules.command_latency_s + self._rules.settle_s
        return self.commanded and self.spans.current is None and time_s > due_s

    def wanted_mw(self) -> Vector:
        """Return the commanded powers."""
        return np.array([peer.wanted_mw for peer in self.peers.values()])

    def _send(self, peer: Peer, now_s: float) -> None:
        if peer.wanted_mw > 0:
            self.exposure.begin(now_s)
        if peer.live:
            self._awaited.add(peer.su.name)
        self.outbox.append(peer.command(now_s))

    def open_span(self, now_s: float) -> None:
        """Begin a span if there is none and every SU's power has become known."""
        if self.spans.current or not self.commanded or self.strays_until_s > now_s:
            return
        if all(peer.confirmed or not peer.live for peer in self.peers.values()):
            applied_mw = np.array([peer.applied_mw for peer in self.peers.values()])
            self.spans.open(applied_mw, now_s + self._rules.settle_s)

    def on_probe(self) -> None:
        """Note that the present powers got their feedback."""
        for peer in self.peers.values():
            peer.probes_since_break += peer.applied_mw > 0

    def vouched_s(self, span: Span) -> float:
        """Return up to when every SU of a span is known to have stayed on the air."""
        pairs = zip(self.peers.values(), span.power_mw.tolist(), strict=True)
        return min((peer.vouched_s for peer, sent_mw in pairs if sent_mw > 0), default=math.inf)

    def reconfigure(self, sus: Sequence[SuSettings], now_s: float) -> None:
        """Add new SUs at the end, and retire those that are left out."""
        by_name = {su.name: su for su in sus}
        for su in sus:
            if su.name not in self.peers:
                epoch = self._new_epoch()
                self.peers[su.name] = Peer(su, self._rules, epoch, self._old_leases_end_s)
        for name, peer in self.peers.items():
            peer.reconfigure(by_name.get(name), now_s)
            if peer.unbounded:
                self.exposure.begin(now_s)

    def _new_epoch(self) -> str:
        # An SU that returns has sequence numbers that start again, so it needs another epoch.
        self._additions += 1
        return f"{self._epoch}.{self._additions}"

    def remove_retired(self, now_s: float) -> list[str]:
        """Remove the retired SUs that are known to be silent, and return their names."""
        gone = [
            peer
            for peer in self.peers.values()
            if peer.retired and peer.wanted_mw == 0 and peer.transmits_until_s <= now_s
        ]
        for peer in gone:
            self._removed_until_s = max(self._removed_until_s, peer.transmits_until_s)
            self._awaited.discard(peer.su.name)
            del self.peers[peer.su.name]
        return [peer.su.name for peer in gone]
