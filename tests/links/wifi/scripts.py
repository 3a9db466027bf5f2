"""Scripts of transmissions, put straight to the rules of feedback. Times are at 20 MS/s."""

from dataclasses import dataclass

from cbs.links.wifi import headers, mac, phy
from cbs.links.wifi.feedback import FeedbackRules
from cbs.links.wifi.ppdu import UNKNOWN, Mpdu, Ppdu
from cbs.links.wifi.report import RECORDS
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi.air import AP, SIFS, STATION, control, packet

ACK, RTS, CTS = mac.ack(AP), control(11, STATION, AP), control(12, AP)
LENGTH = 1000
IDLE = 5000
SENT = phy.vht(7, 2, doublings=2, short_gi=False)


@dataclass(frozen=True)
class Unread:
    """A transmission of so many packets of 1500 octets, of which only the preamble is understood."""

    packets: float = 1
    label: int = UNKNOWN
    offset_hz: int = 0
    level_db: int = -40


def retry(sequence, **options):
    return packet(sequence, retry=True, **options)


def rules(timeouts=False, links=((None, None),)):
    each = [WifiSettings(pu_transmitter=source, pu_receiver=sink) for source, sink in links]
    link = each[0] if len(each) == 1 else WifiSettings().shared_by(each)
    judge = FeedbackRules.allocate()
    judge.set_up(link.scope(live=timeouts), 20e6, RECORDS)
    return judge


def hear(judge, start, step):
    ppdu, mpdus = Ppdu.allocate(), []
    ppdu.begin(start, start + LENGTH, SENT, 0)
    ppdu.airtime_s, ppdu.sampled, ppdu.snr_tenths_db = LENGTH / 20e6, True, 300
    if isinstance(step, Unread):
        ppdu.octets, ppdu.aggregated = round(1504 * step.packets), True
        ppdu.label, ppdu.offset_hz, ppdu.level_db = step.label, step.offset_hz, step.level_db
    else:
        ppdu.aggregated = isinstance(step, list)
        for octets in step if ppdu.aggregated else [step]:
            head, mpdu = octets[:-4][: mac.HEAD_OCTETS], Mpdu.allocate()
            mpdu.keep(headers.parse(head, len(octets)), head)
            mpdus.append(mpdu)
            ppdu.count(mpdu.header)
            ppdu.octets += len(octets) + 4 * ppdu.aggregated
    judge.expire(start)
    judge.hear(ppdu, mpdus)
    return judge.verdicts.report.take_records()


def verdicts(*script, **options):
    """Frames follow each other after SIFS. A list is an A-MPDU, and a number is idle time."""
    judge, now, found = rules(**options), 0, []
    for step in script:
        if isinstance(step, int):
            now += step
        else:
            found += hear(judge, now, step)
            now += LENGTH + SIFS
    judge.expire(now)
    return found + judge.verdicts.report.take_records()


def fates(*script, **options):
    """Return each verdict as `outcome:sequence`, with a star on a repeat."""
    return " ".join(
        f"{v.outcome}:{v.details['sequence']}".removesuffix(":None")
        + "*" * bool(v.sent and v.sent.repeat)
        for v in verdicts(*script, **options)
    )
