"""The powers to fall back to while a receiver's feedback is overdue, and to stay near after a jam."""

import math
from collections.abc import Callable

from cbs.station.sus.timeline import Powers

_SMOOTHING = 0.125
_NACK_DROP = 0.25
_REACH = 2.5
"""Just after a jam, no SU goes further than this over its mean: 4 dB, which NACKs and does not jam."""
_REACH_DOUBLING_S, _MOST_DOUBLINGS = 20.0, 6.0


class ProvenPowers:
    """A running mean of each SU's powers in the probes that this receiver ACKed.

    The load is linear in the powers, so a mean of harmless vectors is harmless too. It lies under
    the boldest of them, and each NACK adds to that margin.
    """

    def __init__(self) -> None:
        self._mean_mw: Powers = {}
        self._jam_s = -math.inf

    def on_ack(self, power_mw: Powers) -> None:
        """Take a probe that was ACKed."""
        for name, sent_mw in power_mw.items():
            mean_mw = self._mean_mw.get(name, sent_mw)
            self._mean_mw[name] = mean_mw + _SMOOTHING * (sent_mw - mean_mw)

    def on_nack(self, power_mw: Powers) -> None:
        """Take a probe that was NACKed: it counts as an ACK 6 dB under it, and under the mean."""
        known = power_mw.keys() & self._mean_mw
        self.on_ack({name: _NACK_DROP * min(power_mw[name], self._mean_mw[name]) for name in known})

    def on_jam(self, ceiling_mw: Callable[[str], float], now_s: float) -> None:
        """Take a jam, and the ceilings that it brought."""
        self._mean_mw = {name: min(p, ceiling_mw(name)) for name, p in self._mean_mw.items()}
        self._jam_s = now_s

    def reach_mw(self, name: str, now_s: float) -> float:
        """Return the most that an SU may be probed at. A jam costs many packets, so it shortens this."""
        doublings = (now_s - self._jam_s) / _REACH_DOUBLING_S
        if doublings > _MOST_DOUBLINGS or name not in self._mean_mw:
            return math.inf
        return _REACH * math.pow(2.0, doublings) * self._mean_mw[name]

    def cap_mw(self, name: str) -> float:
        """Return an SU's proven power; 0 if it has none."""
        return self._mean_mw.get(name, 0.0)

    def forget(self, name: str) -> None:
        """Drop what is known of an SU."""
        self._mean_mw.pop(name, None)
