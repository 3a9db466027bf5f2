"""One channel of a SoapySDR device, in one direction.

SoapySDR checks little: drivers take impossible values and report them back, or use others without
a word. So each value is held against what the device advertises, then set, then read back. A
sample rate is tried first, since drivers list only some of those that they take.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from hw.errors import RadioError, SettingError
from hw.soapy.binding import load_binding
from hw.soapy.settings import SoapySettings, parse_arguments

# From SoapySDR's Constants.h and Errors.h.
TX, RX = 0, 1
END_BURST, HAS_TIME, END_ABRUPT = 2, 4, 8
TIMEOUT, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = -1, -3, -4, -5, -6, -7
LOSSES = (CORRUPTION, OVERFLOW, TIME_ERROR, UNDERFLOW)

Span = tuple[float, float]

DRIVER_ERRORS = (RuntimeError, ValueError, IndexError)
"""What the binding makes of a driver's exceptions."""

GAIN_TOLERANCE_DB = 1.0
"""Radios round a gain to their own steps, which are commonly 1 dB."""

_RATE_TOLERANCE = 1e-5
_TUNING_TOLERANCE_HZ = 1e3
_MOST_STATUS_EVENTS = 64
_MOST_LISTED = 6
_LONGEST_BUFFER_SAMPLES = 1 << 22
_WRITE_WAIT_US = 10_000

# SoapySDR hands out the same device object until all who opened it have closed it. So a port that
# hung, and was replaced, must leave the stream to its successor when it comes back to life.
_owners: WeakValueDictionary[tuple[str, int, int], "Port"] = WeakValueDictionary()


@contextmanager
def radio_errors(device: str) -> Iterator[None]:
    """Turn a driver's exceptions into RadioError."""
    try:
        yield
    except (RadioError, SettingError):
        raise
    except DRIVER_ERRORS as error:
        raise RadioError(f"{device}: {error}") from None


def installed_drivers(soapy: ModuleType) -> list[str]:
    """Load the installed modules, and return the names that `driver=` can take."""
    names: list[str] = []
    for path in soapy.listModules():
        soapy.loadModule(path)
        names += [name for name, problem in soapy.getLoaderResult(path).items() if not problem]
    return sorted(names, key=str.lower)


class Port:
    """Use it inside `radio_errors`, and close it whatever happens."""

    def __init__(self, settings: SoapySettings, direction: int) -> None:
        self._soapy = load_binding()
        self._settings = settings
        self._at = (direction, settings.channel)
        self._key = (settings.device, *self._at)
        self._has_status = True
        self.replaced = False
        """A later port has taken over this channel."""
        self.rate_is_listed = True
        """The driver lists this sample rate. If not, only counting samples shows the true one."""
        self.buffer_samples = 1
        """The samples in one of the driver's buffers, as far as it tells."""
        self.stream: Any = None
        self.device: Any = self._make()
        self._is_open = True

    def _make(self) -> Any:
        arguments, text = self._settings.arguments, self._settings.device
        drivers = {name.lower(): name for name in installed_drivers(self._soapy)}
        if (wanted := arguments["driver"].lower()) not in drivers:
            raise SettingError(
                f"device is {text!r}, but SoapySDR has no driver of that name (it has: "
                f"{', '.join(drivers.values()) or 'none'}); correct it, or install its module, "
                f"usually the package soapysdr-module-{'lms7' if wanted == 'lime' else wanted}; "
                "docs/radios.md lists what each radio needs"
            )
        try:
            return self._soapy.Device({**arguments, "driver": drivers[wanted]})
        except DRIVER_ERRORS as error:
            raise RadioError(
                f"{text}: cannot be opened ({error}); see that it is plugged in, that no other "
                "program has it, and that this user may use it (group plugdev)"
            ) from None

    def check_channel(self) -> None:
        """Refuse a channel that the device lacks, before any driver indexes with it."""
        direction, channel = self._at
        if channel >= (count := self.device.getNumChannels(direction)):
            kind = "transmit" if direction == TX else "receive"
            offer = f"has {count}, counted from 0" if count else f"cannot {kind}"
            raise self._refusal(f"{kind} channel", channel, offer)

    def tune(self, frequency_hz: float) -> None:
        """Set the antenna, sample rate, filter and frequency."""
        device, settings = self.device, self._settings
        if settings.antenna is not None:
            antennas = {name.lower(): name for name in device.listAntennas(*self._at)}
            if (antenna := antennas.get(settings.antenna.strip().lower())) is None:
                offer = f"has {', '.join(antennas.values()) or 'no choice of antenna'}"
                raise self._refusal("antenna", repr(settings.antenna), offer)
            device.setAntenna(*self._at, antenna)
        self._set_rate(settings.sample_rate_hz)
        if settings.filter_bandwidth_hz is not None:
            # Filters come in coarse steps, and the nearest will do.
            device.setBandwidth(*self._at, settings.filter_bandwidth_hz)
        self._set_frequency(frequency_hz)

    def _set_rate(self, rate_hz: float) -> None:
        tolerance_hz = rate_hz * _RATE_TOLERANCE
        try:
            self.device.setSampleRate(*self._at, float(rate_hz))
        except DRIVER_ERRORS:
            if _covers(self._spans("SampleRate"), rate_hz, tolerance_hz):
                raise
            raise self.rate_refusal("refuses it") from None
        if not abs((used_hz := self.device.getSampleRate(*self._at)) - rate_hz) <= tolerance_hz:
            raise self.rate_refusal(f"uses {used_hz:.10g} in its place")
        # The list is read after the rate is set, since a B200 chooses its clock for the rate and
        # then lists what that clock can give.
        if spans := self._spans("SampleRate"):
            if not _covers([(min(spans)[0], max(spans)[1])], rate_hz, tolerance_hz):
                raise self.rate_refusal("does not reach it")
            self.rate_is_listed = _covers(spans, rate_hz, tolerance_hz)

    def rate_refusal(self, reason: str) -> SettingError:
        """Return the error for a sample rate that does not work."""
        rate_hz = self._settings.sample_rate_hz
        spans = self._spans("SampleRate")
        offer = f", and offers {_listed(spans, rate_hz)}" if spans else ""
        return self._refusal("sample_rate_hz", f"{rate_hz:.10g}", reason + offer)

    def _set_frequency(self, frequency_hz: float) -> None:
        key, value = "frequency_hz with its offsets", f"{frequency_hz:.10g}"
        spans = self._spans("Frequency")
        if spans and not _covers(spans, frequency_hz, _TUNING_TOLERANCE_HZ):
            raise self._refusal(key, value, f"offers {_listed(spans, frequency_hz)}")
        self.device.setFrequency(*self._at, float(frequency_hz))
        used_hz = self.device.getFrequency(*self._at)
        if not abs(used_hz - frequency_hz) <= _TUNING_TOLERANCE_HZ:
            raise self._refusal(key, value, f"uses {used_hz:.10g} in its place")

    def _spans(self, name: str) -> list[Span]:
        offered = getattr(self.device, f"get{name}Range")(*self._at)
        return [(span.minimum(), span.maximum()) for span in offered]

    def gain_range_db(self) -> tuple[float, float]:
        """Return the least and greatest gain; they are equal on a device that has no gain."""
        span = self.device.getGainRange(*self._at)
        return span.minimum(), span.maximum()

    def check_gain(self, gain_db: float, key: str) -> None:
        """Refuse a gain outside the range: SoapySDR would pass it on, or clamp it unseen."""
        low, high = self.gain_range_db()
        if not low <= gain_db <= high:
            raise self._refusal(key, f"{gain_db:g}", f"offers {_listed([(low, high)], gain_db)} dB")

    def set_gain(self, gain_db: float) -> float:
        """Set a gain that is within the range, and return what the device reads back."""
        self.device.setGain(*self._at, float(gain_db))
        return float(self.device.getGain(*self._at))

    def fix_gain(self) -> None:
        """Turn automatic gain off."""
        if self.device.hasGainMode(*self._at):
            self.device.setGainMode(*self._at, False)

    def write_settings(self, settings: dict[str, str]) -> None:
        """Write some of the driver's own settings for this channel."""
        for key, value in settings.items():
            self.device.writeSetting(*self._at, key, value)

    def stops_when_starved(self) -> bool | None:
        """Tell whether the radio sends nothing once its samples stop; None if that is in doubt.

        SoapySDR has no way to ask. The one radio known to repeat its last samples for ever is a
        HackRF with firmware from before release 2022.09.1.
        """
        if self.device.getDriverKey() != "HackRF":
            return True
        version = dict(self.device.getHardwareInfo()).get("version", "")
        release = re.match(r"20\d\d\.\d\d", version)
        return release[0] >= "2022.09" if release else None

    def stream_units(self) -> dict[str, str]:
        """Return the stream arguments that the driver advertises, and the unit of each."""
        return {info.key: info.units for info in self.device.getStreamArgsInfo(*self._at)}

    def open_stream(self, defaults: dict[str, str]) -> None:
        """Set up the stream, inactive."""
        direction, channel = self._at
        arguments = defaults | parse_arguments(self._settings.stream_args)
        self.stream = self.device.setupStream(direction, "CF32", [channel], arguments)
        if earlier := _owners.get(self._key):
            earlier.replaced = True
        _owners[self._key] = self
        told = int(self.device.getStreamMTU(self.stream))
        self.buffer_samples = min(max(told, 1), _LONGEST_BUFFER_SAMPLES)

    def activate(self) -> None:
        """Start the stream."""
        if (code := self.device.activateStream(self.stream)) not in (0, NOT_SUPPORTED):
            raise self.failure("starting the stream", code)

    def deactivate(self) -> None:
        """Stop the stream."""
        if (code := self.device.deactivateStream(self.stream)) not in (0, NOT_SUPPORTED):
            raise self.failure("stopping the stream", code)

    def write(self, samples: NDArray[np.complex64], flags: int = 0) -> int:
        """Queue samples. Return how many the driver took, or its negative code."""
        result = self.device.writeStream(
            self.stream, [samples], len(samples), flags, timeoutUs=_WRITE_WAIT_US
        )
        return int(result.ret)

    def lost_samples(self) -> bool:
        """Tell whether the stream's status has shown a loss since the last call."""
        lost = False
        for _ in range(_MOST_STATUS_EVENTS if self._has_status else 0):
            code = self.device.readStreamStatus(self.stream, timeoutUs=0).ret
            self._has_status = code != NOT_SUPPORTED
            # A LimeSDR reports an underflow when its reader had to wait, which loses no samples.
            lost = lost or (code in LOSSES and (code, self._at[0]) != (UNDERFLOW, RX))
            if code != 0 and code not in LOSSES:
                break
        return lost

    def failure(self, doing: str, code: int) -> RadioError:
        """Return the error for a negative result."""
        return RadioError(f"{self._settings.device}: {doing} failed: {self._soapy.errToStr(code)}")

    def close(self) -> None:
        """Take every step of closing, though some fail, as they do once a device is unplugged."""
        if not self._is_open:
            return
        self._is_open = False
        steps = [self.device.close]
        if self.stream is not None and not self.replaced:
            steps[:0] = [self.deactivate, lambda: self.device.closeStream(self.stream)]
        for step in steps:
            with suppress(*DRIVER_ERRORS):
                step()

    def _refusal(self, key: str, value: object, offer: str) -> SettingError:
        return SettingError(f"{key} is {value}, but {self._settings.device} {offer}")


def _covers(spans: Sequence[Span], value: float, tolerance: float) -> bool:
    return any(low - tolerance <= value <= high + tolerance for low, high in spans)


def _listed(spans: Sequence[Span], near: float) -> str:
    """Name the spans nearest a value: a B200 lists hundreds."""
    nearest = sorted(spans, key=lambda span: max(span[0] - near, near - span[1]))[:_MOST_LISTED]
    return ", ".join(
        f"{low:.10g}" if low == high else f"{low:.10g} to {high:.10g}"
        for low, high in sorted(nearest)
    ) + (" and others" if len(spans) > _MOST_LISTED else "")
