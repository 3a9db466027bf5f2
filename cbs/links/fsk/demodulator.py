"""The bits of one frame, demodulated as its samples arrive.

Shaping makes a bit's waveform depend on both its neighbours. So each bit is compared with eight
templates, without regard to phase, and the Viterbi algorithm picks the sequence with most energy.
A Kalman filter follows the bit clock.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbs.compiled import kernel
from cbs.links.fsk.fit import energy, fit_transmitter, window_start
from cbs.links.fsk.framing import MAX_PAYLOAD_BYTES, OVERHEAD_BYTES, PREAMBLE_BITS, WHITENING
from cbs.links.fsk.plan import Bits, Plan, Signal

RUNNING, COMPLETE, REJECTED = range(3)
_MAX_SYNC_ERRORS = 2
_DECISION_DELAY_BITS = 8
_LENGTH_WHITENING = WHITENING[0]
_MAX_CLOCK_ERROR = 0.04

_STATE = np.dtype(
    [
        ("done_bits", np.int64),
        ("total_bits", np.int64),
        # The middle of the next bit, and the relative excess of a bit's length.
        ("time", np.float64),
        ("stretch", np.float64),
        # Their uncertainty, with time in bits.
        ("time_variance", np.float64),
        ("covariance", np.float64),
        ("stretch_variance", np.float64),
        # For each value of (last bit, next bit): the best sequence's energy, and its newest bits.
        ("metrics", np.float64, 4),
        ("paths", np.int64, 4),
    ],
    align=True,
)
_INITIAL = np.zeros(1, _STATE)
_INITIAL["total_bits"] = np.iinfo(np.int64).max
# The search times the middle of the sync word, so a slow clock means an earlier start.
_INITIAL["time_variance"] = 0.06**2 + (16 * 0.01) ** 2
_INITIAL["covariance"] = -16 * 0.01**2
_INITIAL["stretch_variance"] = 0.01**2
_TIMING_VARIANCE = 0.2**2
_JITTER_VARIANCE = 0.01**2
_WANDER_VARIANCE = 0.0001**2


class Demodulator:
    """One possible frame, whose sync pattern starts at the time `start`."""

    def __init__(self, plan: Plan, signal: Signal, origin: int, start: float) -> None:
        self._plan = plan
        self._start = start
        self._templates = np.empty(plan.phases.shape[1:], np.complex128)
        self.carrier, self.deviation, self.amplitude = fit_transmitter(
            signal,
            origin,
            start,
            plan.pattern,
            plan.bit,
            plan.deviation,
            plan.tones,
            plan.phases,
            self._templates,
        )
        self.status = RUNNING if self.amplitude > 0 else REJECTED
        self._state = _INITIAL.copy()
        self._time = start + plan.bit / 2
        self._done_bits = 0
        self._bits = np.empty(
            len(plan.pattern) + 8 * (MAX_PAYLOAD_BYTES + OVERHEAD_BYTES), np.uint8
        )

    def advance(self, signal: Signal, origin: int) -> None:
        """Demodulate as far as the signal, whose first sample has the time `origin`, reaches."""
        if self.status == RUNNING:
            plan = self._plan
            self.status, self._done_bits, self._time = _demodulate(
                signal,
                origin,
                self._time,
                self._state,
                self._templates,
                plan.pattern,
                plan.bit,
                self.amplitude * plan.timing_slope,
                self._bits,
            )

    def body(self) -> bytes:
        """Return a complete frame's bytes after the sync word."""
        return np.packbits(self._bits[len(self._plan.pattern) : self._done_bits]).tobytes()

    def span(self) -> tuple[float, float]:
        """Return the times of a complete frame's start and end."""
        plan = self._plan
        half = len(plan.pattern) / 2
        middle, end = self._start + half * plan.bit, self._time + plan.bit / 2
        bit = (end - middle) / (self._done_bits - half)
        return middle - (PREAMBLE_BITS + plan.sync_bits - half) * bit, end


@kernel()
def _demodulate(
    signal: Signal,
    origin: int,
    time: float,
    states: NDArray[Any],
    templates: Signal,
    pattern: Bits,
    bit: float,
    timing_scale: float,
    bits: Bits,
) -> tuple[int, int, float]:
    """Return the status, the count of bits, and the middle of the next bit or of the last."""
    state, count = states[0], templates.shape[1]
    state["time"] = time
    branches = np.empty(8)
    while True:
        first = window_start(state["time"], count) - origin
        if first + count > len(signal):
            return RUNNING, state["done_bits"], state["time"]
        last = state["done_bits"] + 1 == state["total_bits"]
        # What follows the frame may be far stronger, so keep clear of its end.
        used = round(count / 2 + 0.3 * bit) if last else count
        for triple in range(8):
            branches[triple] = energy(signal, first, templates, triple, used)
        path = _extend_paths(state["metrics"], state["paths"], branches)
        state["done_bits"] += 1
        done = state["done_bits"]
        for age in range(min(done, _DECISION_DELAY_BITS)):
            bits[done - 1 - age] = path >> (age + 1) & 1
        if last:
            return COMPLETE, done, state["time"]
        if done == len(pattern) + 8 + _DECISION_DELAY_BITS:
            state["total_bits"] = _read_header(bits, pattern)
            if not state["total_bits"]:
                return REJECTED, done, state["time"]
        if done > 1 and bits[done - 1] != bits[done - 2]:
            # Around an edge that comes late, the old tone is the stronger.
            edge = window_start(state["time"] - bit / 2, count) - origin
            old = math.sqrt(energy(signal, edge, templates, 7 * bits[done - 2], count))
            new = math.sqrt(energy(signal, edge, templates, 7 * bits[done - 1], count))
            _correct_clock(state, min(max((old - new) / timing_scale, -0.5), 0.5), bit)
        _tick(state, bit)


@kernel()
def _extend_paths(metrics: Any, paths: Any, branches: Any) -> int:
    """Take one step of the Viterbi algorithm, and return the best path."""
    before = (metrics[0], metrics[1], metrics[2], metrics[3])
    history = (paths[0], paths[1], paths[2], paths[3])
    best = 0
    for pair in range(4):
        after_zero = before[pair >> 1] + branches[pair]
        after_one = before[2 + (pair >> 1)] + branches[4 + pair]
        metrics[pair] = max(after_zero, after_one)
        paths[pair] = (history[2 * (after_one > after_zero) + (pair >> 1)] << 1 | pair & 1) & 0xFFFF
        if metrics[pair] > metrics[best]:
            best = pair
    return int(paths[best])


@kernel()
def _read_header(bits: Bits, pattern: Bits) -> int:
    """Return the count of bits from the pattern's start to the frame's end; 0 for a false sync."""
    errors = length = 0
    for k in range(len(pattern)):
        errors += bits[k] != pattern[k]
    for k in range(8):
        length = 2 * length + bits[len(pattern) + k]
    if errors > _MAX_SYNC_ERRORS:
        return 0
    return len(pattern) + 8 * ((length ^ _LENGTH_WHITENING) + OVERHEAD_BYTES)


@kernel()
def _correct_clock(state: Any, late_bits: float, bit: float) -> None:
    spread = state["time_variance"] + _TIMING_VARIANCE
    time_gain, stretch_gain = state["time_variance"] / spread, state["covariance"] / spread
    state["time"] += time_gain * late_bits * bit
    stretch = state["stretch"] + stretch_gain * late_bits
    state["stretch"] = min(max(stretch, -_MAX_CLOCK_ERROR), _MAX_CLOCK_ERROR)
    state["stretch_variance"] -= stretch_gain * state["covariance"]
    state["covariance"] *= 1 - time_gain
    state["time_variance"] *= 1 - time_gain


@kernel()
def _tick(state: Any, bit: float) -> None:
    state["time"] += bit * (1 + state["stretch"])
    state["time_variance"] += 2 * state["covariance"] + state["stretch_variance"] + _JITTER_VARIANCE
    state["covariance"] += state["stretch_variance"]
    state["stretch_variance"] += _WANDER_VARIANCE
