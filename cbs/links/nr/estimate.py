"""Kalman filters for where the next PUCCH will be, in time and in frequency."""

import math
from dataclasses import dataclass

from cbs.links.nr.narrowband import SLOT_TICKS

# Variances that one slot adds: the UE's timing steps, and both oscillators' wander.
_POSITION_WANDER = 0.02**2
_DRIFT_WANDER = 1e-4**2
_FREQUENCY_WANDER = 1e-3**2
# The Cramér-Rao bounds for 12 subcarriers, times the ratio of PUCCH energy to noise density.
_POSITION_BOUND = 6 * 64**2 / (4 * math.pi**2 * 143)
FREQUENCY_BOUND = 6 / (4 * math.pi**2)
# Multipath moves the peak however strong the signal is.
_MOST_ENERGY = 100.0


@dataclass(slots=True)
class Estimate:
    """Time is in ticks, and frequency in subcarriers."""

    position: float
    """Where the slot starts."""
    slot: int
    """The slot's number, not yet reduced to the frame."""
    frequency: float = 0.0
    drift: float = 0.0
    """Ticks a slot."""
    position_variance: float = 2.5**2
    frequency_variance: float = 0.25**2
    drift_variance: float = (50e-6 * SLOT_TICKS) ** 2
    covariance: float = 0.0

    def advance(self) -> None:
        """Move to the next slot."""
        self.slot += 1
        self.position += SLOT_TICKS + self.drift
        self.position_variance += 2 * self.covariance + self.drift_variance + _POSITION_WANDER
        self.covariance += self.drift_variance
        self.drift_variance += _DRIFT_WANDER
        self.frequency_variance += _FREQUENCY_WANDER

    def correct(self, late: float, high: float, energy: float, span: float = 1.0) -> None:
        """Take in a PUCCH that was `late` and `high`, with `energy` over the noise density.

        `span` is the time, in bodies of symbols, over which its phase was followed.
        """
        energy = min(energy, _MOST_ENERGY)
        noise = _POSITION_BOUND / energy
        if late**2 > 16 * (self.position_variance + noise):
            # A step, such as a timing advance, says nothing about the clocks.
            self.position_variance += late**2
        total = self.position_variance + noise
        self.position += late * self.position_variance / total
        self.drift += late * self.covariance / total
        self.drift_variance -= self.covariance**2 / total
        self.covariance *= noise / total
        self.position_variance *= noise / total

        noise = FREQUENCY_BOUND / (energy * span**2)
        if high**2 > 16 * (self.frequency_variance + noise):
            self.frequency_variance += high**2
        total = self.frequency_variance + noise
        self.frequency += high * self.frequency_variance / total
        self.frequency_variance *= noise / total

    def settle(self, late: float, high: float, energy: float, span: float) -> None:
        """Take in a PUCCH whose place is beyond doubt, however far off that is."""
        self.position_variance += late**2
        self.frequency_variance += high**2
        self.correct(late, high, max(energy, _MOST_ENERGY / 2), span)
