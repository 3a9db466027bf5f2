"""What a PUCCH format 0 sends: TS 38.211 §6.3.2.2 and §6.3.2.3, and TS 38.213 §9.2."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbs.links.nr.keys import PucchKeys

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


class Message(NamedTuple):
    """The content of one PUCCH."""

    acks: tuple[bool, ...]
    scheduling_request: bool


# By the number of HARQ bits, each cyclic shift m_cs and its meaning:
# TS 38.213 Tables 9.2.3-3, 9.2.3-4, 9.2.5-1 and 9.2.5-2, and §9.2.4.
MESSAGES: dict[int, dict[int, Message]] = {
    0: {0: Message((), True)},
    1: {
        0: Message((False,), False),
        3: Message((False,), True),
        6: Message((True,), False),
        9: Message((True,), True),
    },
    2: {
        0: Message((False, False), False),
        1: Message((False, False), True),
        3: Message((False, True), False),
        4: Message((False, True), True),
        6: Message((True, True), False),
        7: Message((True, True), True),
        9: Message((True, False), False),
        10: Message((True, False), True),
    },
}


def _gold_octets(seed: int, count: int) -> list[int]:
    """Return the sequence of TS 38.211 §5.2.1, eight bits at a time, lowest bit first."""
    first, second, bits = 1, seed, 0
    for index in range(-1600, 8 * count):
        if index >= 0:
            bits |= ((first ^ second) & 1) << index
        first = first >> 1 | ((first ^ first >> 3) & 1) << 30
        second = second >> 1 | ((second ^ second >> 1 ^ second >> 2 ^ second >> 3) & 1) << 30
    return list(bits.to_bytes(count, "little"))


@lru_cache(maxsize=16)
def hopping(settings: PucchKeys) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the sequence group u and the cyclic shift m_0 + n_cs, each as [slot, symbol]."""
    slots, first = settings.slots_per_frame, settings.first_symbol
    shifts = np.reshape(_gold_octets(settings.hopping_id, 14 * slots), (slots, 14))
    shifts = shifts[:, first : first + settings.n_symbols] + settings.initial_cyclic_shift
    groups = np.full_like(shifts, settings.hopping_id)
    # "disable" hops between the sequences of a group, and at length 12 a group has only one.
    if settings.group_hopping == "enable":
        by_hop = np.reshape(_gold_octets(settings.hopping_id // 30, 2 * slots), (slots, 2))
        groups += by_hop if settings.hops else by_hop[:, :1]
    return groups % 30, shifts % 12


def sequence(groups: NDArray[np.int64], shifts: NDArray[np.int64 | np.float64]) -> Elements:
    """Return base sequences under cyclic shifts, with the 12 subcarriers on a new last axis."""
    turns = np.array(_BASE_PHASES)[groups] / 8 + shifts[..., None] * np.arange(12) / 12
    return np.asarray(np.exp(2j * np.pi * turns))
