"""Octets to samples at 20 MS/s and unit power."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.links.wifi import standard
from cbs.links.wifi.standard import HT_MODES, LEGACY_MODES, Bits, Indices, Mode

Spectra = NDArray[np.complexfloating]
Field = tuple[Spectra, int, int]
"""Symbols that follow each other: their spectra, and the guard interval and length of each."""

# The amplitude on one axis for its bits, read with the first one highest.
_GRAY_LEVELS = {1: [-1, 1], 2: [-3, -1, 3, 1], 3: [-7, -5, -1, -3, 7, 5, 1, 3]}
_SHORT_TRAINING = standard.SHORT_TRAINING[None] / np.sqrt(24)
_PREAMBLE: list[Field] = [
    (_SHORT_TRAINING, 0, 160),
    (standard.LONG_TRAINING[None] / np.sqrt(52 + 0j), 32, 160),
]
_HT_TRAINING: list[Field] = [
    (_SHORT_TRAINING, 16, 80),
    (standard.HT_LONG_TRAINING[None] / np.sqrt(56 + 0j), 16, 80),
]
_scrambler = cache(standard.scrambler)


def legacy_frame(psdu: bytes, rate_mbps: int = 6, scrambler_state: int = 0b1011101) -> Samples:
    """Return an 802.11a/g frame.

    >>> len(legacy_frame(bytes(14), rate_mbps=24))  # an ACK lasts 28 µs
    560
    """
    mode = LEGACY_MODES[rate_mbps]
    data = _symbols(_data_bits(psdu, mode, scrambler_state), mode, first_pilot=1)
    return _join([*_PREAMBLE, _signal(mode, len(psdu)), (data, 16, 80)])


def ht_frame(
    psdu: bytes,
    mcs: int = 0,
    short_gi: bool = False,
    aggregated: bool = False,
    scrambler_state: int = 0b1011101,
) -> Samples:
    """Return an 802.11n HT-mixed frame. If `aggregated`, the PSDU comes from `aggregate`."""
    if len(psdu) > 0xFFFF:
        raise ValueError(f"the PSDU has {len(psdu)} octets; HT-SIG can announce at most 65535")
    mode, guard = HT_MODES[mcs], 8 if short_gi else 16
    data = _symbols(_data_bits(psdu, mode, scrambler_state), mode, first_pilot=3)
    signal = _cover(standard.HT_DATA_START + len(data) * (64 + guard))
    smoothing_not_sounding_reserved = 0b111
    word = mcs | len(psdu) << 8 | smoothing_not_sounding_reserved << 24
    ht_signal = _checked_field(word | aggregated << 27 | short_gi << 31, turn=1j)
    return _join([*_PREAMBLE, signal, ht_signal, *_HT_TRAINING, (data, guard, 64 + guard)])


def vht_lookalike(symbols: int, mcs: int, partial_aid: int, rng: np.random.Generator) -> Samples:
    """Return the preamble of an 802.11ac frame of 20 MHz and one stream, and random symbols."""
    reserved, to_one_station = 1 << 2 | 1 << 23 | 1 << 33, 63 << 4
    word = reserved | to_one_station | partial_aid << 13 | mcs << 28
    vht_signal = _checked_field(word, turn=np.array([[1], [1j]]))
    # The first of these stands for VHT-SIG-B.
    bits = rng.integers(0, 2, (1 + symbols) * HT_MODES[1].data_bits, np.uint8)
    data = _symbols(bits, HT_MODES[1], first_pilot=3)
    signal = _cover(standard.HT_DATA_START + 80 * len(data))
    return _join([*_PREAMBLE, signal, vht_signal, *_HT_TRAINING, (data, 16, 80)])


def _cover(samples: int) -> Field:
    """Return the SIGNAL that makes legacy stations defer for a later format of this length."""
    return _signal(LEGACY_MODES[6], 3 * -(-(samples - standard.LEGACY_DATA_START) // 80) - 3)


def _checked_field(word: int, turn: complex | Spectra) -> Field:
    """Return HT-SIG or VHT-SIG-A."""
    bits = _bits(word | standard.crc8(word, 34) << 34, 48)
    return _symbols(bits, LEGACY_MODES[6], first_pilot=1, turn=turn), 16, 80


def delimiter(length: int) -> bytes:
    """Return what precedes an MPDU of this length in an A-MPDU."""
    word = length << 4
    check = bytes([standard.crc8(word, 16), standard.DELIMITER_SIGNATURE])
    return word.to_bytes(2, "little") + check


def aggregate(mpdus: Sequence[bytes]) -> bytes:
    """Return an A-MPDU."""
    psdu = b""
    for mpdu in mpdus:
        psdu += bytes(-len(psdu) % 4) + delimiter(len(mpdu)) + mpdu
    return psdu


def _bits(word: int, length: int) -> Bits:
    return (word >> np.arange(length) & 1).astype(np.uint8)


def _signal(mode: Mode, length: int) -> Field:
    if length > 0xFFF:
        raise ValueError(f"the frame needs a LENGTH of {length}; SIGNAL can announce at most 4095")
    word = mode.code | length << 5
    word |= word.bit_count() % 2 << 17
    return _symbols(_bits(word, 24), LEGACY_MODES[6], first_pilot=0), 16, 80


def _data_bits(psdu: bytes, mode: Mode, scrambler_state: int) -> Bits:
    tail = standard.SERVICE_BITS + 8 * len(psdu)
    length = -(-(tail + standard.TAIL_BITS) // mode.data_bits) * mode.data_bits
    bits = np.resize(_scrambler(scrambler_state), length)
    octets = np.frombuffer(psdu, np.uint8)
    bits[standard.SERVICE_BITS : tail] ^= np.unpackbits(octets, bitorder="little")
    bits[tail : tail + standard.TAIL_BITS] = 0
    return bits


@cache
def _layout(mode: Mode) -> tuple[Indices, Indices, Spectra]:
    """Return a mode's bit order, its data bins, and its constellation by the value of the bits."""
    levels = mode.level * np.array(_GRAY_LEVELS[max(mode.bits_per_carrier // 2, 1)])
    points = levels + 0j if mode.bits_per_carrier == 1 else (levels[:, None] + 1j * levels).ravel()
    return mode.sources(), mode.data_bins, points


def _symbols(bits: Bits, mode: Mode, first_pilot: int, turn: complex | Spectra = 1) -> Spectra:
    """Encode, interleave and map whole symbols' bits, and add the pilots."""
    sources, bins, points = _layout(mode)
    coded = np.empty((len(bits), 2), np.uint8)
    for output, generator in enumerate(standard.GENERATORS):
        coded[:, output] = np.convolve(bits, _bits(generator, 7))[: len(bits)] & 1
    sent = coded.reshape(-1, 2 * mode.data_bits)[:, sources]
    weights = 1 << np.arange(mode.bits_per_carrier)[::-1]
    number = np.arange(len(sent))
    polarity = standard.PILOT_POLARITY[(first_pilot + number) % 127, None]
    spectra = (standard.PILOTS[number % 4 * mode.ht] * polarity).astype(np.complex128)
    spectra[:, bins] = turn * points[sent.reshape(len(sent), len(bins), -1) @ weights]
    return np.asarray(spectra / (len(bins) + len(standard.PILOT_BINS)) ** 0.5)


def _join(fields: Sequence[Field]) -> Samples:
    """Transform the symbols, and blend neighbours in one sample as the standard's example does."""
    spectra = np.concatenate([field[0] for field in fields])
    cycles = np.fft.ifft(np.fft.ifftshift(spectra, axes=1), norm="forward").astype(np.complex64)
    frame = np.zeros(sum(len(rows) * length for rows, _, length in fields) + 1, np.complex64)
    row = start = 0
    for rows, guard, length in fields:
        symbols = cycles[row : row + len(rows), (np.arange(length + 1) - guard) % 64]
        symbols[:, ::length] /= 2
        end = start + len(rows) * length
        frame[start:end] += symbols[:, :-1].ravel()
        frame[start + length : end + 1 : length] += symbols[:, -1]
        row, start = row + len(rows), end
    return frame[:-1]
