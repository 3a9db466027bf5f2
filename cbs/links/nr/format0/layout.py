"""The sequences that a place can hold, laid out for the matcher."""

import math
from functools import lru_cache

import numpy as np

from cbs.links.nr.cell import SYMBOLS_PER_SLOT, Cell, Message, Place, Resource
from cbs.links.nr.matcher import templates
from cbs.links.nr.sequences import hopping, sequence

# How many symbols on either side are checked for the rest of a longer PUCCH.
_NEIGHBOURS = 3


class Layout:
    """One place. Its cyclic shifts include the resource's initial one."""

    def __init__(self, cell: Cell, place: Place) -> None:
        self.place, self.n_symbols = place, len(place.prbs)
        resources = cell.places[place]
        self.meanings: dict[int, tuple[Resource, Message]] = {
            (resource.cyclic_shift + shift) % 12: (resource, message)
            for resource in reversed(resources)
            for shift, message in cell.messages.items()
        }
        self.shifts = np.array(list(self.meanings))
        self.strangers = np.array([shift not in self.meanings for shift in range(12)])
        """The shifts that mean nothing."""
        acks = {shift: message.acks for shift, (_, message) in self.meanings.items()}
        self.other_bits = {shift: [s for s in acks if acks[s] != acks[shift]] for shift in acks}

        self.groups, self.hops = hopping(cell, place)
        self.by_shift = sequence(self.groups[:, None], self.hops[:, None] + np.arange(12)[:, None])
        """As [slot number, shift, symbol, subcarrier]."""
        self.by_slot = [templates(slot) for slot in self.by_shift]

        # The odds against one PUCCH fitting a wrong slot number.
        self._odds = 12.0**self.n_symbols / min(len(self.shifts), 8)
        if cell.group_hopping:
            self._odds *= 10
        self._lay_out_neighbours(cell, resources[0].receiver)

    def slots_to_prove(self, odds: float) -> int:
        """Return how many PUCCHs in a row a wrong slot number fits only at these odds against."""
        return max(3, math.ceil(math.log(odds) / math.log(self._odds)))

    def _lay_out_neighbours(self, cell: Cell, receiver: str) -> None:
        """Continue the first symbol backwards and the last one forwards, as format 1 would."""
        others = {
            element
            for resource in cell.resources
            if resource.receiver != receiver
            for element in zip(resource.place.symbols, resource.place.prbs, strict=True)
        }
        self.neighbours: list[tuple[int, int]] = []
        """Symbols with their blocks: those before the place, and those after, each nearest first."""
        self.sides: list[slice] = []
        groups = []
        for end, step in ((0, -1), (-1, 1)):
            first, prb = len(self.neighbours), self.place.prbs[end]
            for distance in range(1, _NEIGHBOURS + 1):
                symbol = self.place.symbols[end] + step * distance
                if not 0 <= symbol < SYMBOLS_PER_SLOT or (symbol, prb) in others:
                    break
                self.neighbours.append((symbol, prb))
                groups.append(end)
            self.sides.append(slice(first, len(self.neighbours)))
        whole_slot = hopping(cell, Place(0, ((0,) * SYMBOLS_PER_SLOT,)))[1]
        shifts = whole_slot[:, None, [symbol for symbol, _ in self.neighbours]]
        self.neighbour_sequences = sequence(
            self.groups[:, None, groups], shifts + np.arange(12)[:, None]
        ).astype(np.complex64, order="C")
        """As [slot number, shift, neighbour, subcarrier]."""


class Band:
    """The places that differ only in their first symbol, which a search cannot tell at first."""

    def __init__(self, layouts: list[Layout]) -> None:
        self.layouts, self.n_symbols = layouts, layouts[0].n_symbols
        groups = np.concatenate([layout.groups for layout in layouts])
        hops = np.concatenate([layout.hops for layout in layouts])
        kinds = np.unique(np.stack([groups, (hops - hops[:, :1]) % 12], axis=1), axis=0)
        self.any_timing = templates(
            sequence(kinds[:, None, 0], kinds[:, None, 1] + np.arange(24)[:, None] / 2)
        )
        """Every slot number at every half shift, which fit at any timing near the true one."""

        shifts = sorted({shift for layout in layouts for shift in layout.meanings})
        self.by_message = templates(np.array([layout.by_shift[:, shifts] for layout in layouts]))
        """Every place, slot number, and shift that means something at any of the places."""
        self.means_nothing = np.array([layout.strangers[shifts] for layout in layouts])
        self.requests = np.array(
            [
                [s in layout.meanings and layout.meanings[s][1].scheduling_request for s in shifts]
                for layout in layouts
            ]
        )


@lru_cache(maxsize=16)
def layouts_of(cell: Cell) -> list[Layout]:
    return [Layout(cell, place) for place in cell.places]


@lru_cache(maxsize=16)
def bands_of(cell: Cell) -> list[Band]:
    layouts = layouts_of(cell)
    return [
        Band([layout for layout in layouts if layout.place.hops == hops])
        for hops in dict.fromkeys(layout.place.hops for layout in layouts)
    ]
