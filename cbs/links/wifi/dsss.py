"""Noticing 802.11b, which is not decoded, so that the operator can be told that it is there.

Every such frame begins with 96 µs or more of symbols that are spread by the Barker code.
"""

import numpy as np

from cbs.arrays import Samples
from cbs.compiled import kernel
from cbs.links.wifi.lanes import greater_bits, load, power, routine, total

_BARKER = np.array([1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1])
_SYMBOL = np.repeat(_BARKER, 20).reshape(20, 11).mean(axis=1).astype(np.float32)
"""One microsecond, at 20 MS/s."""
_HALF = 4 * 20
_PROBE_SAMPLES = 2 * _HALF + 32
_STRIDE = 1700
"""One probe in so many samples cannot miss the shortest preamble."""
_LEAST_MATCH = 0.35 * float(_SYMBOL @ _SYMBOL)
"""At its best delay the code holds over 0.7 of its own energy, and about 0.1 of anything else's."""


@routine
def _matching_delays(samples: Samples, at: int) -> int:
    """Return a bit for each of 32 delays: whether four symbols match the code there."""
    energy, matches = 0.0, power(load(samples, at, 32)) * 0.0
    for first in range(at, at + _HALF, 20):
        match = load(samples, first, 32) * _SYMBOL[0]
        for tap in range(1, 20):
            match = match + load(samples, first + tap, 32) * _SYMBOL[tap]
        matches = matches + power(match)
        energy += total(power(load(samples, first + 10, 32))) * (20 / 32)
    return int(greater_bits(matches, matches * 0.0 + _LEAST_MATCH * energy))


@kernel(_nrt=False)
def _probe(samples: Samples, at: int, within: bool) -> tuple[int, int, bool]:
    """Returns how many bursts began, where the next probe is, and whether the last was in one."""
    bursts = 0
    while at + _PROBE_SAMPLES <= len(samples):
        # The edge of any burst may match by chance, but not in both halves at one delay.
        found = _matching_delays(samples, at) & _matching_delays(samples, at + _HALF) != 0
        bursts += found and not within
        at, within = at + _STRIDE, found
    return bursts, at, within


class BurstCounter:
    """Frames that follow each other closely are one burst."""

    def __init__(self) -> None:
        self._at, self._within = 0, False
        self.count(np.zeros(0, np.complex64))

    def count(self, samples: Samples) -> int:
        """Return how many bursts begin in the next samples, which are at 20 MS/s."""
        samples = np.require(samples, np.complex64, ["C", "A", "W"])
        bursts, at, self._within = _probe(samples, self._at, self._within)
        # A probe that would span two blocks moves to the start of the second.
        self._at = max(at - len(samples), 0)
        return bursts
