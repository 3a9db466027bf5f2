"""A transmitter's first start, made while it is being opened and with no signal."""

import time

import numpy as np

from hw.soapy import port
from hw.soapy.gain import Gain

_SHORTEST_TRIAL_S = 0.3
_TRIAL_BUFFERS = 8
_RATE_TOLERANCE = 0.25
"""A driver takes samples a buffer at a time, so the count of a trial is good to one in eight."""


def start_once(radio: port.Port, gain: Gain, rate_hz: float, gain_db: float | None) -> None:
    """Start and stop the stream, at `gain_db` if it is given.

    Some radios calibrate themselves at their first start, which takes too long for a command and
    fails at a low gain.
    """
    try:
        if gain_db is not None:
            gain.raise_to(gain_db)
        radio.activate()
    finally:
        if not gain.quiet:
            gain.lower()
    if not radio.rate_is_listed:
        _check_rate(radio, rate_hz)
    radio.deactivate()


def _check_rate(radio: port.Port, rate_hz: float) -> None:
    """Count the zeros that the radio takes: some drivers read back a rate that they do not use."""
    trial_s = max(_SHORTEST_TRIAL_S, _TRIAL_BUFFERS * radio.buffer_samples / rate_hz)
    started_s = time.monotonic()
    # The first zeros only fill the queues.
    queued = _write_zeros(radio, _SHORTEST_TRIAL_S)
    counted_from_s = time.monotonic()
    counted = _write_zeros(radio, trial_s)
    measured_hz = counted / (time.monotonic() - counted_from_s)
    if abs(measured_hz / rate_hz - 1) > _RATE_TOLERANCE:
        raise radio.rate_refusal(f"takes about {measured_hz:.2g} samples a second at that setting")
    time.sleep(max(started_s + (queued + counted) / rate_hz - time.monotonic(), 0))


def _write_zeros(radio: port.Port, seconds: float) -> int:
    zeros = np.zeros(max(radio.buffer_samples, 1 << 16), np.complex64)
    count, end_s = 0, time.monotonic() + seconds
    while time.monotonic() < end_s:
        if (taken := radio.write(zeros)) < 0 and taken not in (port.TIMEOUT, port.UNDERFLOW):
            raise radio.failure("writing", taken)
        count += max(taken, 0)
    return count
