"""Short silences while a receiver is not heard, in which it would show if we were jamming it."""

import math

from cbs.config.bounds import SafetyBounds
from cbs.policy.budget import Budget
from cbs.station.outputs import Step
from cbs.station.pu.activity import Activity
from cbs.station.sus.fleet import Fleet

BUDGETS_BETWEEN_CHECKS = 1.5
"""Checks are as far apart as this many budgets of packets take, at the PU's usual pace."""
LONG_CHECK_S = 1.1
"""Long enough for a PU that waits after a loss, as TCP does for up to a second at first (RFC 6298)."""
_LONG_CHECK_GROWTH = 4.0
"""A long check is repeated once the gap has grown this many times as long."""
AWAY_S, _LONGEST_AWAY_S = 30.0, 600.0
_AWAY_PAUSES = 2.0
_MOST_SPACING = 20.0


class QuietChecks:
    """Says when one receiver needs a check, and when it has gone away."""

    def __init__(
        self,
        activity: Activity,
        budget: Budget,
        fleet: Fleet,
        bounds: SafetyBounds,
        step: Step,
    ) -> None:
        self._activity, self._budget, self._fleet = activity, budget, fleet
        self._bounds, self._step = bounds, step

    def _absence(self) -> float:
        """Return how long it has gone unheard, over the time after which it counts as away."""
        activity = self._activity
        unheard_s = min(self._step.now_s - activity.heard_s, self._step.uptime_s)
        if unheard_s < AWAY_S or len(self._bounds.pu) == 1:
            return 0.0
        if not self._budget.permits():
            # A single NACK on its return would break its window, so it is waited for longer.
            return unheard_s / _LONGEST_AWAY_S
        pause_s = min(_AWAY_PAUSES * activity.rhythm.longest_s, _LONGEST_AWAY_S)
        return unheard_s / max(AWAY_S, pause_s, activity.hold_s)

    @property
    def away(self) -> bool:
        """It has left, so that its belief and its budget no longer hold the others back."""
        return self._absence() >= 1

    def due(self, after_jam: bool, may_wait: bool) -> bool:
        """Must the SUs be silent? They stay so until the check has lasted long enough."""
        activity, budget, rhythm = self._activity, self._budget, self._activity.rhythm
        if not activity.overdue:
            return False
        now_s, packet_s = self._step.now_s, activity.packet_s
        stopping_s = self._fleet.stopping_s()
        length_s = max(rhythm.long_s + activity.airtime_s, self._bounds.command_latency_s)
        checked_s = self._fleet.exposure.quiet_until_s(length_s, now_s)
        if checked_s - length_s < packet_s:
            # The first comes while the budget could still pay if every packet had been lost.
            return (
                now_s - packet_s
                >= (budget.allowed - budget.spent) / activity.spending_hz - stopping_s
            )
        gap_s = now_s - packet_s
        if gap_s < math.inf and (after_jam or (may_wait and gap_s > rhythm.longest_s)):
            long_s = self._fleet.exposure.quiet_until_s(LONG_CHECK_S, now_s)
            if long_s - packet_s < gap_s / _LONG_CHECK_GROWTH:
                return True
        spacing = min(max(self._absence(), 1.0), _MOST_SPACING)
        packets = BUDGETS_BETWEEN_CHECKS * budget.allowed * spacing
        return now_s - checked_s >= max(packets / activity.spending_hz - stopping_s, length_s)
