"""A live capture's packets to feedback on the station's clock, and whether it is heard in time."""

import math
from collections.abc import Iterable

from cbs.feedback.events import Event, FeedbackBatch
from cbs.links.wifi.feedback import Scope
from cbs.links.wifi.packets import LATEST_US, PLAIN, RADIOTAP, RATE_HZ, Packet, PacketDecoder
from cbs.links.wifi.report import ONLY_FEEDBACK, Heard, Report

QUIET_S = 0.2
"""How long an empty capture passes for an idle channel. Beacons come every 0.1024 s, and with the
station's own `max_lag_s` one of them may be missed."""
_DISTRUST_S = 1.0
"""For so long after a late packet, an empty capture may be holding more of them."""
_AHEAD_S = 0.002
"""A stamp further ahead than this was not made by our clock."""
_FROM_THE_AIR = PLAIN, RADIOTAP


def _taken(reports: Iterable[Report]) -> list[Heard]:
    return [heard for report in reports for heard in report.take_feedback()]


class TimedDecoder:
    """Packets are stamped by the host's wall clock. This is told that clock and the station's."""

    def __init__(self, scope: Scope, latency_s: float, max_lag_s: float) -> None:
        self.packets = PacketDecoder(scope, ONLY_FEEDBACK)
        self.fault = ""
        """Why the capture is not heard in time; it goes on from the capture's name."""
        self._latency_s = latency_s
        self._max_lag_s = max_lag_s
        self._heard_s = self._late_s = -math.inf

    def decode(self, packets: list[Packet], now_s: float, wall_s: float) -> FeedbackBatch | None:
        """Take what has just arrived, which may be nothing. Returns None if we may be deaf."""
        # A capture may also hold a wired interface, whose packets go on when the card is dead.
        stamps = [stamp for stamp, link_type, _, _ in packets if link_type in _FROM_THE_AIR]
        settled = -LATEST_US if stamps else round((wall_s - self._max_lag_s) * RATE_HZ)
        records = _taken(self.packets.feed(packets, settled))
        if not stamps:
            if now_s - self._heard_s <= QUIET_S and now_s - self._late_s > _DISTRUST_S:
                return self._batch(records, now_s, wall_s, now_s)
            if now_s - self._heard_s > QUIET_S and not self.fault:
                self.fault = "gives no packets, not even beacons; check its writer and its channel"
            return self._batch(records, now_s, wall_s, None) if records else None
        oldest_s, newest_s = wall_s - stamps[0] / RATE_HZ, wall_s - stamps[-1] / RATE_HZ
        if oldest_s > self._max_lag_s or not -_AHEAD_S <= newest_s <= self._max_lag_s:
            self._late_s, lag_s = now_s, max(oldest_s, newest_s, key=abs)
            self.fault = (
                f"has packets stamped {abs(lag_s):.3f} s {'ago' if lag_s > 0 else 'from now'}; give "
                "tcpdump -U --immediate-mode, and see that its clock agrees with this host's"
            )
        elif now_s - self._late_s > _DISTRUST_S:
            self.fault = ""
        if not -_AHEAD_S <= newest_s <= self._max_lag_s:
            return self._batch(records, now_s, wall_s, None)
        self._heard_s = now_s - max(newest_s, 0.0)
        return self._batch(records, now_s, wall_s, self._heard_s)

    def flush(self, now_s: float, wall_s: float) -> FeedbackBatch:
        """Return what the last packets held."""
        return self._batch(_taken([self.packets.flush()]), now_s, wall_s, None)

    def _batch(
        self, records: list[Heard], now_s: float, wall_s: float, through_s: float | None
    ) -> FeedbackBatch:
        origin_s, timed = now_s - wall_s, through_s is not None
        # A stamp is the latest that its frame can have ended. One from the future tells nothing.
        earliest_s = now_s - self._max_lag_s * (not timed)
        events = [
            Event(
                outcome,
                min(origin_s + since / RATE_HZ, earliest_s) - self._latency_s,
                min(origin_s + until / RATE_HZ, now_s) if timed else now_s,
                timed,
                blind,
                receiver,
                transmitter,
                sent,
            )
            for since, until, (outcome, blind, receiver, transmitter, sent) in records
        ]
        return FeedbackBatch(events, through_s)
