"""The truth about a run, counted at the PU's receiver. The station never sees it."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from cbs.arrays import Vector, from_db
from cbs.emulator.scenario import EmulatedSu

_JAMMING_LOAD = 2.0
"""3 dB over the threshold. Throughput that is bought with more earns nothing."""


class Referee:
    """Counts packets, losses and throughput, and knows what known gains would allow."""

    def __init__(self, sus: Sequence[EmulatedSu], window: int) -> None:
        self.packets = self.acks = self.nacks = self.unanswered = self.worst_window_nacks = 0
        self.throughput = self.oracle_throughput = 0.0
        """Sums over all packets so far, in bit/s/Hz."""
        self._window = window
        self._harmed: deque[int] = deque()
        self._max_mw = from_db([su.max_power_dbm for su in sus])
        self._noise_mw = self._max_mw / from_db([su.link_snr_db for su in sus])

    def oracle_mw(self, gains: Vector, load: float) -> Vector:
        """Return the powers with the highest sum rate at this load.

        This is written apart from the station's own water-filling, which it is there to judge.
        """
        if gains @ self._max_mw <= load:
            return self._max_mw

        def fill(log_level: float) -> Vector:
            return np.clip(math.exp(log_level) / gains - self._noise_mw, 0, self._max_mw)

        return fill(brentq(lambda log_level: float(gains @ fill(log_level)) - load, -120, 120))

    def rate(self, power_mw: Vector) -> float:
        """Return the SUs' sum rate."""
        return float(np.log2(1 + power_mw / self._noise_mw).sum())

    def count(
        self, delivered: bool, answered: bool, power_mw: Vector, gains: Vector, oracle_rate: float
    ) -> None:
        """Take one packet, with each SU's mean power during it.

        Every loss that an SU overlapped counts against the window, answered with a NACK or not.
        """
        self.packets += 1
        self.acks += delivered
        self.nacks += not delivered
        self.unanswered += not answered
        if not delivered and power_mw.any():
            self._harmed.append(self.packets)
            while self._harmed[0] <= self.packets - self._window:
                self._harmed.popleft()
            self.worst_window_nacks = max(self.worst_window_nacks, len(self._harmed))
        if gains @ power_mw <= _JAMMING_LOAD:
            self.throughput += self.rate(power_mw)
        self.oracle_throughput += oracle_rate
