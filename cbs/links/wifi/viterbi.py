"""Soft decoding of the convolutional code, with all 64 states in SIMD lanes.

A state is the last six data bits, the newest lowest. So states j and j + 32 both lead to 2j and
2j + 1, and the four branches share one metric up to its sign.
"""

import numpy as np
from numpy.typing import NDArray

from cbs.links.wifi.lanes import greater_bits, int64, load, maximum, routine, shuffler
from cbs.links.wifi.standard import GENERATORS

Soft = NDArray[np.int16]
"""The encoder's outputs A0 B0 A1 B1 ...: positive for a one, and zero where punctured."""
SOFT_LIMIT = 255
"""With this, metrics spread by 6120 and grow by 16320 between two rescalings: within 16 bits."""
_RESCALE_STEPS = 32

_SIGNS = np.array(
    [
        [2 * ((2 * j & generator).bit_count() % 2) - 1 for j in range(32)]
        for generator in GENERATORS
    ],
    np.int16,
)
_START = np.array([0] + [-4096] * 63, np.int16)
_weave_low = shuffler(i // 2 + 32 * (i % 2) for i in range(32))
_weave_high = shuffler(i // 2 + 32 * (i % 2) for i in range(32, 64))
_first_lane = shuffler([0] * 32)


@routine
def decode(soft: Soft, steps: int, choices: NDArray[np.uint32], octets: NDArray[np.uint8]) -> None:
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
            even_low, even_high = low + branch, high - branch
            odd_low, odd_high = low - branch, high + branch
            choices[at] = greater_bits(even_high, even_low)
            choices[after] = greater_bits(odd_high, odd_low)
            even, odd = maximum(even_low, even_high), maximum(odd_low, odd_high)
            low, high = _weave_low(even, odd), _weave_high(even, odd)
        offset = _first_lane(low, low)
        low, high = low - offset, high - offset

    # Going back, each choice is the data bit of six steps earlier. The path is kept as the place
    # of its choice among a step's 64, so that fetching them need not wait for it.
    place = octet = 0
    for step in range(steps - 1, 5, -1):
        at = np.uint64(2 * step)
        bit = (int64(choices[at]) | int64(choices[at + np.uint64(1)]) << 32) >> place & 1
        place = (place & 1) << 5 | (place & 31) >> 1 | bit << 4
        octet = octet << 1 | bit
        octets[np.uint64(step - 6 >> 3)] = octet & 0xFF
