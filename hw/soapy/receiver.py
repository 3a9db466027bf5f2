"""A SoapySDR receiver. It blocks, and may hang with its driver: see `hw.buffered`."""

import time

import numpy as np
from pydantic import Field

from hw.errors import SettingError
from hw.receiver import Block, Receiver, ReceiverSettings
from hw.soapy import port
from hw.soapy.centring import Centring
from hw.soapy.settings import SoapySettings

_SHORTEST_BLOCK_S = 0.005
_LONGEST_BLOCK_S = 0.05
_WAIT_US = 2000
"""Short, because some drivers sleep through their whole timeout when they lack samples."""
_RTL_TRANSFER_BYTES = 16384
_RTL_BUFFER_S = 0.01
_EXACT_BUFFERS_TO_TRUST = 3
_LONGEST_COUNTED_LOSS_S = 60.0


class SoapyReceiverSettings(SoapySettings, ReceiverSettings):
    """A radio that receives through SoapySDR."""

    gain_db: float | None = Field(
        None,
        description="The fixed gain. Automatic gain is always turned off. Default: the middle of "
        "the device's range.",
    )

    def check(self) -> None:
        if abs(self.tune_offset_hz) >= self.sample_rate_hz / 2:
            raise SettingError(
                f"tune_offset_hz is {self.tune_offset_hz:.10g}, which leaves the signal outside "
                f"the samples; expected less than half of sample_rate_hz, such as "
                f"{self.sample_rate_hz / 4:.10g}"
            )

    def open(self) -> Receiver:
        return SoapyReceiver(self, self.centring())

    def centring(self) -> Centring:
        """Return the stage that turns the radio's own samples into those of the band."""
        return Centring(self.sample_rate_hz, self.tune_offset_hz)


class _Stamps:
    """Finds lost samples by their timestamps, as long as those agree with the count of samples.

    Trust takes several whole buffers, and must be earned again after each jump. Version 0.3.3 of
    RTL-SDR's driver is exact within a buffer, but counts bytes from one to the next.
    """

    def __init__(self, sample_rate_hz: float, buffer_samples: int) -> None:
        self._rate_hz = sample_rate_hz
        self._to_trust = _EXACT_BUFFERS_TO_TRUST * buffer_samples
        self._last: tuple[int, int] | None = None
        self._exact_samples = 0

    def jump(self, time_ns: int, count: int) -> int:
        """Return by how many samples this read starts later than the last one ended."""
        last, self._last = self._last, (time_ns, count)
        if last is None:
            return 0
        jump = round((time_ns - last[0]) * 1e-9 * self._rate_hz) - last[1]
        if abs(jump) <= 1 + 1e-5 * last[1]:
            self._exact_samples += last[1]
            return 0
        trusted, self._exact_samples = self._exact_samples >= self._to_trust, 0
        return jump if trusted else 0


class SoapyReceiver:
    """Gathers a driver's reads into blocks of a few milliseconds.

    Without `centring`, the samples are as the radio made them.
    """

    def __init__(self, settings: SoapyReceiverSettings, centring: Centring | None) -> None:
        settings.check()
        self.sample_rate_hz = rate_hz = settings.sample_rate_hz
        self._name, self._centring = settings.device, centring
        self._next_sample = 0
        self._gap = False
        self._port = port.Port(settings, port.RX)
        try:
            with port.radio_errors(self._name):
                self._port.check_channel()
                self._port.tune(settings.frequency_hz + settings.tune_offset_hz)
                self._port.fix_gain()
                self.gain_range_db = self._port.gain_range_db()
                middle_db = round(sum(self.gain_range_db) / 2, 0)
                self.gain_db = middle_db if settings.gain_db is None else settings.gain_db
                self._port.check_gain(self.gain_db, "gain_db")
                self.read_back_db = self._port.set_gain(self.gain_db)
                self._port.open_stream(self._small_buffers())
                self._port.activate()
        except BaseException:
            self._port.close()
            raise
        self._request = self._buffer_samples = self._port.buffer_samples
        longest = max(round(_LONGEST_BLOCK_S * rate_hz), self._buffer_samples)
        self._buffer = np.empty(longest, np.complex64)
        self._stamps = _Stamps(rate_hz, self._buffer_samples)
        self._returned_s = time.monotonic()

    def _small_buffers(self) -> dict[str, str]:
        """RTL-SDR's own buffers hold back 66 ms of samples at 2 MS/s; ask for more and smaller."""
        if self._port.stream_units().get("bufflen") != "bytes":
            return {}
        transfers = max(int(2 * self.sample_rate_hz * _RTL_BUFFER_S / _RTL_TRANSFER_BYTES), 1)
        return {"bufflen": str(transfers * _RTL_TRANSFER_BYTES), "buffers": "32"}

    def read(self, timeout_s: float) -> Block | None:
        """Return the next block, or None if none came in time."""
        now_s = time.monotonic()
        deadline_s = now_s + timeout_s
        # After time spent elsewhere, as in waiting for the interpreter, take more and catch up.
        block_s = max(2 * (now_s - self._returned_s), _SHORTEST_BLOCK_S)
        wanted = min(round(block_s * self.sample_rate_hz), len(self._buffer))
        # A block that ends where one of the driver's buffers does is the least late.
        wanted = max(wanted - wanted % self._buffer_samples, self._buffer_samples)
        with port.radio_errors(self._name):
            while True:
                count, ends_abruptly = self._gather(wanted)
                self._returned_s = time.monotonic()
                if count and self._port.lost_samples():
                    # The status does not say where the loss was, so none of these can be trusted.
                    self._skip(count)
                elif count:
                    break
                if self._returned_s >= deadline_s:
                    return None
        raw = self._buffer[:count]
        samples = self._centring(raw) if self._centring else raw.copy()
        block = Block(samples, self._next_sample, self._returned_s, self._gap)
        self._next_sample += count
        self._gap = ends_abruptly
        return block

    def _gather(self, wanted: int) -> tuple[int, bool]:
        """Fill the buffer with unbroken samples. Return how many, and whether a loss follows."""
        filled = 0
        while filled < wanted:
            # The binding checks neither length nor type: `asked` must fit, and be a plain int.
            asked, asked_s = min(wanted - filled, self._request), time.monotonic()
            result = self._port.device.readStream(
                self._port.stream, [self._buffer[filled:]], asked, timeoutUs=_WAIT_US
            )
            count, flags = result.ret, result.flags
            if count in (0, port.TIMEOUT):
                # Some drivers give all that is asked or nothing, and can hold only so much.
                self._request = max(self._request // 2, self._buffer_samples)
                if not filled:
                    time.sleep(max(asked_s + _WAIT_US / 2e6 - time.monotonic(), 0))
                break
            if count in port.LOSSES:
                self._gap = self._gap or not filled
                return filled, True
            if not 0 < count <= asked:
                raise self._port.failure("reading", count)
            if count == self._request:
                self._request *= 2
            if flags & port.HAS_TIME and (jump := self._stamps.jump(result.timeNs, count)):
                counted = 0 < jump < _LONGEST_COUNTED_LOSS_S * self.sample_rate_hz
                self._skip(filled + (jump if counted else 0))
                self._buffer[:count] = self._buffer[filled : filled + count]
                filled = 0
            filled += count
            if flags & port.END_ABRUPT:
                return filled, True
            if count < min(asked, self._buffer_samples):
                # The driver has no more, and a Pluto's would wait for it whatever the timeout.
                break
        return filled, False

    def _skip(self, count: int) -> None:
        self._next_sample += count
        self._gap = True

    def close(self) -> None:
        """Release the device."""
        self._port.close()
