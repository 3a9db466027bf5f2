"""A transmitter's carrier, deviation and shaping, measured on the known bits of its sync word."""

import math

import numpy as np

from cbs.compiled import kernel
from cbs.links.fsk.plan import Bits, Reals, Signal

# A table is many times faster than a sine, and is right to a degree.
_CIRCLE = np.exp(-2j * np.pi * np.arange(512) / 512)


@kernel(fastmath=True)
def energy(signal: Signal, first: int, templates: Signal, row: int, count: int) -> float:
    """Return the energy that `count` samples from `first` have along one conjugate template."""
    total = 0j
    for n in range(count):
        total += signal[np.uint64(first + n)] * templates[np.uint64(row), n]
    return total.real**2 + total.imag**2


@kernel(fastmath=True)
def rotation(signal: Signal, first: int, count: int, lag: int) -> complex:
    """Return the discriminator's output over `count` samples: its angle is the turn in `lag`."""
    total = 0j
    for n in range(first, first + count - lag):
        total += signal[np.uint64(n + lag)] * signal[np.uint64(n)].conjugate()
    return total


@kernel()
def window_start(middle: float, count: int) -> int:
    """Return the first of the `count` samples around a time."""
    return math.floor(middle - count / 2 + 1)


@kernel()
def fit_discriminator(
    signal: Signal, origin: int, start: float, pattern: Bits, bit: float, span: int, lag: int
) -> tuple[complex, complex]:
    """Return the discriminator's output halfway between the tones, and from there to a one."""
    at_one = at_zero = 0j
    ones = 0
    for k in range(len(pattern)):
        output = rotation(signal, window_start(start + (k + 0.5) * bit, span) - origin, span, lag)
        if pattern[k]:
            at_one += output
            ones += 1
        else:
            at_zero += output
    at_one, at_zero = at_one / ones, at_zero / (len(pattern) - ones)
    return (at_one + at_zero) / 2, (at_one - at_zero) / 2


@kernel()
def fit_templates(
    signal: Signal,
    origin: int,
    start: float,
    pattern: Bits,
    bit: float,
    nominal: float,
    tones: Reals,
    turns: Reals,
    lag: int,
    swing: complex,
    templates: Signal,
) -> tuple[float, float]:
    """Fill `templates` with this transmitter's eight conjugate waveforms, one for each three bits.

    Returns the carrier, and the amplitude that a bit has along its template: zero if no pair of
    tones fits the pattern. `swing` is the second result of `fit_discriminator`.
    """
    low, high = _find_tones(signal, origin, start, pattern, bit, tones)
    measured = (high - low) % 1.0 / 2
    if not 0.3 * nominal < measured < 1.6 * nominal + 0.6 / bit:
        return 0.0, 0.0
    # Shaping smears the tones' peaks, and tones that overlap push them apart. So also try the
    # nominal deviation, around the discriminator's carrier, which is known only modulo 1/lag.
    by_peaks = low + measured
    angle = math.atan2(-swing.real, swing.imag) / (2 * math.pi)
    by_swing = (angle + math.floor(by_peaks * lag - angle + 0.5)) / lag
    best, shape, carrier, deviation = 0.0, 0, by_peaks, nominal
    for trial_shape in range(len(turns)):
        for centre, width in ((by_peaks, measured), (by_peaks, nominal), (by_swing, nominal)):
            _make_templates(turns[trial_shape], centre, width, templates)
            match = _match(signal, origin, start, pattern, bit, templates)
            if match > best:
                best, shape, carrier, deviation = match, trial_shape, centre, width
    for step in (0.2 / bit, 0.1 / bit, 0.04 / bit):
        for along_carrier, along_deviation in ((step, 0.0), (0.0, step)):
            for sign in (1.0, -1.0):
                moved, widened = carrier + sign * along_carrier, deviation + sign * along_deviation
                _make_templates(turns[shape], moved, widened, templates)
                match = _match(signal, origin, start, pattern, bit, templates)
                if match > best and widened > 0.5 * nominal:
                    best, carrier, deviation = match, moved, widened
                    break
    _make_templates(turns[shape], carrier, deviation, templates)
    return (carrier + 0.5) % 1.0 - 0.5, math.sqrt(best)


@kernel()
def _find_tones(
    signal: Signal, origin: int, start: float, pattern: Bits, bit: float, tones: Reals
) -> tuple[float, float]:
    """Return the frequencies at which the zeros most exceed the ones, and the reverse."""
    _, count, bins = tones.shape
    ones = 0
    for value in pattern:
        ones += value
    excess, real, imag = np.zeros(bins), np.zeros(bins), np.zeros(bins)
    for k in range(len(pattern)):
        first = window_start(start + (k + 0.5) * bit, count) - origin
        weight = 1 / ones if pattern[k] else -1 / (len(pattern) - ones)
        for n in range(count):
            x, y = signal[first + n].real, signal[first + n].imag
            for tone in range(bins):
                real[tone] += x * tones[0, n, tone] + y * tones[1, n, tone]
                imag[tone] += y * tones[0, n, tone] - x * tones[1, n, tone]
        for tone in range(bins):
            excess[tone] += weight * (real[tone] ** 2 + imag[tone] ** 2)
            real[tone] = imag[tone] = 0.0
    return _peak(excess, -1.0) / bins, _peak(excess, 1.0) / bins


@kernel()
def _peak(values: Reals, sign: float) -> float:
    at = 0
    for k in range(len(values)):
        if sign * values[k] > sign * values[at]:
            at = k
    before, after = values[at] - values[at - 1], values[at] - values[(at + 1) % len(values)]
    return float(at + (0.5 * (before - after) / (before + after) if before + after else 0.0))


@kernel()
def _make_templates(turns: Reals, carrier: float, deviation: float, templates: Signal) -> None:
    for triple in range(8):
        for n in range(turns.shape[1]):
            step = math.floor((carrier * n + deviation * turns[triple, n]) * len(_CIRCLE))
            templates[triple, n] = _CIRCLE[step & (len(_CIRCLE) - 1)]


@kernel()
def _match(
    signal: Signal, origin: int, start: float, pattern: Bits, bit: float, templates: Signal
) -> float:
    """Return the mean energy of the pattern's inner bits, each along its own template."""
    count, total = templates.shape[1], 0.0
    for k in range(1, len(pattern) - 1):
        first = window_start(start + (k + 0.5) * bit, count) - origin
        triple = 4 * pattern[k - 1] + 2 * pattern[k] + pattern[k + 1]
        total += energy(signal, first, templates, triple, count)
    return total / (len(pattern) - 2)
