"""Until when one SU may be on the air, whatever it says."""

import math

_CLOCK_MARGIN = 1.001
"""An agent's clock may run slow, so that its lease lasts a little longer on ours."""


class Lease:
    """The leases granted to one SU. They bind only a radio with a working dead-man timer."""

    def __init__(self, length_s: float, inherited_until_s: float) -> None:
        self.inherited_until_s = inherited_until_s
        """The end of leases that its agent cannot give up: an earlier station's or process's."""
        self.proven_silent = False
        """It has confirmed silence since it was last given power."""
        self._length_s = length_s * _CLOCK_MARGIN
        self._granted_until_s = -math.inf

    @property
    def until_s(self) -> float:
        """When the last lease ends."""
        return max(self._granted_until_s, self.inherited_until_s)

    def grant(self, token_s: float) -> None:
        """Count a lease on a token that we received at this time, and so was issued no later."""
        self.extend_to(token_s + self._length_s)
        self.proven_silent = False

    def extend_to(self, time_s: float) -> None:
        """Note that the SU may have been on until this time."""
        self._granted_until_s = max(self._granted_until_s, time_s)

    def give_up(self, now_s: float) -> None:
        """End what was granted, because the agent has confirmed silence."""
        self._granted_until_s = min(self._granted_until_s, now_s)
        self.proven_silent = True

    def hand_over(self) -> None:
        """Note that another process speaks for the SU, while the last one's radio may run on."""
        self.inherited_until_s = self.until_s

    def after_leap(self, since_s: float, now_s: float) -> None:
        """After a leap of our clock, count a lease that was running before it as just begun."""
        if self.until_s > since_s:
            self._granted_until_s = now_s + self._length_s
        if self.inherited_until_s > since_s:
            self.inherited_until_s += now_s - since_s
