"""The powers to fall back to while a receiver's feedback is overdue."""

from cbs.station.sus.timeline import Powers

MARGIN = 10 ** (-0.25 / 10)
_SMOOTHING = 0.125
_NACK_DROP = 0.25


class ProvenPowers:
    """A running geometric mean of each SU's powers in the probes that this receiver ACKed.

    The load is linear in the powers, so a mean of harmless vectors is harmless too, and the
    geometric mean lies under the arithmetic one.
    """

    def __init__(self) -> None:
        self._mean_mw: Powers = {}

    def on_ack(self, power_mw: Powers) -> None:
        """Take a probe that was ACKed."""
        for name, sent_mw in power_mw.items():
            mean_mw = self._mean_mw.get(name, sent_mw)
            self._mean_mw[name] = mean_mw * (sent_mw / mean_mw) ** _SMOOTHING

    def on_nack(self, power_mw: Powers) -> None:
        """Take a probe that was NACKed: it counts as an ACK 6 dB under it, and under the mean."""
        known = power_mw.keys() & self._mean_mw
        self.on_ack({name: _NACK_DROP * min(power_mw[name], self._mean_mw[name]) for name in known})

    def cap_mw(self, name: str) -> float:
        """Return an SU's proven power, with a margin; 0 if it has none."""
        return MARGIN * self._mean_mw.get(name, 0.0)

    def forget(self, name: str) -> None:
        """Drop what is known of an SU."""
        self._mean_mw.pop(name, None)
