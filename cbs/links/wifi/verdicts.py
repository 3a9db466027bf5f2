"""Verdicts on packets: which links get them, and each packet's share of the airtime."""

from cbs.links.wifi.flows import DELIVERED, LOST, Flow
from cbs.links.wifi.headers import Link
from cbs.links.wifi.mac import DELIMITER_OCTETS
from cbs.links.wifi.ppdu import UNKNOWN, Ppdu
from cbs.links.wifi.report import NACK, Report, Sent, Verdict
from cbs.links.wifi.senders import Links, may_be
from cbs.structs import Struct, compilable


@compilable
def unread_share(ppdu: Ppdu, octets: int, packets: int, repeat: bool) -> Sent:
    """Describe one of the unread `packets` that share `octets` of a transmission, or all of it."""
    airtime_s, rate_bps = ppdu.airtime_s, ppdu.phy.rate_bps
    if octets == UNKNOWN or ppdu.octets <= 0:
        return Sent(True, airtime_s / packets, rate_bps, UNKNOWN, repeat)
    each = octets / packets
    size = max(0, round(each) - DELIMITER_OCTETS * ppdu.aggregated)
    return Sent(True, airtime_s * each / ppdu.octets, rate_bps, size, repeat)


class Verdicts(Struct):
    """Reports those on the links that fit `wanted`, whose unknown ends stand for any station.

    One that names only a transmitter is dropped if that sends to none of the `protected`.
    A transmission of unknown airtime is taken to have lasted `longest` samples.
    """

    wanted: Link
    protected: Links
    longest: int
    report: Report

    def on_attempt(
        self, flow: Flow, sequence: int, start: int, outcome: int, evidence: int
    ) -> None:
        """Judge a packet whose header was read. The evidence starts at `start`."""
        attempt = flow.attempt(sequence)
        flow.unjudged[sequence] = 0
        if not attempt.repeat:
            flow.fates[sequence] = LOST if outcome == NACK else DELIVERED
        sent = Sent(True, attempt.airtime_s, attempt.rate_bps, attempt.length, attempt.repeat)
        since = attempt.start if attempt.airtime_s else attempt.end - self.longest
        verdict = Verdict(start, outcome, evidence, sequence)
        self.on_span(flow.link, verdict, since, attempt.end, sent)

    def on_ppdu(
        self, link: Link, verdict: Verdict, ppdu: Ppdu, sent: Sent, blind: bool = False
    ) -> None:
        """Judge a packet that lay in a transmission that was heard."""
        since = ppdu.start if ppdu.start < ppdu.end else ppdu.end - self.longest
        self.on_span(link, verdict, since, ppdu.end, sent, blind)

    def on_span(
        self, link: Link, verdict: Verdict, since: int, until: int, sent: Sent, blind: bool = False
    ) -> None:
        """Judge a packet that was sent at some time between `since` and `until`."""
        if self._is_wanted(link):
            self.report.add_feedback(link, verdict, since, until, sent, blind)

    def _is_wanted(self, link: Link) -> bool:
        (transmitter, receiver), (source, sink) = link, self.wanted
        if source and not may_be(transmitter, source):
            return False
        if sink and (transmitter == sink or not may_be(receiver, sink)):
            return False
        if receiver or not transmitter or not self.protected.count:
            return True
        return self.protected.has_sender(transmitter)
