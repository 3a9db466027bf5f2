"""Finding frames by their long training field, and measuring the channel from it.

The short training field is not needed, so a frame is found even when a gain change, a stronger frame
or the start of a recording has taken it.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.links.wifi import standard
from cbs.links.wifi.fft import fft
from cbs.links.wifi.lanes import (
    Lanes,
    conj,
    load,
    maximum,
    power,
    routine,
    shuffler,
    store,
    to_complex128,
    total,
)

STEP = 16
"""Samples between the places where the search looks."""
_LEAST_REPETITION = 0.3**2
"""At -2 dB, where nothing decodes any more, the correlation is 0.39; of noise, 0.1."""
_PEAK_STEPS = 3
_STRETCH_STEPS = 512
"""Few enough that most of a long frame, which the search skips, is never measured."""
_LEAST_ROUGH_MATCH = 0.36
_LEAST_MATCH = 0.5
"""Of anything but a training symbol, the match passes this about once in 100,000 tries."""
_FIRST_SYMBOL = standard.LONG_TRAINING_START + 32
_EARLY = 8
"""How far before the training symbols their windows start, until the echoes are known."""
_LEAST_NOISE = 1e-3
"""No receiver is better than this share of the signal, whatever two symbols may suggest."""

_RAMP = np.arange(64, dtype=np.float32)
_NEIGHBOURS = standard.LONG_TRAINING * np.roll(standard.LONG_TRAINING, -1)
_SHIFTS = 2
"""Whole subcarriers of carrier offset that are tried each way: with the fraction, 781 kHz."""
_SHIFTED_NEIGHBOURS = np.array([np.roll(_NEIGHBOURS, k) for k in range(-_SHIFTS, _SHIFTS + 1)])
_TAPER = (standard.LONG_TRAINING * np.cos(np.pi * standard.SUBCARRIERS / 60)).astype(np.float32)
_next_lane = shuffler((i + 1) % 64 for i in range(64))
_previous_lane = shuffler((i - 1) % 64 for i in range(64))
_join_8, _join_16, _join_32 = (shuffler(range(count)) for count in (16, 32, 64))


def _spill(guard: int) -> NDArray[np.float32]:
    """Return the harm of a path at each delay from the window's start, twice over for rotation."""
    # The guard interval's first sample is blended with the symbol before.
    centre = (guard - 1) / 2
    off_centre = np.abs((np.arange(128) - centre + 32) % 64 - 32)
    return np.asarray(np.maximum(off_centre - centre, 0) + 0.02 * off_centre, np.float32)


_SPILL = np.array([_spill(16), _spill(8)])


class Lock(NamedTuple):
    """What a frame's long training field tells about it."""

    start: int
    """The frame's first sample, by its strongest path."""
    offset: float
    """The carrier offset, in radians a sample."""
    dc: complex
    gain: float
    """Brings the samples to about unit power."""
    noise: float
    """In one bin, after `gain`."""
    snr: float
    early: int
    """How far before the end of a long guard interval the window should start."""
    early_short: int


@routine
def measure_repetition(
    samples: Samples, around: int, sums: NDArray[np.float64], repetition: NDArray[np.float64]
) -> int:
    """At each step, find the squared correlation of 96 samples with those 64 later.

    It peaks where a training field starts. This measures a stretch, so that `is_peak` can be asked
    from the step `around` up to the one returned. `sums` is scratch space. Double precision copes
    with any scale, and with a DC far above the noise.
    """
    begin = around - _PEAK_STEPS
    steps = min(begin + _STRETCH_STEPS, len(samples) // STEP)
    for step in range(begin, steps):
        here = to_complex128(load(samples, STEP * step, 16))
        level = total(here)
        sums[0, step], sums[1, step], sums[2, step] = level.real, level.imag, total(power(here))
        if step >= 4:
            product = total(here * conj(to_complex128(load(samples, STEP * step - 64, 16))))
            sums[3, step], sums[4, step] = product.real, product.imag
    row = sums.shape[1]
    for step in range(begin, steps - 9, 8):
        first = _six(sums, step) + 1j * _six(sums, row + step)
        second = _six(sums, step + 4) + 1j * _six(sums, row + step + 4)
        energy = _six(sums, 2 * row + step) + _six(sums, 2 * row + step + 4)
        product = _six(sums, 3 * row + step + 4) + 1j * _six(sums, 4 * row + step + 4)
        # The means are taken out. What is left of a pure DC is rounding error, hence the floor.
        variance = maximum(energy - (power(first) + power(second)) * (1 / 96), 1e-9 * energy)
        covariance = product - second * conj(first) * (1 / 96)
        store(repetition, step, 4.0 * power(covariance) / (variance * variance + 1e-300))
    return steps - 9 - _PEAK_STEPS


@routine
def _six(sums: NDArray[np.float64], at: int) -> Lanes:
    window = load(sums, at, 8)
    for step in range(1, 6):
        window = window + load(sums, at + step, 8)
    return window


@routine
def is_peak(repetition: NDArray[np.float64], step: int) -> bool:
    value = repetition[step]
    if not value > _LEAST_REPETITION:
        return False
    for away in range(1, _PEAK_STEPS + 1):
        if repetition[step - away] >= value or repetition[step + away] > value:
            return False
    return True


@routine
def derotation(offset: float) -> Lanes:
    """Return exp(-j offset n) for n from 0 to 63."""
    angle = load(_RAMP, 0, 8) * offset
    square = angle * angle
    # The series suffice, as the angles stay below 1.8.
    cos = 1.0 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720 - square * (1 / 40320))))
    sin = angle * (1.0 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040))))
    turn = cmath.rect(1.0, -8 * offset)
    eight = cos - 1j * sin
    sixteen = _join_8(eight, eight * turn)
    half = _join_16(sixteen, sixteen * (turn * turn))
    return _join_32(half, half * (turn * turn * turn * turn))


@routine
def _match(samples: Samples, at: int) -> tuple[float, int, float, float]:
    """Compare 128 samples with two training symbols at any cyclic delay, through any channel.

    Returns the match from 0 to 1, where the nearest symbol starts, the carrier offset and a gain.
    """
    energy = 0.0
    for part in range(0, 128, 16):
        energy += total(power(to_complex128(load(samples, at + part, 16))))
    gain = min(math.sqrt(128 / energy), 1e38)
    first, second = load(samples, at, 64) * gain, load(samples, at + 64, 64) * gain
    first, second = first - total(first) * (1 / 64), second - total(second) * (1 / 64)
    turn = cmath.phase(total(second * conj(first)))
    spectrum = fft((first + second * cmath.rect(1.0, -turn)) * derotation(turn / 64))
    # Strong bins are cut back, so that a narrow interferer does not decide the match.
    mean = total(power(spectrum)) * (1 / 64)
    spectrum = spectrum * (mean / (power(spectrum) * 0.5 + mean))
    # Neighbouring subcarriers see nearly the same channel, but for a phase that tells the delay.
    products = _next_lane(spectrum, spectrum) * conj(spectrum)
    best, best_shift = 0j, 0
    for shift in range(-_SHIFTS, _SHIFTS + 1):
        found = complex(total(products * load(_SHIFTED_NEIGHBOURS, 64 * (shift + _SHIFTS), 64)))
        if found.real**2 + found.imag**2 > best.real**2 + best.imag**2:
            best, best_shift = found, shift
    delay = round(-cmath.phase(best) * 32 / math.pi)
    match = abs(best) / total(power(spectrum))
    return match, at + delay, (turn + 2 * math.pi * best_shift) / 64, gain


@routine
def locate(samples: Samples, peak: int) -> tuple[int, float, float]:
    """Return the first training symbol's start, or -1; the carrier offset; and a gain."""
    match, symbol, offset, gain = _match(samples, peak + 16)
    if not match > _LEAST_ROUGH_MATCH:
        return -1, offset, gain
    # Symbols repeat, so the peak must tell which is the first. Where it is unsure, try both.
    best_match, best = _LEAST_MATCH, (-1, offset, gain)
    for candidate in range(symbol, symbol + 65, 64):
        if abs(candidate - (peak + 32)) <= 48:
            match, found, offset, gain = _match(samples, candidate - _EARLY)
            if match > best_match and abs(found - candidate) <= _EARLY:
                best_match, best = match, (found, offset, gain)
    return best


@routine
def lock_on(
    samples: Samples, symbol: int, offset: float, gain: float, profile: NDArray[np.float32]
) -> Lock:
    """Measure the frame whose first training symbol starts near `symbol`. `profile` is scratch."""
    at = symbol - _EARLY
    first, second = load(samples, at, 64) * gain, load(samples, at + 64, 64) * gain
    turn, unwind = cmath.rect(1.0, -64 * offset), derotation(offset)
    # A DC does not turn with the carrier, which shows it best. Where the carrier turns whole
    # cycles, the gaps in the two training fields' spectra must do. They count for little, because
    # the transmitter's own leak lies in one, and the other may have been cut.
    lag, middle = 1 - turn, total(unwind) * (1 + turn) / 64
    seen = lag.conjugate() * total(first - second * turn)
    seen += 0.02 * middle.conjugate() * total((first + second * turn) * unwind)
    seen += 0.005 * total(load(samples, at - 96, 64) * gain)
    dc = seen * (1 / (64 * (abs(lag) ** 2 + 0.02 * abs(middle) ** 2 + 0.005)))
    first, second = fft((first - dc) * unwind), fft((second - dc) * unwind) * turn
    used = load(standard.LONG_TRAINING, 0, 64) * load(standard.LONG_TRAINING, 0, 64)
    noise = total(power(first - second) * used) / (2 * 52)
    signal = total(power(first + second) * used) / (4 * 52)
    snr = min(max((signal / (noise + 1e-30) - 0.5) * 52 / 64, 1e-2), 1e6)

    # The power of the paths, with no delay in lane 32.
    paths = power(fft(conj(first + second) * load(_TAPER, 0, 64)))
    store(profile, 0, paths)
    strongest = 0
    for delay in range(1, 3 * _EARLY):
        if profile[32 + delay] > profile[32 + strongest]:
            strongest = delay
    return Lock(
        at + strongest - _FIRST_SYMBOL,
        offset,
        dc * (1 / gain),
        gain,
        max(noise, _LEAST_NOISE * signal),
        snr,
        _best_window(paths, strongest, 16),
        _best_window(paths, strongest, 8),
    )


@routine
def _best_window(paths: Lanes, strongest: int, guard: int) -> int:
    """Return how early to start the window, so that the guard interval holds most of the paths."""
    least, best = math.inf, guard // 2
    for early in range(guard):
        harms = load(_SPILL, 128 * (guard == 8) + (32 + early - strongest) % 64, 64)
        harm = total(paths * harms)
        if harm < least:
            least, best = harm, early
    return best


@routine
def smooth(channel: Lanes, used: Lanes, noise: float) -> Lanes:
    """Average a channel estimate over neighbouring subcarriers, as far as its noise warrants."""
    slope = total(_next_lane(channel, channel) * conj(channel))
    slope *= 1 / (abs(slope) + 1e-30)
    mean, weight = channel, used
    for _ in range(2):
        mean = (
            mean + _next_lane(mean, mean) * slope.conjugate() + _previous_lane(mean, mean) * slope
        )
        weight = weight + _next_lane(weight, weight) + _previous_lane(weight, weight)
    ripple = channel - mean * (used / maximum(weight, 1.0))
    # Noise alone leaves 0.57 of its power as ripple. Any more is the channel's own, and is kept.
    return channel - ripple * min(1.0, 0.57 * noise * total(used) / (total(power(ripple)) + 1e-30))
