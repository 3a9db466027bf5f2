"""The sequences and covers of PUCCH formats 0 and 1: TS 38.211 §6.3.2 and §6.4.1.3.1."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cbs.links.nr.cell import SYMBOLS_PER_SLOT, Cell, Place

Elements = NDArray[np.complex128]

# TS 38.211 Table 5.2.2.2-2: the phases of the 30 base sequences, in units of π/4.
_BASE_PHASES = (
    (-3, 1, -3, -3, -3, 3, -3, -1, 1, 1, 1, -3),
    (-3, 3, 1, -3, 1, 3, -1, -1, 1, 3, 3, 3),
    (-3, 3, 3, 1, -3, 3, -1, 1, 3, -3, 3, -3),
    (-3, -3, -1, 3, 3, 3, -3, 3, -3, 1, -1, -3),
    (-3, -1, -1, 1, 3, 1, 1, -1, 1, -1, -3, 1),
    (-3, -3, 3, 1, -3, -3, -3, -1, 3, -1, 1, 3),
    (1, -1, 3, -1, -1, -1, -3, -1, 1, 1, 1, -3),
    (-1, -3, 3, -1, -3, -3, -3, -1, 1, -1, 1, -3),
    (-3, -1, 3, 1, -3, -1, -3, 3, 1, 3, 3, 1),
    (-3, -1, -1, -3, -3, -1, -3, 3, 1, 3, -1, -3),
    (-3, 3, -3, 3, 3, -3, -1, -1, 3, 3, 1, -3),
    (-3, -1, -3, -1, -1, -3, 3, 3, -1, -1, 1, -3),
    (-3, -1, 3, -3, -3, -1, -3, 1, -1, -3, 3, 3),
    (-3, 1, -1, -1, 3, 3, -3, -1, -1, -3, -1, -3),
    (1, 3, -3, 1, 3, 3, 3, 1, -1, 1, -1, 3),
    (-3, 1, 3, -1, -1, -3, -3, -1, -1, 3, 1, -3),
    (-1, -1, -1, -1, 1, -3, -1, 3, 3, -1, -3, 1),
    (-1, 1, 1, -1, 1, 3, 3, -1, -1, -3, 1, -3),
    (-3, 1, 3, 3, -1, -1, -3, 3, 3, -3, 3, -3),
    (-3, -3, 3, -3, -1, 3, 3, 3, -1, -3, 1, -3),
    (3, 1, 3, 1, 3, -3, -1, 1, 3, 1, -1, -3),
    (-3, 3, 1, 3, -3, 1, 1, 1, 1, 3, -3, 3),
    (-3, 3, 3, 3, -1, -3, -3, -1, -3, 1, 3, -3),
    (3, -1, -3, 3, -3, -1, 3, 3, 3, -3, -1, -3),
    (-3, -1, 1, -3, 1, 3, 3, 3, -1, -3, 3, 3),
    (-3, 3, 1, -1, 3, 3, -3, 1, -1, 1, -1, 1),
    (-1, 1, 3, -3, 1, -1, 1, -1, -1, -3, 1, -1),
    (-3, -3, 3, 3, 3, -3, -1, 1, -3, 3, 1, -3),
    (1, -1, 3, 1, 1, -1, -1, -1, 1, 3, -3, 1),
    (-3, 3, -3, 3, -3, -3, 3, -1, -1, 1, 3, -3),
)
# TS 38.211 Table 6.3.2.4.1-2: covers of length 4 are Walsh codes, and the others are tones.
_WALSH = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
_QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)


@lru_cache(maxsize=64)
def _gold_octets(seed: int, count: int) -> list[int]:
    """Return the sequence of TS 38.211 §5.2.1, eight bits at a time, lowest bit first."""
    first, second, bits = 1, seed, 0
    for index in range(-1600, 8 * count):
        if index >= 0:
            bits |= ((first ^ second) & 1) << index
        first = first >> 1 | ((first ^ first >> 3) & 1) << 30
        second = second >> 1 | ((second ^ second >> 1 ^ second >> 2 ^ second >> 3) & 1) << 30
    return list(bits.to_bytes(count, "little"))


def hopping(cell: Cell, place: Place) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the sequence group u and the cyclic shift n_cs, each as [slot, symbol]."""
    slots = cell.slots_per_frame
    shifts = np.reshape(_gold_octets(cell.hopping_id, SYMBOLS_PER_SLOT * slots), (slots, -1))
    shifts = shifts.take(place.symbols, axis=1)
    groups = np.full_like(shifts, cell.hopping_id)
    if cell.group_hopping:
        by_hop = np.reshape(_gold_octets(cell.hopping_id // 30, 2 * slots), (slots, 2))
        groups += by_hop[:, place.hop_of_symbol]
    return groups % 30, shifts % 12


def spreading(place: Place) -> Elements:
    """Return the factor on each symbol of format 1, as [cover, the two bits, symbol].

    Even symbols are the reference and odd ones the data. In each hop, each kind has its own cover.
    """
    is_data = np.arange(len(place.prbs)) % 2 == 1
    covers = np.ones((place.covers, len(is_data)), np.complex128)
    for hop in range(len(place.hops)):
        for kind in (is_data, ~is_data):
            symbols = np.flatnonzero(kind & np.equal(place.hop_of_symbol, hop))
            steps = np.arange(len(symbols))
            tones = np.exp(2j * np.pi * np.outer(steps, steps) / len(steps))
            covers[:, symbols] = (_WALSH if len(steps) == 4 else tones)[: place.covers]
    return covers[:, None] * np.where(is_data, _QPSK[:, None], 1)


def sequence(groups: NDArray[np.int64], shifts: NDArray[np.int64 | np.float64]) -> Elements:
    """Return base sequences under cyclic shifts, with the 12 subcarriers on a new last axis."""
    turns = np.array(_BASE_PHASES)[groups] / 8 + shifts[..., None] * np.arange(12) / 12
    return np.asarray(np.exp(2j * np.pi * turns))
