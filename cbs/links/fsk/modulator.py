"""Continuous-phase FSK at any sample rate, with or without Gaussian shaping."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from cbs.arrays import Samples


def bits_of(data: bytes) -> NDArray[np.uint8]:
    """Return bits in the order in which they are sent."""
    return np.unpackbits(np.frombuffer(data, np.uint8))


def excursion(
    bits: NDArray[np.uint8], time_bits: NDArray[np.float64], bt: float | None = None
) -> NDArray[np.float64]:
    """Integrate the frequency, +1 for a one and -1 for a zero, up to each time.

    `bt` is the bandwidth-time product of the Gaussian filter, if there is one.

    >>> excursion(np.array([1, 1, 0]), np.array([0.5, 2.0, 3.0])).tolist()
    [0.5, 2.0, 1.0]
    """
    levels = 2.0 * bits - 1.0
    at_edges = np.append(0.0, np.cumsum(levels))
    total: NDArray[np.float64] = np.interp(time_bits, np.arange(len(at_edges)), at_edges)
    if bt is None:
        return total
    # The filter only rounds the corner at each change of level, by an amount with a closed form.
    sigma = math.sqrt(math.log(2)) / (2 * math.pi * bt)
    steps = np.diff(levels, prepend=levels[0], append=levels[-1])
    reach = math.ceil(4 * sigma)
    for shift in range(-reach, reach + 1):
        edge = np.clip(np.rint(time_bits).astype(int) + shift, 0, len(bits))
        z = np.abs(time_bits - edge) / sigma
        total += steps[edge] * sigma * (np.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * ndtr(-z))
    return total


def modulate(
    frame: bytes,
    sample_rate_hz: float,
    bit_rate: float,
    deviation_hz: float,
    bt: float | None = None,
) -> Samples:
    """Return the bytes as samples of unit power. The higher tone is a one."""
    bits = bits_of(frame)
    time_bits = np.arange(round(len(bits) * sample_rate_hz / bit_rate)) * bit_rate / sample_rate_hz
    turns = deviation_hz / bit_rate * excursion(bits, time_bits, bt)
    phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    samples = np.empty(len(phase), np.complex64)
    samples.real, samples.imag = np.cos(phase), np.sin(phase)
    return samples
