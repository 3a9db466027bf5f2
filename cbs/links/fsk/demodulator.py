"""The bits of one frame, demodulated in two ways as its samples arrive.

The sensitive way compares each bit with eight templates, since shaping makes its waveform depend
on both its neighbours, and the Viterbi algorithm picks the sequence with most energy. The other
slices a discriminator. It needs more signal, but reads transmitters that no template fits: a
carrier that drifts, or wide tones with heavy shaping. In both, a Kalman filter follows the clock.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cbs.compiled import kernel
from cbs.links.fsk.fit import energy, fit_discriminator, fit_templates, rotation, window_start
from cbs.links.fsk.framing import MAX_BODY_BYTES, MAX_PAYLOAD_BYTES, PREAMBLE_BITS
from cbs.links.fsk.plan import Bits, Plan, Reals, Signal

RUNNING, COMPLETE, REJECTED = range(3)
Progress = tuple[int, int]
"""A status, and the count of bits so far."""

_MAX_SYNC_ERRORS = 2
_DECISION_DELAY_BITS = 8

# A kernel's state is one array. The clock: the middle of the next bit, the relative excess of a
# bit's length, and their uncertainty, with time in bits.
_TIME, _STRETCH, _TIME_VARIANCE, _COVARIANCE, _STRETCH_VARIANCE = range(5)
# The bits from the pattern's start to the frame's end; 0 until the length field has been read.
_TOTAL_BITS = 5
# The length field's size, its whitening and its excess over the payload; and the framing's bytes.
_LENGTH_BITS, _LENGTH_WHITENING, _LENGTH_EXCESS, _OVERHEAD_BYTES = range(6, 10)
# For each of the four values of (last bit, next bit): the best sequence's energy and newest bits.
_METRICS, _PATHS = 10, 14

_MAX_STRETCH = 0.04
_DETECTOR_VARIANCE = 0.2**2
_JITTER_VARIANCE = 0.01**2
_WANDER_VARIANCE = 0.0001**2
_INITIAL = np.zeros(_PATHS + 4)
_INITIAL[_STRETCH_VARIANCE] = 0.01**2
# The search times the middle of the sync word, 16 bits on, so a slow clock means an earlier start.
_INITIAL[_TIME_VARIANCE] = 0.06**2 + 16**2 * _INITIAL[_STRETCH_VARIANCE]
_INITIAL[_COVARIANCE] = -16 * _INITIAL[_STRETCH_VARIANCE]


class Demodulator:
    """One reading of a possible frame, whose sync pattern starts at the time `start`."""

    def __init__(
        self, plan: Plan, start: float, carrier: float, read: Callable[..., Progress], *fit: Any
    ) -> None:
        self.start = start
        self.carrier = carrier
        self.status = RUNNING
        self._plan = plan
        self._read = read
        self._fit = fit
        self._state = np.array(_INITIAL)
        self._state[_TIME] = start + plan.bit / 2
        framing = plan.framing
        self._state[_LENGTH_BITS] = 8 * framing.length_bytes
        self._state[_LENGTH_WHITENING] = int.from_bytes(framing.whiten(bytes(framing.length_bytes)))
        self._state[_LENGTH_EXCESS] = framing.length_excess
        self._state[_OVERHEAD_BYTES] = framing.overhead_bytes
        self._bits = np.empty(len(plan.pattern) + 8 * MAX_BODY_BYTES, np.uint8)
        self._count = 0

    def advance(self, signal: Signal, origin: int) -> None:
        """Demodulate as far as the signal, whose first sample has the time `origin`, reaches."""
        plan = self._plan
        self.status, self._count = self._read(
            signal, origin, self._state, self._bits, self._count, plan.pattern, plan.bit, *self._fit
        )

    def body(self) -> bytes:
        """Return a complete frame's bytes after the sync word."""
        return np.packbits(self._bits[len(self._plan.pattern) : self._count]).tobytes()

    def frame_end(self) -> float:
        """Return the time at which a complete frame ends."""
        return float(self._state[_TIME]) + self._plan.bit / 2

    def frame_start(self) -> float:
        """Return the time 32 bits before a complete frame's sync word, by its sender's clock."""
        half = len(self._plan.pattern) / 2
        middle = self.start + half * self._plan.bit
        bit = (self.frame_end() - middle) / (self._count - half)
        return middle - (PREAMBLE_BITS + 8 * len(self._plan.framing.sync_word) - half) * bit


def demodulators(plan: Plan, signal: Signal, origin: int, start: float) -> list[Demodulator]:
    """Measure the transmitter of a sync pattern, and return the ways to read what follows."""
    known = (signal, origin, start, plan.pattern, plan.bit)
    level, swing = fit_discriminator(*known, plan.span, plan.lag)
    window = plan.turns.shape[2]
    templates = np.empty((8, window), np.complex128)
    carrier, amplitude = fit_templates(
        *known, plan.deviation, plan.tones, plan.turns, plan.lag, swing, templates
    )
    if not amplitude or not swing:
        return []
    return [
        Demodulator(plan, start, carrier, _by_templates, templates, amplitude * plan.timing_slope),
        Demodulator(plan, start, carrier, _by_slicing, window, plan.span, plan.lag, level, swing),
    ]


@kernel()
def _by_templates(
    signal: Signal,
    origin: int,
    state: Reals,
    bits: Bits,
    count: int,
    pattern: Bits,
    bit: float,
    templates: Signal,
    timing_scale: float,
) -> Progress:
    window = templates.shape[1]
    branches = np.empty(8)
    status = RUNNING
    while status == RUNNING:
        first = window_start(state[_TIME], window) - origin
        if first + window > len(signal):
            break
        # What follows the frame may be far stronger, so keep clear of its end.
        used = int(window / 2 + 0.3 * bit + 0.5) if count + 1 == state[_TOTAL_BITS] else window
        for triple in range(8):
            branches[triple] = energy(signal, first, templates, triple, used)
        path = _extend_paths(state, branches)
        count += 1
        for age in range(min(count, _DECISION_DELAY_BITS)):
            bits[count - 1 - age] = path >> (age + 1) & 1
        late_bits = math.nan
        if count > 1 and bits[count - 1] != bits[count - 2]:
            # Around an edge that comes late, the old tone is the stronger.
            edge = window_start(state[_TIME] - bit / 2, window) - origin
            old = energy(signal, edge, templates, 7 * bits[count - 2], window)
            new = energy(signal, edge, templates, 7 * bits[count - 1], window)
            late_bits = (math.sqrt(old) - math.sqrt(new)) / timing_scale
        status = _finish_bit(state, bits, count, pattern, bit, late_bits)
    return status, count


@kernel()
def _by_slicing(
    signal: Signal,
    origin: int,
    state: Reals,
    bits: Bits,
    count: int,
    pattern: Bits,
    bit: float,
    window: int,
    span: int,
    lag: int,
    level: complex,
    swing: complex,
) -> Progress:
    status, scale = RUNNING, 1 / swing
    # It waits for the templates' window, so that readings finish in the order of their ends.
    while status == RUNNING and window_start(state[_TIME], window) - origin + window <= len(signal):
        first = window_start(state[_TIME], span) - origin
        bits[count] = ((rotation(signal, first, span, lag) - level) * scale).real > 0
        count += 1
        late_bits = math.nan
        if count > 1 and bits[count - 1] != bits[count - 2]:
            edge = window_start(state[_TIME] - bit / 2, span) - origin
            value = ((rotation(signal, edge, span, lag) - level) * scale).real
            late_bits = value / 2 if bits[count - 2] else -value / 2
        status = _finish_bit(state, bits, count, pattern, bit, late_bits)
    return status, count


@kernel()
def _extend_paths(state: Reals, branches: Reals) -> int:
    """Take one step of the Viterbi algorithm, and return the best path."""
    metrics = (state[_METRICS], state[_METRICS + 1], state[_METRICS + 2], state[_METRICS + 3])
    paths = (state[_PATHS], state[_PATHS + 1], state[_PATHS + 2], state[_PATHS + 3])
    best = 0
    for pair in range(4):
        after_zero = metrics[pair >> 1] + branches[pair]
        after_one = metrics[2 + (pair >> 1)] + branches[4 + pair]
        path = int(paths[2 * (after_one > after_zero) + (pair >> 1)])
        state[_METRICS + pair] = max(after_zero, after_one)
        state[_PATHS + pair] = (path << 1 | pair & 1) & 0xFFFF
        if state[_METRICS + pair] > state[_METRICS + best]:
            best = pair
    return int(state[_PATHS + best])


@kernel()
def _finish_bit(
    state: Reals, bits: Bits, count: int, pattern: Bits, bit: float, late_bits: float
) -> int:
    """Return the status, and move the clock on. `late_bits` is NaN where there was no edge."""
    length_bits = int(state[_LENGTH_BITS])
    if count == len(pattern) + length_bits + _DECISION_DELAY_BITS:
        errors = length = 0
        for k in range(len(pattern)):
            errors += bits[k] != pattern[k]
        for k in range(length_bits):
            length = 2 * length + bits[len(pattern) + k]
        payload_bytes = (length ^ int(state[_LENGTH_WHITENING])) - state[_LENGTH_EXCESS]
        if errors > _MAX_SYNC_ERRORS or not 0 <= payload_bytes <= MAX_PAYLOAD_BYTES:
            return REJECTED
        state[_TOTAL_BITS] = len(pattern) + 8 * (payload_bytes + state[_OVERHEAD_BYTES])
    if count == state[_TOTAL_BITS]:
        return COMPLETE
    if not math.isnan(late_bits):
        late_bits = min(max(late_bits, -0.5), 0.5)
        spread = state[_TIME_VARIANCE] + _DETECTOR_VARIANCE
        time_gain, stretch_gain = state[_TIME_VARIANCE] / spread, state[_COVARIANCE] / spread
        state[_TIME] += time_gain * late_bits * bit
        stretch = state[_STRETCH] + stretch_gain * late_bits
        state[_STRETCH] = min(max(stretch, -_MAX_STRETCH), _MAX_STRETCH)
        state[_STRETCH_VARIANCE] -= stretch_gain * state[_COVARIANCE]
        state[_COVARIANCE] *= 1 - time_gain
        state[_TIME_VARIANCE] *= 1 - time_gain
    state[_TIME] += bit * (1 + state[_STRETCH])
    state[_TIME_VARIANCE] += 2 * state[_COVARIANCE] + state[_STRETCH_VARIANCE] + _JITTER_VARIANCE
    state[_COVARIANCE] += state[_STRETCH_VARIANCE]
    state[_STRETCH_VARIANCE] += _WANDER_VARIANCE
    return RUNNING
