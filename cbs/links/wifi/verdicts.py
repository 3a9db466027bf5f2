"""Feedback records: which links get them, and each packet's share of the airtime."""

from collections.abc import Sequence
from functools import lru_cache

from cbs.links.base import Feedback, Outcome, Transmission
from cbs.links.wifi.flows import DELIVERED, LOST, Attempt, Link
from cbs.links.wifi.ppdu import DELIMITER_OCTETS, Ppdu, occupied_octets

_ANY = Link()
_transmission = lru_cache(maxsize=1024)(Transmission)


def unread_share(ppdu: Ppdu, octets: float | None, packets: int, repeat: bool) -> Transmission:
    """Describe one of the unread `packets` that share `octets` of a transmission, or all of it."""
    airtime_s, rate_bps = ppdu.airtime_s, ppdu.phy.rate_bps
    if octets is None or not ppdu.octets:
        return Transmission(airtime_s and airtime_s / packets, rate_bps, None, repeat)
    each = octets / packets
    size = max(0, round(each) - DELIMITER_OCTETS * ppdu.aggregated)
    return Transmission(airtime_s and airtime_s * each / ppdu.octets, rate_bps, size, repeat)


class Verdicts:
    """Collects the feedback of the links that fit `wanted`, whose empty ends stand for any station.

    Feedback that names only a transmitter is dropped if that sends to none of the `protected`.
    A transmission of unknown airtime is taken to have lasted `longest` samples.
    """

    def __init__(self, wanted: Link, protected: Sequence[Link], longest: int) -> None:
        self._protected_senders = {link.transmitter for link in protected}
        self._wanted = wanted
        self._longest = longest
        self._given: list[Feedback] = []

    def take(self) -> list[Feedback]:
        """Return what has been given since the last call."""
        given, self._given = self._given, []
        return given

    def on_attempt(self, attempt: Attempt, start: int, outcome: Outcome, evidence: str) -> None:
        """Judge a packet whose header was read. The evidence starts at `start`."""
        ppdu, header, flow = attempt.ppdu, attempt.header, attempt.flow
        attempt.judged = True
        flow.unjudged.pop(header.number, None)
        if not attempt.repeat:
            flow.fates[header.sequence] = LOST if outcome == "nack" else DELIVERED
        airtime_s = ppdu.airtime_s
        if ppdu.aggregated and airtime_s and ppdu.octets:
            airtime_s *= occupied_octets(header.length) / ppdu.octets
        sent = _transmission(airtime_s, ppdu.phy.rate_bps, header.length, attempt.repeat)
        since = ppdu.start if airtime_s else ppdu.end - self._longest
        self.on_span(flow.link, start, outcome, evidence, header.sequence, since, ppdu.end, sent)

    def on_ppdu(
        self,
        link: Link,
        start: int,
        outcome: Outcome,
        evidence: str,
        sequence: int | None,
        ppdu: Ppdu,
        sent: Transmission,
        blind: bool = False,
    ) -> None:
        """Judge a packet that lay in a transmission that was heard."""
        since = ppdu.start if ppdu.start < ppdu.end else ppdu.end - self._longest
        self.on_span(link, start, outcome, evidence, sequence, since, ppdu.end, sent, blind)

    def on_span(
        self,
        link: Link,
        start: int,
        outcome: Outcome,
        evidence: str,
        sequence: int | None,
        since: int,
        until: int,
        sent: Transmission | None = None,
        blind: bool = False,
    ) -> None:
        """Judge a packet that was sent at some time between `since` and `until`."""
        transmitter, receiver = link
        if link != self._wanted and self._wanted != _ANY and not self._fits(transmitter, receiver):
            return
        senders = self._protected_senders
        if not receiver and transmitter and senders and transmitter not in senders:
            return
        details = {
            "evidence": evidence,
            "transmitter": transmitter or None,
            "receiver": receiver or None,
            "sequence": sequence,
        }
        self._given.append(
            Feedback(start, outcome, since, until, details, blind, receiver, transmitter, sent)
        )

    def _fits(self, transmitter: str, receiver: str) -> bool:
        source, sink = self._wanted
        if source and transmitter not in ("", source):
            return False
        return not sink or (receiver in ("", sink) and transmitter != sink)
