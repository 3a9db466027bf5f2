"""What an adapting PU's packets say of the powers that they were sent under.

Its rate lags behind the interference, and so says little of the present powers. But whether its
usual unaided rate still works has no such lag, and that is what the belief is taught.
"""

import math

from cbs.feedback.events import Event
from cbs.station.pu.account import SHORTEST_PROBE_S, Lesson
from cbs.station.pu.reference import RATE_TOLERANCE, Unaided
from cbs.station.pu.usage import LEAST, MOST, RATE_STEP, Usage
from cbs.station.sus.timeline import Span

MOST_EVENTS = 4
"""A lesson counts as no more, since packets that are sent together are often lost together. More
would also contradict the belief, whose loss curve is wider than that of one Wi-Fi rate."""
_ENOUGH, _ENOUGH_PER_OWN_LOSS = 12, 1200
"""The attempts that make a lesson. More are needed to see past the PU's own losses."""
_HARMLESS, _HARMFUL = 0.75, 3.0
"""Losses of so many allowances are taught as all ACKs, and as all NACKs."""
_CLEAR_LOSSES = 3
_SPREADS = 2.0
_SPARSE_S = 0.05
"""After this long, fewer attempts must do."""
_SLOW_S = 0.15
"""After this long with no attempt that bears on the usual rate, the lower rate is the evidence."""
_FALL_S, _AFTER_A_FALL, _AFTER_A_WHILE = 0.06, (3, 0.008), (1, 0.04)
"""A much lower rate is evidence sooner: so many events, once it has lost so much time. It counts
for more if it has only just fallen, since later it may be the lag of an earlier probe."""
_ALLOWANCE_FOR_RATE = 0.75
"""A rate that uses no more than this share of the allowance is as good as the usual one."""


class Evidence:
    """Gathers one receiver's attempts under one span, until they make a lesson."""

    def __init__(self, protection: float) -> None:
        self._protection = protection
        self._slowest = min(1 - _ALLOWANCE_FOR_RATE * (1 - protection), 1 / RATE_TOLERANCE)
        self._span: Span | None = None
        self._usage, self._waited_s = Usage(), 0.0
        self._last: Event | None = None
        self._slow_for_s = 0.0
        """Since the usual rate last worked, or the SUs were last silent."""

    def take(
        self, usage: Usage, waited_s: float, span: Span | None, last: Event, unaided: Unaided
    ) -> list[Lesson]:
        """Take a stretch under power, with the time in it that the PU is known to have deferred."""
        lessons = self._lesson(unaided, final=True) if span is not self._span else []
        self._span, self._last = span, last
        self._usage.add(usage)
        kept = usage.between(self._slowest * unaided.usual_rate_bps, MOST)[0]
        self._slow_for_s = 0.0 if kept else self._slow_for_s + usage.time_s
        self._waited_s += waited_s
        return lessons + self._lesson(unaided, final=False)

    def close(self, unaided: Unaided) -> list[Lesson]:
        """Make what can be made of the attempts so far, as the SUs have stopped."""
        self._slow_for_s = 0.0
        return self._lesson(unaided, final=True)

    def _bearing_on(self, unaided: Unaided) -> tuple[float, float]:
        """Return the attempts which show that the usual rate works, and those that it does not.

        A loss at a higher rate shows neither. Nor do lower rates, unless they lose more than the
        link does by itself.
        """
        usage, own, usual_bps = self._usage, unaided.own_loss, unaided.usual_rate_bps
        slowest_bps = self._slowest * usual_bps
        kept = usage.between(slowest_bps, MOST)[0]
        lost = usage.between(slowest_bps, RATE_TOLERANCE * usual_bps)[1]
        slower_kept, slower_lost = usage.between(LEAST, slowest_bps / RATE_STEP)
        by_itself = own * (slower_kept + slower_lost)
        excess = slower_lost - by_itself - _SPREADS * math.sqrt(by_itself * (1 - own))
        return kept, lost + max(0, math.ceil(excess - 0.5))

    def _lesson(self, unaided: Unaided, final: bool) -> list[Lesson]:
        usage, own = self._usage, unaided.own_loss
        if not (usage.attempts and self._last):
            return []
        kept, lost = self._bearing_on(unaided)
        if tried := kept + lost:
            events, excess = min(round(tried), MOST_EVENTS), 1 - kept / tried / (1 - own)
            clear = lost >= _CLEAR_LOSSES and excess > 0.5
            enough = tried >= max(_ENOUGH, _ENOUGH_PER_OWN_LOSS * own)
            # Unless the harm is clear sooner, each probe makes about one lesson.
            ready = clear or usage.time_s >= (SHORTEST_PROBE_S if enough else _SPARSE_S)
            # A few attempts that are left over would mostly show the link's own losses.
            ready |= final and (enough or tried * own < 1)
        else:
            slower = 1 - usage.goodput_bps / unaided.goodput_bps
            # A rate has no noise, so one that is too low at all is harm in full.
            excess = float(slower > 1 - self._slowest)
            events, enough_s = _AFTER_A_FALL if self._slow_for_s < _FALL_S else _AFTER_A_WHILE
            ready = usage.time_s >= _SLOW_S or slower * usage.time_s >= enough_s
        deferred = self._waited_s / usage.time_s if self._waited_s else 0.0
        if ready or final:
            self._usage, self._waited_s = Usage(), 0.0
        if not ready:
            return []
        harm = self._harm(1 - (1 - excess) * (1 - deferred))
        nacks = round(harm * events)
        acks = events - nacks
        if tried and not deferred:
            nacks = min(nacks, math.ceil(excess * tried)) if nacks else 0
        return [Lesson(True, self._span, acks, nacks, self._last)] if acks or nacks else []

    def _harm(self, loss: float) -> float:
        """Return the share of NACKs that stands for this loss of throughput.

        On a link with no margin, the loss rises slowly over many dB. The belief expects a sharp
        threshold, so it is shown one, just past the allowance.
        """
        allowance = 1 - self._protection
        low, high = _HARMLESS * allowance, min(1.0, _HARMFUL * allowance)
        return min(max((loss - low) / (high - low), 0.0), 1.0)
