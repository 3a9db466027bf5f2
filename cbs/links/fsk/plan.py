"""The filters and tables of a receiver, worked out once for each sample rate and link.

The receiver works on decimated samples. Unless a name says otherwise, times here and in the
kernels count those, and frequencies are cycles for each of them.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cbs.links.fsk.framing import PREAMBLE, Framing
from cbs.links.fsk.modulator import bits_of, excursion

Reals = NDArray[np.float64]
Signal = NDArray[np.complex128]
Bits = NDArray[np.uint8]

SHAPES = (None, 0.8, 0.5, 0.3)
"""The Gaussian filters that a transmitter is fitted to, as bandwidth-time products."""
_MAX_OFFSET_HZ = 25_000.0
_MAX_OFFSET_BIT_RATES = 25
_PATTERN_BYTES = 4


@dataclass(frozen=True, slots=True)
class Plan:
    """The constants of one receiver."""

    framing: Framing
    decimation: int
    taps: NDArray[np.float32]
    """The channel filter, of odd length."""
    keeps_dc: bool
    """Whether to search the signal with its DC left in, too. Close tones leave a strong spectral
    line in the preamble, and removing one that falls on 0 Hz would spoil the frame."""
    rate_hz: float
    bit: float
    """The nominal length of a bit."""
    deviation: float
    pattern: Bits
    """What is searched for: the sync word, after some preamble if it is short."""
    threshold: float
    """The least score of a sync word. Noise and data pass it now and then, at the cost of a fit."""
    lag: int
    """The discriminator's delay."""
    span: int
    """The samples that the discriminator reads for one bit."""
    tones: Reals
    """[cosine or sine, sample, tone]: one bit of tones, evenly spaced from 0 to the sample rate."""
    turns: Reals
    """[shape, three bits, sample]: the phase around the middle bit, for a deviation of 1."""
    timing_slope: float
    """The timing detector's output for each bit of error, at unit amplitude."""


@lru_cache(maxsize=8)
def make_plan(
    sample_rate_hz: float, bit_rate: float, deviation_hz: float, framing: Framing
) -> Plan:
    """Design the receiver."""
    sync = framing.sync_word
    offset_hz = min(_MAX_OFFSET_HZ, _MAX_OFFSET_BIT_RATES * bit_rate)
    channel_hz = max(8 * bit_rate, 2.4 * (deviation_hz + bit_rate / 2 + offset_hz))
    decimation = max(1, math.floor(sample_rate_hz / channel_hz))
    rate_hz = sample_rate_hz / decimation
    bit, deviation = rate_hz / bit_rate, deviation_hz / rate_hz
    # Close tones are alike over one bit, so look at half of each neighbour too. Distant tones
    # would need finer timing for that than we have.
    window = round(bit * (2 if deviation_hz < 0.33 * bit_rate else 1))
    time_bits = (np.arange(window) - (window - 1) / 2) / bit
    triples = [bits_of(bytes([value]))[-3:] for value in range(8)]
    excursions = [[excursion(bits, 1.5 + time_bits, bt) for bits in triples] for bt in SHAPES]
    count = round(bit)
    angles = np.pi / count * np.outer(np.arange(count), np.arange(2 * count))
    # A quarter turn at each tone sets them furthest apart.
    lag = max(1, min(math.floor(0.25 / deviation + 0.35), math.floor(bit / 2)))
    return Plan(
        framing=framing,
        decimation=decimation,
        taps=_low_pass(sample_rate_hz / channel_hz),
        keeps_dc=deviation_hz < 1.6 * bit_rate,
        rate_hz=rate_hz,
        bit=bit,
        deviation=deviation,
        pattern=bits_of((PREAMBLE + sync)[-max(_PATTERN_BYTES, len(sync)) :]),
        # True sync words score lower when the tones are close or the channel is wide.
        threshold=0.36 if channel_hz < 16 * bit_rate and deviation_hz > bit_rate else 0.27,
        lag=lag,
        span=min(window, count + lag),
        tones=np.array([np.cos(angles), np.sin(angles)]),
        turns=bit * np.array(excursions),
        timing_slope=_timing_slope(time_bits, deviation_hz / bit_rate),
    )


def _low_pass(oversampling: float) -> NDArray[np.float32]:
    """Return a Kaiser filter, 60 dB down, that keeps 1/oversampling of the band."""
    if oversampling < 1.25:
        return np.array([0.5], np.float32)
    reach = math.floor(3.75 * oversampling)
    taps = np.sinc(np.arange(-reach, reach + 1) / oversampling) * np.kaiser(2 * reach + 1, 5.65)
    # Scaled so that no finite input can overflow.
    return np.asarray(0.5 * taps / np.abs(taps).sum(), np.float32)


def _timing_slope(time_bits: Reals, turns_per_bit: float) -> float:
    late_bits = 0.2
    edge = np.exp(-2j * np.pi * turns_per_bit * np.abs(time_bits - late_bits))
    tone = np.exp(2j * np.pi * turns_per_bit * time_bits)
    return float(abs(np.mean(edge * tone.conj())) - abs(np.mean(edge * tone))) / late_bits
