"""Soft decoding of the convolutional code, with all 64 states in SIMD lanes.

A state is the last six data bits, the newest highest. So states 2j and 2j + 1 both lead to j and
j + 32, and the four branches share one metric up to its sign.
"""

import numpy as np
from numpy.typing import NDArray

from cbs.links.wifi.lanes import greater_bits, int64, load, maximum, routine, shuffler
from cbs.links.wifi.standard import GENERATORS

Soft = NDArray[np.int16]
"""The encoder's outputs A0 B0 A1 B1 ...: positive for a one, and zero where punctured."""
Choices = NDArray[np.uint32]
"""For each step, two words with a bit for each state: whether it was reached from the odd one."""
SOFT_LIMIT = 255
"""With this, metrics spread by 6120 and grow by 16320 between two rescalings: within 16 bits."""
_RESCALE_STEPS = 32

_TAPS = [int(f"{generator:07b}"[::-1], 2) for generator in GENERATORS]
"""For a register whose highest bit is the newest."""
_SIGNS = np.array(
    [[2 * ((2 * j & taps).bit_count() % 2) - 1 for j in range(32)] for taps in _TAPS], np.int16
)
_START = np.array([0] + [-4096] * 63, np.int16)
# Even states are parted from odd ones in two moves: within each eight lanes, and then by fours.
# These are faster than the one move that they add up to, which LLVM would make of them if they
# were not at opposite ends of a step.
_sort_eights = shuffler(first + i for first in range(0, 32, 8) for i in (0, 2, 4, 6, 1, 3, 5, 7))
_even_fours = shuffler(i for i in range(64) if i % 8 < 4)
_odd_fours = shuffler(i for i in range(64) if i % 8 >= 4)
_first_lane = shuffler([0] * 32)


@routine
def decode(soft: Soft, steps: int, choices: Choices, octets: NDArray[np.uint8]) -> None:
    """Decode `steps` bits that end with the six tail bits; write the others, the first lowest.

    `choices` is scratch space for two words a step.
    """
    sign_a, sign_b = load(_SIGNS, 0, 32), load(_SIGNS, 32, 32)
    low, high = load(_START, 0, 32), load(_START, 32, 32)
    for first in range(0, steps, _RESCALE_STEPS):
        for step in range(first, min(first + _RESCALE_STEPS, steps)):
            at = np.uint64(2 * step)
            after = at + np.uint64(1)
            branch = sign_a * soft[at] + sign_b * soft[after]
            even, odd = _even_fours(low, high), _odd_fours(low, high)
            even_low, odd_low = even + branch, odd - branch
            even_high, odd_high = even - branch, odd + branch
            low, high = maximum(even_low, odd_low), maximum(even_high, odd_high)
            low, high = _sort_eights(low, low), _sort_eights(high, high)
            # These come last, so as not to hold up the next step.
            choices[at] = greater_bits(odd_low, even_low)
            choices[after] = greater_bits(odd_high, even_high)
        offset = _first_lane(low, low)
        low, high = low - offset, high - offset
    _trace_back(choices, steps - 6, octets)


@routine
def _trace_back(choices: Choices, bits: int, octets: NDArray[np.uint8]) -> None:
    """Write the path that ends in state 0.

    Each step waits for the one before, so two halves are traced side by side, the early one from
    a guess. Then the true path is followed into that half until it meets the guessed one.
    """
    half, late, early = bits // 16, int64(0), int64(0)
    for bit in range(bits - 1, 16 * half - 1, -1):
        late = octets[bit // 8] = _bit_back(choices, bit, late) & 0xFF
    for index in range(half - 1, -1, -1):
        late = octets[half + index] = _octet_back(choices, half + index, late)
        early = octets[index] = _octet_back(choices, index, early)
    for index in range(half - 1, -1, -1):
        late = _octet_back(choices, index, late)
        if late == octets[index]:
            break
        octets[index] = late


@routine
def _octet_back(choices: Choices, index: int, path: int) -> int:
    for bit in range(8):
        path = _bit_back(choices, 8 * index + 7 - bit, path)
    return path & 0xFF


@routine
def _bit_back(choices: Choices, bit: int, path: int) -> int:
    """Put this data bit below the later ones. The next six are the state whose choice it is."""
    at = np.uint64(2 * (bit + 6))
    word = int64(choices[at]) | int64(choices[at + np.uint64(1)]) << 32
    return 2 * path + (word >> (path & 63) & 1)
