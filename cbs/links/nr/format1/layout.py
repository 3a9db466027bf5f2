"""The signals that a place can hold, laid out for the matcher."""

from functools import lru_cache

import numpy as np

from cbs.arrays import Samples, Vector
from cbs.links.nr.cell import Cell, Place
from cbs.links.nr.format1 import codes
from cbs.links.nr.matcher import Matcher, templates
from cbs.links.nr.narrowband import BODY_TICKS, body_starts, centres
from cbs.links.nr.sequences import Elements, hopping, sequence, spreading

_HALF_SHIFTS = np.arange(24) / 2


class Layout:
    """One place, and the resources that share it by their cyclic shifts and covers."""

    def __init__(self, cell: Cell, place: Place) -> None:
        self.place, self.resources = place, cell.places[place]
        self.n_symbols = len(place.prbs)
        self.hop_of_symbol = np.array(place.hop_of_symbol)
        self.split = len(place.hops[0])
        """The symbols in the first hop."""
        times = body_starts(cell.scs_khz)[place.symbols]
        self._bodies = (times - times[0]) / BODY_TICKS
        self.span = float(self._bodies[1] * len(place.hops[-1]))
        """How long a hop lasts, in bodies. Its inverse is the resolution in subcarriers."""

        groups, self.shifts = hopping(cell, place)
        self.any_timing = [
            templates(sequence(*pair))
            for pair in zip(groups, self.shifts[:, None] + _HALF_SHIFTS[:, None], strict=True)
        ]
        """For each slot number, every half shift. One of them fits at any timing near the true one."""
        self.by_shift = [np.ascontiguousarray(slot[..., ::2]) for slot in self.any_timing]
        in_use, self.group_index = np.unique(groups, return_inverse=True)
        self.one_symbol = templates(sequence(in_use[:, None, None], _HALF_SHIFTS[:, None]))
        """Each group at every half shift; `group_index` picks one by [slot number, symbol]."""

        # Each symbol starts at phase zero on the air (TS 38.211 §5.3.1 and §5.4), while the
        # radio's oscillator and the front end's run on.
        subcarriers = centres(cell.n_prb, place.prbs) + (cell.carrier_hz or 0) / (
            1e3 * cell.scs_khz
        )
        phases = np.exp(-2j * np.pi * subcarriers * self._bodies)[:, None]
        every = sequence(groups[:, None], self.shifts[:, None] + np.arange(12)[:, None]) * phases
        self.sequences = every.astype(np.complex64)
        """As [slot number, shift, symbol, subcarrier]."""
        self.own_sequences = self.sequences.take([r.cyclic_shift for r in self.resources], axis=1)

        self.weights = spreading(place).conj()
        self.own_covers = np.array([resource.cover for resource in self.resources])
        codes.warm_up()

    def correlate(
        self,
        matcher: Matcher,
        position: float,
        offsets: Vector,
        frequency: float,
        sequences: Samples,
    ) -> Elements:
        """Return fits as [offset, sequence, symbol]. Their mean square in a hop is at most 1."""
        fits, energies = matcher.correlate(position, offsets, frequency, sequences)
        codes.weigh(fits, energies, self.split)
        return fits

    def rotations(self, frequencies: Vector) -> Elements:
        """Return what undoes each frequency offset from symbol to symbol."""
        return np.asarray(np.exp(-2j * np.pi * np.outer(frequencies, self._bodies)))


@lru_cache(maxsize=16)
def layouts_of(cell: Cell) -> list[Layout]:
    return [Layout(cell, place) for place in cell.places]
