"""Time that the PU's transmitter spends waiting for our signal to clear.

It loses no packet and keeps its rate, so only the idle time between its attempts shows this. A PU
that has less to send looks the same. But deferral ends as soon as we stop, so a short silence, a
*control*, tells the two apart.
"""

import math

from cbs.station.pu.usage import Usage

_CONTROL_S, _CONTROL_ATTEMPTS = 0.05, 20
_SMOOTHING = 0.1
_SLACK_PER_SPREAD, _CREDIT_PER_SPREAD = 0.5, 3.0
"""Random traffic wanders by its spread in a second. With these, a twentieth of that is charged."""
_SUSPICIOUS_S, _UNSUSPICIOUS_SHARE = 0.05, 0.03
"""So much waiting, beyond such a share of the time, calls for a control."""
_CONFIRMED_FOR_S = 5.0
_CHANCE_SPREADS = 3.0
_BUSIER, _BUSIER_OVER_S = 0.8, 1.0


class Deferral:
    """Compares the idle time for each attempt with what it is in silence."""

    def __init__(self) -> None:
        self._confirmed = False
        """In the last control, the waiting stopped."""
        self._idle_s = math.inf
        self._variance_s = 0.0
        """Of the idle time in one second of silence."""
        self._controls = 0
        self._credit_s = 0.0
        self._block, self._exposed = Usage(), False
        self._suspicion_s = self._suspected_for_s = self._trusted_s = 0.0

    @property
    def control_due(self) -> bool:
        """The SUs must be silent, to show whether the PU waits for them."""
        return self._suspicion_s > _SUSPICIOUS_S

    def take(self, usage: Usage, exposed: bool) -> float:
        """Take the next stretch, and return the seconds of it that were lost by waiting."""
        if exposed != self._exposed:
            self._block, self._exposed = Usage(), exposed
        block = self._block.add(usage)
        length_s = _BUSIER_OVER_S if exposed else _CONTROL_S
        if block.time_s >= length_s and block.attempts >= _CONTROL_ATTEMPTS:
            self._block = Usage()
            if not exposed:
                self._on_control(block)
            elif _idle_s(block) < _BUSIER * self._idle_s:
                self._idle_s = _idle_s(block)
        if not exposed or self._idle_s == math.inf:
            return 0.0
        spread_s = math.sqrt(self._variance_s)
        left_s = (
            self._credit_s + _SLACK_PER_SPREAD * spread_s * usage.time_s - self._excess_s(usage)
        )
        self._credit_s = min(max(left_s, 0.0), _CREDIT_PER_SPREAD * spread_s)
        waited_s = min(max(-left_s, 0.0), usage.time_s)
        self._suspect(usage, waited_s)
        return waited_s

    def proven_s(self, waited_s: float, usage: Usage) -> float:
        """Return the part of a stretch's waiting that is surely deferral, and so may be learned.

        Small waits add up to a fair charge, but in any one short stretch they are mostly chance.
        """
        chance_s = _CHANCE_SPREADS * math.sqrt(self._variance_s * usage.time_s)
        return waited_s if self._confirmed and waited_s > chance_s else 0.0

    def _excess_s(self, usage: Usage) -> float:
        return usage.time_s - usage.airtime_s - usage.attempts * self._idle_s

    def _suspect(self, usage: Usage, waited_s: float) -> None:
        self._trusted_s -= usage.time_s
        if self._trusted_s > 0 or self.control_due or not usage.airtime_s:
            return
        # The longer backoff after a loss is charged, but needs no control to explain it.
        unexplained_s = waited_s * usage.useful_s / usage.airtime_s
        self._suspicion_s += unexplained_s - _UNSUSPICIOUS_SHARE * usage.time_s
        self._suspected_for_s += usage.time_s
        if self._suspicion_s <= 0:
            self._suspicion_s = self._suspected_for_s = 0.0

    def _on_control(self, block: Usage) -> None:
        if self.control_due:
            suspected = self._suspicion_s / self._suspected_for_s + _UNSUSPICIOUS_SHARE
            self._confirmed = self._excess_s(block) / block.time_s < suspected / 2
            self._trusted_s = _CONFIRMED_FOR_S * self._confirmed
            self._suspicion_s = self._suspected_for_s = 0.0
            if not self._confirmed:
                self._controls = 0
        self._controls += 1
        weight = max(1 / self._controls, _SMOOTHING)
        if self._controls == 1:
            self._idle_s = _idle_s(block)
            return
        # Measured against the block's own pace, a change of the traffic is at most the whole block.
        excess_s = max(self._excess_s(block), -block.time_s)
        self._variance_s += weight * (excess_s**2 / block.time_s - self._variance_s)
        self._idle_s += weight * (_idle_s(block) - self._idle_s)
        self._credit_s = _CREDIT_PER_SPREAD * math.sqrt(self._variance_s)


def _idle_s(usage: Usage) -> float:
    return (usage.time_s - usage.airtime_s) / usage.attempts
