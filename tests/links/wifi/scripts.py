"""Scripts of transmissions, put straight to the rules of feedback. Times are at 20 MS/s."""

from dataclasses import dataclass

from cbs.links.wifi import mac, phy
from cbs.links.wifi.feedback import FeedbackRules
from cbs.links.wifi.ppdu import Ppdu
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi.air import AP, SIFS, STATION, control, packet

ACK, RTS, CTS = mac.ack(AP), control(11, STATION, AP), control(12, AP)
LENGTH = 1000
IDLE = 5000
SENT = phy.vht(7, 2, 80, False)


@dataclass(frozen=True)
class Unread:
    """A transmission of so many packets of 1500 octets, of which only the preamble is understood."""

    packets: float = 1
    label: int | None = None
    offset_hz: int = 0
    level_db: int = -40


def retry(sequence, **options):
    return packet(sequence, retry=True, **options)


def rules(timeouts=False, links=((None, None),)):
    each = [WifiSettings(pu_transmitter=source, pu_receiver=sink) for source, sink in links]
    link = each[0] if len(each) == 1 else WifiSettings().shared_by(each)
    return FeedbackRules(link.scope(live=timeouts), 20e6)


def hear(judge, start, step):
    ppdu = Ppdu(start, start + LENGTH, SENT, [], LENGTH / 20e6, snr_db=30.0)
    if isinstance(step, Unread):
        ppdu.octets, ppdu.aggregated = round(1504 * step.packets), True
        ppdu.label, ppdu.offset_hz, ppdu.level_db = step.label, step.offset_hz, step.level_db
    else:
        ppdu.aggregated = isinstance(step, list)
        mpdus = step if ppdu.aggregated else [step]
        ppdu.frames = [mac.parse(mpdu[:-4][: mac.HEAD_OCTETS], len(mpdu)) for mpdu in mpdus]
        ppdu.octets = sum(len(mpdu) + 4 * ppdu.aggregated for mpdu in mpdus)
    return judge.expire(start) + judge.hear(ppdu)


def verdicts(*script, **options):
    """Frames follow each other after SIFS. A list is an A-MPDU, and a number is idle time."""
    judge, now, found = rules(**options), 0, []
    for step in script:
        if isinstance(step, int):
            now += step
        else:
            found += hear(judge, now, step)
            now += LENGTH + SIFS
    return found + judge.expire(now)


def fates(*script, **options):
    """Return each verdict as `outcome:sequence`, with a star on a repeat."""
    return " ".join(
        f"{v.outcome}:{v.details['sequence']}".removesuffix(":None")
        + "*" * bool(v.sent and v.sent.repeat)
        for v in verdicts(*script, **options)
    )
