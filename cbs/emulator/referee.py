"""The truth about a run, counted at the PU's receivers. The station never sees it."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from cbs.arrays import Matrix, Vector, from_db
from cbs.emulator.oracle import best_powers_mw
from cbs.emulator.scenario import EmulatedSu

COUNTS = ("packets", "acks", "nacks", "unanswered", "held_back")
_JAMMING_LOAD = 2.0
"""3 dB over the threshold. Throughput that is bought with more earns nothing."""


class PacketCount:
    """One receiver's packets. Every loss is among the `nacks`, whether or not one was sent."""

    def __init__(self, window: int) -> None:
        self.packets = self.acks = self.nacks = self.unanswered = self.held_back = 0
        self.worst_window_nacks = 0
        self.airtime_s = 0.0
        self._window = window
        self._harmed: deque[int] = deque()

    def add(self, delivered: bool, blamed: bool) -> None:
        """Take one packet. If it is lost and an SU may be `blamed`, it counts against the window."""
        self.packets += 1
        self.acks += delivered
        self.nacks += not delivered
        if blamed and not delivered:
            self._harmed.append(self.packets)
            while self._harmed[0] <= self.packets - self._window:
                self._harmed.popleft()
            self.worst_window_nacks = max(self.worst_window_nacks, len(self._harmed))


class Throughput:
    """The SUs' sum rate and the oracle's, in bit/s/Hz, each summed over all periods so far."""

    def __init__(self, sus: Sequence[EmulatedSu]) -> None:
        self.achieved = self.oracle = 0.0
        self._max_mw = from_db([su.max_power_dbm for su in sus])
        self._noise_mw = self._max_mw / from_db([su.link_snr_db for su in sus])
        self._situation: tuple[bytes, float, list[bool]] | None = None
        self._oracle_rate = 0.0

    def oracle_mw(self, gains: Matrix, load: float, has_data: Sequence[bool]) -> Vector:
        """Return the best powers, up to this load at each receiver, for the SUs that have data."""
        if not load:
            return np.zeros(len(has_data))
        return best_powers_mw(gains / load, self._max_mw * has_data, self._noise_mw)

    def add(self, power_mw: Vector, gains: Matrix, load: float, has_data: Sequence[bool]) -> None:
        """Take one period, with each SU's mean power in it, and what the oracle knows."""
        if (situation := (gains.tobytes(), load, list(has_data))) != self._situation:
            self._situation = situation
            self._oracle_rate = self._rate(self.oracle_mw(gains, load, has_data))
        self.oracle += self._oracle_rate
        if (gains @ power_mw).max() <= _JAMMING_LOAD:
            self.achieved += self._rate(power_mw)

    def _rate(self, power_mw: Vector) -> float:
        return float(np.log2(1 + power_mw / self._noise_mw).sum())
