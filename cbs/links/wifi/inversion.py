"""A shortcut past the Viterbi decoder, for the stretches of a frame that arrive with no wrong bit.

There the signs of the soft bits are the encoder's output, and running the encoder backwards gives
the data an octet at a time. The code's spare bits show where that fails, and only those places need
the Viterbi decoder. A frame with many of them goes to it whole, so no sensitivity is lost.
"""

from itertools import cycle, islice

import numpy as np
from numpy.typing import NDArray

from cbs.links.wifi import viterbi
from cbs.links.wifi.lanes import greater_bits, int64, load, routine
from cbs.links.wifi.standard import GENERATORS, MODES, PUNCTURING, TAIL_BITS

_MARGIN = 12
"""Octets at each end of a window that the Viterbi decoder needs, to settle at a rate of 5/6."""
_BEFORE, _AFTER = 8, 16
"""The octets that are mended around a failed check, which comes a few bits after the wrong one."""
_OCTETS_PER_WINDOW = 64
"""With windows closer together than this, decoding the whole frame is faster."""
WINDOW_OCTETS = _BEFORE + _AFTER + 2 * _MARGIN


def _invert(previous: int, coded: int, sent: list[bool]) -> int:
    """Return the octet that follows `previous` and gives these 16 bits; and above it, failed checks."""
    register, result = int(f"{previous:08b}"[::-1], 2), 0
    for step in range(8):
        register <<= 1
        guesses = [
            (coded >> 2 * step + output ^ (register & taps).bit_count()) & 1
            for output, taps in enumerate(GENERATORS)
            if sent[2 * step + output]
        ]
        register |= guesses[0]
        result |= guesses[0] << step | (guesses[0] ^ guesses[-1]) << 8 + step
    return result


def _tables(pattern: str) -> NDArray[np.uint16]:
    """Return `_invert` for each place in the puncturing, as three parts to be added: it is linear."""
    bits = np.arange(256)[:, None] >> np.arange(8) & 1
    tables = np.zeros((5, 3, 256), np.uint16)
    for phase in range(len(pattern) // 2):
        sent = [flag == "1" for flag in islice(cycle(pattern), 16 * phase, 16 * phase + 16)]
        units = [_invert(1 << bit & 255, 1 << bit >> 8, sent) for bit in range(24)]
        tables[phase] = np.bitwise_xor.reduce(bits * np.reshape(units, (3, 1, 8)), axis=2)
    return tables


_TABLES = np.array([_tables(pattern) for pattern in PUNCTURING.values()])
_CODE = np.array([list(PUNCTURING).index(mode.code_rate) for mode in MODES])
_PERIOD = np.array([len(pattern) // 2 for pattern in PUNCTURING.values()])


@routine
def decode(
    soft: viterbi.Soft,
    mode: int,
    count: int,
    choices: viterbi.Choices,
    octets: NDArray[np.uint8],
) -> None:
    """Decode `count` octets and the tail. The `WINDOW_OCTETS` after them in `octets` are scratch."""
    tables, period, window = _TABLES[_CODE[mode]], _PERIOD[_CODE[mode]], octets[count:]
    index, phase, previous, windows = int64(0), int64(0), int64(0), 0
    while index < count:
        coded = load(soft, 16 * index, 16)
        signs, table = greater_bits(coded, coded - coded), tables[phase]
        found = table[0, previous] ^ table[1, signs & 255] ^ table[2, signs >> 8]
        # Nothing follows the last octet to check it.
        if found < 256 and index < count - 1:
            octets[index] = previous = int64(found)
            index, phase = index + 1, phase + 1 if phase + 1 < period else 0
            continue
        windows += 1
        if count <= WINDOW_OCTETS or windows > 2 + index // _OCTETS_PER_WINDOW:
            viterbi.decode(soft, 8 * count + TAIL_BITS, choices, octets)
            return
        first, last = max(index - _BEFORE - _MARGIN, 0), min(index + _AFTER + _MARGIN, count)
        viterbi.decode(soft[16 * first :], 8 * (last - first) + TAIL_BITS, choices, window)
        index = last - _MARGIN * (last < count)
        for mended in range(first + _MARGIN * (first > 0), index):
            octets[mended] = window[mended - first]
        phase, previous = index % period, int64(octets[index - 1])
