"""Feeding a SoapySDR transmitter: pacing, changes of power, and silence. All on one thread.

A power is a gain, which acts at once, times the scale of the samples, which acts only when the
samples before it have left. So a gain is lowered before a change of scale, and raised after it.
"""

import math
import time
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from hw.soapy import port
from hw.soapy.gain import Gain
from hw.soapy.power_table import Level

_STALL_S = 0.5
_FEWEST_BUFFERS = 2.5
"""A driver sends only full buffers, so the lead must cover the one on the air and the next."""
_HIDDEN_BUFFERS = 6
"""libhackrf, the deepest that we know, keeps four buffers in flight behind its driver's queue.
An underflow holds back the buffer that was being filled for up to one more, and one is spare."""

# The radio's clock drifts against ours, and the queue with it. Letting the queue run dry puts that
# right: during a change of power if one comes in time, and otherwise at the cost of a break.
_DRIFT = 50e-6
_DRAIN_ON_CHANGE_AFTER_S = 60.0
_DRAIN_AFTER_S = 600.0


class Sender:
    """Keeps `lead_s` of samples queued in the driver, and none that would outlast their power."""

    def __init__(
        self,
        radio: port.Port,
        gain: Gain,
        waveform: NDArray[np.complex64],
        sample_rate_hz: float,
        buffer_s: float,
        hidden_s: float | None,
    ) -> None:
        self.port, self.gain, self._waveform, self._rate_hz = radio, gain, waveform, sample_rate_hz
        one_buffer_s = radio.buffer_samples / sample_rate_hz
        self.lead_s = max(buffer_s, _FEWEST_BUFFERS * one_buffer_s)
        if hidden_s is None:
            hidden_s = _HIDDEN_BUFFERS * one_buffer_s + _DRIFT * _DRAIN_ON_CHANGE_AFTER_S
        self.hidden_s = hidden_s
        """The most by which the air lags behind our own account of the queue."""
        self.stops_when_starved = radio.stops_when_starved()
        self.level: Level | None = None
        self.settled = True
        """`level` is what is on the air."""
        self.interruptions = 0
        self._streaming = False
        self._position = 0
        self._last_sample_s = 0.0
        """When the samples must end, for none to be on the air after the power's validity."""
        self._queued_until_s = 0.0
        self._flush_samples = 0
        """The samples still to write before the driver sends its last buffer of the old scale."""
        self._changed_s = 0.0
        """The place in the queue of the last change of scale."""
        self._break_s = -math.inf
        self._drained_s = 0.0
        self._accepted_s = 0.0

    @property
    def change_s(self) -> float:
        """The longest that a change of power takes."""
        return self.lead_s + self.hidden_s

    def command(self, level: Level | None, valid_until_s: float) -> None:
        """Begin a change, which `step` completes. Meanwhile the power is never above both ends."""
        now_s = time.monotonic()
        self._end_if_lapsed(now_s)
        self._last_sample_s = valid_until_s - self.hidden_s
        if level is None or now_s >= self._last_sample_s:
            self._end_signal()
            return
        old, self.level, self.settled = self.level, level, False
        if old is not None and level.point.power_dbm < old.point.power_dbm:
            self.gain.set(level.point)
        if not self._streaming:
            self._streaming = True
            self.port.activate()
            self._drain(time.monotonic())
        if old is None or level.attenuation_db != old.attenuation_db:
            if now_s - self._drained_s > _DRAIN_ON_CHANGE_AFTER_S:
                self._drain(self._queued_until_s + _DRIFT * (now_s - self._drained_s))
            self._changed_s, self._flush_samples = self._queued_until_s, self.port.buffer_samples
        # The change is not over until an earlier break in the samples has reached the air too.
        self._changed_s = max(self._changed_s, self._break_s)

    def step(self) -> float:
        """Do what is due, and return when to be called again."""
        now_s = time.monotonic()
        self._end_if_lapsed(now_s)
        if self.level is None:
            if self._streaming and now_s < (out_s := self._changed_s + self.hidden_s):
                return out_s
            self._stop_stream()
            return math.inf
        if now_s < self._drained_s:
            return min(self._drained_s, self._last_sample_s)
        if self.port.lost_samples() or now_s > self._queued_until_s:
            self._note_break(now_s)
        self._queued_until_s = max(self._queued_until_s, now_s)
        next_s = min(now_s + self.lead_s / 4, self._last_sample_s)
        self._fill(self.level, min(now_s + self.lead_s, self._last_sample_s), next_s)
        if self.settled:
            if now_s - self._drained_s > _DRAIN_AFTER_S:
                self._drain(self._queued_until_s + _DRIFT * _DRAIN_AFTER_S)
                self._note_break(self._drained_s)
        elif not self._flush_samples:
            on_air_s = self._changed_s + self.hidden_s
            if not on_air_s <= time.monotonic() < self._last_sample_s:
                return min(next_s, on_air_s)
            self.gain.set(self.level.point)
            self.settled = True
        return next_s

    def silence(self) -> None:
        """Set the least gain and stop the stream now. Each is tried though the other fails."""
        try:
            self._end_signal()
            if not self.gain.quiet:
                self.gain.lower()
        finally:
            self._stop_stream()

    def _note_break(self, time_s: float) -> None:
        # A break while the old scale is still queued is part of a change of power. The station
        # learns nothing during a change, so that break need not be counted.
        if not self._flush_samples:
            self.interruptions += 1
            self._break_s = time_s

    def _drain(self, until_s: float) -> None:
        self._drained_s = self._queued_until_s = self._accepted_s = until_s

    def _fill(self, level: Level, until_s: float, return_by_s: float) -> None:
        scale = np.float32(10 ** (-level.attenuation_db / 20))
        while (count := int((until_s - self._queued_until_s) * self._rate_hz)) > 0:
            chunk = self._waveform[self._position : self._position + count] * scale
            taken, now_s = self.port.write(chunk), time.monotonic()
            if taken > 0:
                self._on_written(taken, now_s)
            elif taken not in (0, port.TIMEOUT, port.UNDERFLOW):
                raise self.port.failure("writing", taken)
            elif now_s - self._accepted_s > _STALL_S:
                raise self.port.failure("writing", port.TIMEOUT)
            elif taken == port.UNDERFLOW:
                self._note_break(now_s)
            if taken <= 0 or now_s >= return_by_s:
                return

    def _on_written(self, count: int, now_s: float) -> None:
        self._position = (self._position + count) % len(self._waveform)
        self._queued_until_s += count / self._rate_hz
        self._accepted_s = now_s
        if self._flush_samples:
            self._flush_samples = max(self._flush_samples - count, 0)
            # The driver sends only full buffers, so the old samples cannot have left before now.
            self._changed_s = max(self._changed_s, now_s)
            self.port.lost_samples()  # Discard the underflows that a pause is bound to cause.

    def _end_if_lapsed(self, now_s: float) -> None:
        if self.level is not None and now_s >= self._last_sample_s:
            # The agent counts the power as valid for `hidden_s` more, and may yet renew it.
            self.interruptions += 1
            self._end_signal()

    def _end_signal(self) -> None:
        """Lower the gain, and follow the queued samples with zeros.

        The stream runs until those are out. Stopping it drops the queue on few radios: others
        play it all the same, or keep it for the next start.
        """
        if self.level is None:
            return
        self.level, self.settled = None, False
        self.gain.lower()
        if self.port.replaced:
            return
        # The zeros fill the last buffer so that it is sent. They also keep a converter that holds
        # its last sample from sending a carrier.
        zeros = np.zeros(self.port.buffer_samples, np.complex64)
        with suppress(*port.DRIVER_ERRORS):
            while len(zeros) and (taken := self.port.write(zeros, port.END_BURST)) > 0:
                zeros = zeros[taken:]
        self._changed_s = max(self._queued_until_s, time.monotonic())
        self._queued_until_s = self._changed_s + self.port.buffer_samples / self._rate_hz

    def _stop_stream(self) -> None:
        was_streaming, self._streaming, self.settled = self._streaming, False, True
        if was_streaming and not self.port.replaced:
            self.port.deactivate()
