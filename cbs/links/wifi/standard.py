"""The numbers of IEEE 802.11, clauses 17 (OFDM) and 19 (HT), that both ends of the link share.

A spectrum has 64 bins; bin 32 is the carrier. Times are in samples at 20 MS/s.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint8]
Indices = NDArray[np.intp]

SAMPLE_RATE_HZ = 20e6
RATE_TOLERANCE = 5e-6
"""A rate this near to 20 MS/s is the driver's rounding, and is followed as a clock error."""
SIFS_SAMPLES = 320
LONGEST_PPDU_S = 0.01
"""aPPDUMaxTime of the HT PHY, which no other format exceeds."""
LONGEST_PPDU_SAMPLES = round(LONGEST_PPDU_S * SAMPLE_RATE_HZ)

# Where each field starts, from the start of the frame.
LONG_TRAINING_START = 160
SIGNAL_START = 320
LEGACY_DATA_START = HT_SIGNAL_START = 400
HT_LONG_TRAINING_START = 640
HT_DATA_START = 720
HE_SIGNAL_START = 480

SERVICE_BITS = 16
TAIL_BITS = 6
GENERATORS = (0o155, 0o117)
"""The standard's 133 and 171, mirrored, for a register whose lowest bit is the newest."""
DELIMITER_SIGNATURE = 0x4E

SUBCARRIERS = np.arange(-32, 32)
PILOT_BINS = np.array([-21, -7, 7, 21]) + 32


def _spectrum(signs: str, step: int = 1) -> NDArray[np.float32]:
    """Spread signs over every `step`th bin, with the middle one on the carrier."""
    spectrum = np.zeros(64, np.float32)
    bins = 32 + step * (np.arange(len(signs)) - len(signs) // 2)
    spectrum[bins] = ["-0+".index(sign) - 1 for sign in signs]
    return spectrum


_LONG_SIGNS = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"
SHORT_TRAINING = _spectrum("+-+--+0--++++", step=4) * (1 + 1j)
LONG_TRAINING = _spectrum(_LONG_SIGNS)
HT_LONG_TRAINING = _spectrum(f"++{_LONG_SIGNS}--")


def scrambler(state: int) -> Bits:
    """Return one period of x^7 + x^4 + 1. The state is the last 7 outputs, the newest lowest.

    >>> "".join(map(str, scrambler(127)[:16]))
    '0000111011110010'
    """
    bits = np.empty(127, np.uint8)
    for index in range(127):
        bits[index] = bit = (state >> 6 ^ state >> 3) & 1
        state = (state << 1 | bit) & 127
    return bits


PILOT_POLARITY = 1 - 2 * scrambler(127).astype(np.float32)
PILOTS = np.zeros((4, 64), np.float32)
"""Legacy symbols use row 0; HT data symbols use the rows in turn."""
PILOTS[:, PILOT_BINS] = [np.roll([1, 1, 1, -1], -row) for row in range(4)]


def crc8(value: int, length: int) -> int:
    """Return the CRC of HT-SIG and of A-MPDU delimiters. Both ways, the lowest bit is sent first.

    >>> hex(crc8(0, 16))
    '0x14'
    """
    register = 0xFF
    for index in range(length):
        register = register >> 1 ^ 0xE0 * ((register ^ value >> index) & 1)
    return register ^ 0xFF


# Which of the encoder's outputs A0 B0 A1 B1 ... are sent.
PUNCTURING = {"1/2": "11", "2/3": "1110", "3/4": "111001", "5/6": "1110011001"}


@dataclass(frozen=True)
class Mode:
    """A modulation and a code rate."""

    ht: bool
    bits_per_carrier: int
    code_rate: str
    code: int
    """The MCS; or the RATE field of SIGNAL, with R1 lowest."""

    @property
    def data_bins(self) -> Indices:
        used = np.flatnonzero(HT_LONG_TRAINING if self.ht else LONG_TRAINING)
        return np.setdiff1d(used, PILOT_BINS)

    @property
    def data_bits(self) -> int:
        """Data bits in one symbol."""
        data, coded = map(int, self.code_rate.split("/"))
        return (52 if self.ht else 48) * self.bits_per_carrier * data // coded

    @property
    def level(self) -> float:
        """Half the distance between neighbouring points of a constellation of unit power."""
        return float({1: 1, 2: 2, 4: 10, 6: 42}[self.bits_per_carrier] ** -0.5)

    def sources(self) -> Indices:
        """For each bit of a symbol on the air, its index among the encoder's outputs.

        This is puncturing and interleaving in one.
        """
        sent = np.array([flag == "1" for flag in PUNCTURING[self.code_rate]])
        kept = np.flatnonzero(np.resize(sent, 2 * self.data_bits))
        count, columns = len(kept), 13 if self.ht else 16
        axis_bits = max(self.bits_per_carrier // 2, 1)
        k = np.arange(count)
        i = count // columns * (k % columns) + k // columns
        j = axis_bits * (i // axis_bits) + (i + count - columns * i // count) % axis_bits
        return kept[np.argsort(j)]


LEGACY_MODES = {
    6: Mode(False, 1, "1/2", 0b1011),
    9: Mode(False, 1, "3/4", 0b1111),
    12: Mode(False, 2, "1/2", 0b1010),
    18: Mode(False, 2, "3/4", 0b1110),
    24: Mode(False, 4, "1/2", 0b1001),
    36: Mode(False, 4, "3/4", 0b1101),
    48: Mode(False, 6, "2/3", 0b1000),
    54: Mode(False, 6, "3/4", 0b1100),
}
"""By rate in Mbit/s."""
HT_MODES = (
    Mode(True, 1, "1/2", 0),
    Mode(True, 2, "1/2", 1),
    Mode(True, 2, "3/4", 2),
    Mode(True, 4, "1/2", 3),
    Mode(True, 4, "3/4", 4),
    Mode(True, 6, "2/3", 5),
    Mode(True, 6, "3/4", 6),
    Mode(True, 6, "5/6", 7),
)
"""By MCS."""
MODES = (*LEGACY_MODES.values(), *HT_MODES)
