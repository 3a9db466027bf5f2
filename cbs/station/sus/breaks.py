"""Resting an SU whose signal keeps breaking off, since each break voids a probe for all."""

import math

_BREAKS_TO_REST = 3
_PROBES_TO_CLEAR = 2
_LONGEST_REST_S = 60.0


class Breaks:
    """Counts one SU's breaks that follow each other with hardly a probe between."""

    def __init__(self, lease_s: float) -> None:
        self.rests_until_s = -math.inf
        self.probes_since = 0
        """The probes that it has taken part in since its last break."""
        self._lease_s = lease_s
        self._in_a_row = 0

    def add(self, now_s: float) -> None:
        """Take a break. The rest doubles with each further one."""
        self._in_a_row = 1 if self.probes_since >= _PROBES_TO_CLEAR else self._in_a_row + 1
        self.probes_since = 0
        if self._in_a_row >= _BREAKS_TO_REST:
            doublings = min(self._in_a_row - _BREAKS_TO_REST + 1, 20)
            self.rests_until_s = now_s + min(_LONGEST_REST_S, self._lease_s * 2**doublings)
