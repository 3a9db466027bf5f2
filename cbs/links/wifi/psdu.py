"""Decoded octets to the MAC headers of the frames in them that pass their FCS."""

import zlib

import numpy as np
from numpy.typing import NDArray

from cbs.links.wifi import standard
from cbs.links.wifi.lanes import routine
from cbs.links.wifi.mac import SHORTEST_MPDU

Octets = NDArray[np.uint8]

SERVICE_OCTETS = standard.SERVICE_BITS // 8
crc8 = routine(standard.crc8)
_CRC32 = np.array(
    [
        [zlib.crc32(bytes([octet] + zeros * [0]), 0xFFFFFFFF) ^ 0xFFFFFFFF for octet in range(256)]
        for zeros in range(8)
    ],
    np.uint32,
)
"""What each octet leaves in an empty register, when it is followed by this many zeros."""
_CRC32_RESIDUE = 0xDEBB20E3


def _scrambling_octets() -> Octets:
    """Return the scrambler's 127 octets for each value of its first seven bits."""
    table = np.zeros((128, 127), np.uint8)
    period = np.tile(standard.scrambler(127), 9)
    for phase in range(127):
        octets = np.packbits(period[phase : phase + 8 * 127], bitorder="little")
        table[octets[0] & 127] = octets
    return table


_SCRAMBLING = _scrambling_octets()


@routine
def descramble(octets: Octets, count: int) -> None:
    """SERVICE begins with seven zeros, so its scrambled bits give the scrambler's state."""
    sequence = _SCRAMBLING[octets[0] & 127]
    for start in range(0, count, 127):
        part = octets[start:count]
        for index in range(min(127, len(part))):
            part[index] ^= sequence[index]


@routine
def _passes_fcs(mpdu: Octets) -> bool:
    # Eight octets at a time, whose look-ups need not wait for each other.
    register, rest = 0xFFFFFFFF, len(mpdu) // 8 * 8
    for start in range(0, rest, 8):
        before, register = register, 0
        for index in range(8):
            octet = mpdu[np.uint64(start + index)]
            register ^= _CRC32[7 - index, np.uint8(before >> 8 * index ^ octet)]
    for octet in mpdu[rest:]:
        register = _CRC32[0, np.uint8(register ^ octet)] ^ register >> 8
    return len(mpdu) >= SHORTEST_MPDU and register == _CRC32_RESIDUE


@routine
def split(psdu: Octets, aggregated: bool, spans: NDArray[np.int64]) -> tuple[int, bool]:
    """Write the start and length of each good MPDU. Returns how many, and whether that is all."""
    if not aggregated:
        spans[0, 0], spans[0, 1] = 0, len(psdu)
        good = _passes_fcs(psdu)
        return int(good), good
    count, at, whole, wasted = 0, 0, True, 0
    while at + 4 <= len(psdu):
        word = int(psdu[at]) | int(psdu[at + 1]) << 8
        valid = psdu[at + 3] == standard.DELIMITER_SIGNATURE and psdu[at + 2] == crc8(word, 16)
        at, length = at + 4, word >> 4
        if not valid or at + length > len(psdu):
            whole = False
        elif _passes_fcs(psdu[at : at + length]):
            spans[count, 0], spans[count, 1] = at, length
            count += 1
            at += length + -length % 4
        elif length:
            # The length may be what is wrong, so the search goes on inside the subframe, unless
            # false delimiters have already cost more than the PSDU's own length twice over.
            whole, wasted = False, wasted + length
            if wasted > 2 * len(psdu):
                at += length + -length % 4
    return count, whole and count > 0
