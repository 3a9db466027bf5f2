"""Compiled code that reads the signal fields of a preamble, and so tells its format."""

from typing import NamedTuple

import numpy as np

from cbs.arrays import Samples
from cbs.links.wifi import ofdm, psdu, standard, viterbi
from cbs.links.wifi.lanes import int64, routine
from cbs.links.wifi.mac import SHORTEST_MPDU
from cbs.links.wifi.ofdm import DATA_BITS, FIRST_HT_MODE, SIGNAL_MODE, Channel
from cbs.links.wifi.psdu import Octets
from cbs.links.wifi.sync import Lock

# The formats. The first three have SIGNAL, HT-SIG and VHT-SIG-A. HE has the HE-SIG-A of a
# transmission to one station. Of the others, only the length is read.
LEGACY, HT, VHT, HE, HE_OTHER, EHT = range(6)
OVERHEAD_BITS = standard.SERVICE_BITS + standard.TAIL_BITS
FIELDS_END = standard.HE_SIGNAL_START + 160
"""Where the last field that `identify` reads ends, from the start of the frame."""
UNREAD = -1
_MODE_OF_RATE = np.full(16, UNREAD)
_MODE_OF_RATE[[mode.code for mode in standard.LEGACY_MODES.values()]] = range(FIRST_HT_MODE)
_SHORTEST_COVER = 9
"""The least LENGTH in the SIGNAL of a later format: that of an HT preamble with no data."""


class Scratch(NamedTuple):
    """The memory that symbols pass through on their way to octets."""

    planes: viterbi.Soft
    soft: viterbi.Soft
    choices: viterbi.Choices
    octets: Octets


class Layout(NamedTuple):
    """What a preamble announces. The mode is UNREAD if the data is not of a kind that we decode."""

    format: int
    word: int
    """The format's own signal field."""
    end: int
    mode: int
    length: int
    data_start: int
    guard: int
    aggregated: bool


@routine
def _demodulate(
    samples: Samples, lock: Lock, channel: Channel, mode: int, at: int, symbols: int, room: Scratch
) -> int:
    start = lock.start + at
    return ofdm.demodulate(
        samples, lock, channel, mode, start, int64(16), symbols, room.planes, room.soft
    )


@routine
def _decode(room: Scratch, bits: int) -> int:
    """Return the field whose soft bits have been written, less its six tail bits."""
    viterbi.decode(room.soft, bits, room.choices, room.octets)
    word = 0
    for index in range((bits + 1) // 8):
        word |= int64(room.octets[index]) << 8 * index
    return word


@routine
def _end(data_start: int, mode: int, length: int, guard: int) -> int:
    symbols = -(-(8 * length + OVERHEAD_BITS) // DATA_BITS[mode])
    return int(data_start + symbols * (64 + guard))


@routine
def read_signal(samples: Samples, lock: Lock, channel: Channel, room: Scratch) -> int:
    """Return the legacy SIGNAL field, or -1 if it cannot be one."""
    at = int64(standard.SIGNAL_START)
    _demodulate(samples, lock, channel, int64(SIGNAL_MODE), at, int64(1), room)
    word, parity = _decode(room, int64(24)), 0
    for bit in range(18):
        parity ^= word >> bit & 1
    mode, length = _MODE_OF_RATE[word & 15], word >> 5 & 0xFFF
    shortest = _SHORTEST_COVER if mode == SIGNAL_MODE else SHORTEST_MPDU
    return -1 if parity or word & 16 or mode == UNREAD or length < shortest else word


@routine
def may_be_later(signal: int) -> bool:
    """Return whether a SIGNAL is at 6 Mbit/s, as that of every later format is."""
    return bool(_MODE_OF_RATE[signal & 15] == SIGNAL_MODE)


@routine
def identify(samples: Samples, lock: Lock, channel: Channel, signal: int, room: Scratch) -> Layout:
    """Tell the format by the symbols after SIGNAL, which in any format gives the airtime."""
    mode, length = _MODE_OF_RATE[signal & 15], signal >> 5 & 0xFFF
    data_start = lock.start + standard.LEGACY_DATA_START
    end = _end(data_start, mode, length, int64(16))
    kind, word = LEGACY, signal
    if mode == SIGNAL_MODE:
        kind, word = _later_format(samples, lock, channel, signal, room)
    if kind == LEGACY:
        return Layout(kind, signal, end, mode, length, data_start, 16, False)

    data_start = lock.start + standard.HT_DATA_START
    mcs_and_width, length, stbc_and_ldpc = word & 0xFF, word >> 8 & 0xFFFF, word >> 28 & 7
    if kind == HT and mcs_and_width < 8 and not stbc_and_ldpc and length >= SHORTEST_MPDU:
        soundings, mode, guard = (
            word >> 32 & 3,
            FIRST_HT_MODE + mcs_and_width,
            16 >> (word >> 31 & 1),
        )
        data_start += 80 * (soundings + (soundings == 3))
        own_end = _end(data_start, mode, length, guard)
        if own_end - lock.start <= standard.LONGEST_PPDU_SAMPLES:
            return Layout(kind, word, own_end, mode, length, data_start, guard, word >> 27 & 1 == 1)
    return Layout(kind, word, end, UNREAD, 0, data_start, 16, False)


@routine
def _later_format(
    samples: Samples, lock: Lock, channel: Channel, signal: int, room: Scratch
) -> tuple[int, int]:
    """HT-SIG has both its symbols on Q, and VHT-SIG-A its second. HE repeats SIGNAL."""
    at, one, two = int64(standard.HT_SIGNAL_START), int64(1), int64(2)
    on_q = _demodulate(samples, lock, channel, int64(ofdm.HT_SIGNAL_MODE), at, two, room)
    if not on_q & 1:
        _demodulate(samples, lock, channel, int64(SIGNAL_MODE), at, one, room)
    if on_q:
        word = _decode(room, int64(48))
        if psdu.crc8(word, int64(34)) == word >> 34 & 0xFF:
            return HT if on_q & 1 else VHT, word
    elif _decode(room, int64(24)) == signal:
        # The length's remainder tells 802.11be, and 802.11ax to one station or to several.
        remainder = (signal >> 5 & 0xFFF) % 3
        if remainder == 1:
            at = int64(standard.HE_SIGNAL_START)
            _demodulate(samples, lock, channel, int64(ofdm.HE_SIGNAL_MODE), at, two, room)
            word = _decode(room, int64(52))
            if psdu.crc8(word, int64(42)) & 15 == word >> 42 & 15:
                return HE, word
        return HE_OTHER if remainder else EHT, 0
    return LEGACY, signal
