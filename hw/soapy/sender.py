"""Feeding a SoapySDR transmitter: pacing, changes of power, and silence. All on one thread."""

import math
import time
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from hw.errors import RadioError
from hw.soapy import port
from hw.soapy.power_table import Level, Point

_WRITE_WAIT_US = 10_000
_STALL_S = 0.5
_FEWEST_BUFFERS = 2.5
"""A driver sends only full buffers, so the lead must cover the one on the air and the next."""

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
        waveform: NDArray[np.complex64],
        sample_rate_hz: float,
        buffer_s: float,
        quiet_gain_db: float,
        verify_gain: bool,
    ) -> None:
        self.port, self._waveform, self._rate_hz = radio, waveform, sample_rate_hz
        self._quiet_gain_db, self._verify_gain = quiet_gain_db, verify_gain
        self.gain_range_db = radio.gain_range_db()
        buffer_samples = radio.open_stream({})
        self.lead_s = max(buffer_s, _FEWEST_BUFFERS * buffer_samples / sample_rate_hz)
        self.level: Level | None = None
        self.settled = True
        """`level` is what is on the air."""
        self.quiet = True
        """The gain is known to be at its least."""
        self.interruptions = 0
        self.read_back_db = math.nan
        self._point: Point | None = None
        self._position = 0
        self._valid_until_s = 0.0
        self._queued_until_s = 0.0
        self._old_samples_until_s = 0.0
        self._drained_s = 0.0
        self._accepted_s = 0.0

    def command(self, level: Level | None, valid_until_s: float) -> None:
        """Begin a change, which `step` completes. Meanwhile the power is never above both ends."""
        now_s = time.monotonic()
        if self.level is not None and (level is None or now_s >= self._valid_until_s):
            self.silence()
        self._valid_until_s = valid_until_s
        if level is None or level == self.level or now_s >= valid_until_s:
            return
        # Queued samples have the old scale. A lower gain is safe at once; a higher one must wait.
        if self._point is not None and level.point.power_dbm < self._point.power_dbm:
            self._set_gain(level.point)
        was_silent = self.level is None
        self.level, self.settled = level, False
        if was_silent:
            self.port.activate()
            # Some drivers keep what was queued when they stopped: let that out at the least gain.
            self._drain(time.monotonic() + self.lead_s)
        elif now_s - self._drained_s > _DRAIN_ON_CHANGE_AFTER_S:
            self._drain(self._queued_until_s + _DRIFT * (now_s - self._drained_s))
        self._old_samples_until_s = self._queued_until_s

    def step(self) -> float:
        """Do what is due, and return when to be called again."""
        now_s = time.monotonic()
        if self.level is not None and now_s >= self._valid_until_s:
            self.silence()
        if self.level is None:
            return math.inf
        if now_s < self._drained_s:
            return min(self._drained_s, self._valid_until_s)
        starved = now_s > self._queued_until_s
        if (self.port.lost_samples() or starved) and self.settled:
            self.interruptions += 1
        self._queued_until_s = max(self._queued_until_s, now_s)
        next_s = min(now_s + self.lead_s / 4, self._valid_until_s)
        self._fill(self.level, min(now_s + self.lead_s, self._valid_until_s), next_s)
        if not self.settled and now_s >= self._old_samples_until_s:
            if time.monotonic() < self._valid_until_s:
                self._set_gain(self.level.point)
                self.port.lost_samples()  # Those of the pause are no news.
                self.settled = True
        elif now_s - self._drained_s > _DRAIN_AFTER_S:
            self._drain(self._queued_until_s + _DRIFT * _DRAIN_AFTER_S)
            self.interruptions += 1
        return next_s if self.settled else min(next_s, self._old_samples_until_s)

    def _drain(self, until_s: float) -> None:
        self._drained_s = self._queued_until_s = self._accepted_s = until_s

    def _fill(self, level: Level, until_s: float, return_by_s: float) -> None:
        scale = np.float32(10 ** (-level.attenuation_db / 20))
        while (count := int((until_s - self._queued_until_s) * self._rate_hz)) > 0:
            chunk = self._waveform[self._position : self._position + count] * scale
            taken, now_s = self._write(chunk), time.monotonic()
            if taken > 0:
                self._position = (self._position + taken) % len(self._waveform)
                self._queued_until_s += taken / self._rate_hz
                self._accepted_s = now_s
            elif taken not in (0, port.TIMEOUT, port.UNDERFLOW):
                raise self.port.failure("writing", taken)
            elif now_s - self._accepted_s > _STALL_S:
                raise self.port.failure("writing", port.TIMEOUT)
            elif taken == port.UNDERFLOW and self.settled:
                self.interruptions += 1
            if taken <= 0 or now_s >= return_by_s:
                return

    def _write(self, chunk: NDArray[np.complex64], flags: int = 0) -> int:
        result = self.port.device.writeStream(
            self.port.stream, [chunk], len(chunk), flags, timeoutUs=_WRITE_WAIT_US
        )
        return int(result.ret)

    def _set_gain(self, point: Point) -> None:
        if point == self._point:
            return
        self.quiet = False
        self._point, self.read_back_db = point, self.port.set_gain(point.gain_db)
        expected_db = point.gain_db if point.read_back_db is None else point.read_back_db
        if self._verify_gain and not abs(self.read_back_db - expected_db) < port.GAIN_TOLERANCE_DB:
            raise RadioError(
                f"the gain was set to {point.gain_db:g} dB and reads back as "
                f"{self.read_back_db:g}, not {expected_db:g}, so the power is unknown; "
                "run cbs calibrate with a power meter"
            )

    def lower_gain(self) -> None:
        """Set the least gain. This alone may be called from another thread."""
        if not self.port.replaced:
            self.port.set_gain(self._quiet_gain_db)
        self.quiet = True

    def silence(self) -> None:
        """Set the least gain and stop the stream. Each is tried though the other fails."""
        was_active = self.level is not None
        self.level, self._point, self.settled = None, None, True
        try:
            self.lower_gain()
        finally:
            if was_active and not self.port.replaced:
                # A converter that holds its last sample would go on sending it as a carrier.
                with suppress(*port.DRIVER_ERRORS):
                    self._write(np.zeros(64, np.complex64), port.END_BURST)
                self.port.deactivate()
