"""One channel of a SoapySDR device, in one direction.

SoapySDR checks little: drivers take impossible values and report them back, or use others without
a word. So each value is held against what the device advertises, then set, then read back.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any
from weakref import WeakValueDictionary

from hw.errors import RadioError, SettingError
from hw.soapy.binding import load_binding
from hw.soapy.settings import SoapySettings, parse_arguments

# From SoapySDR's Constants.h and Errors.h.
TX, RX = 0, 1
END_BURST, HAS_TIME, END_ABRUPT = 2, 4, 8
TIMEOUT, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = -1, -3, -4, -5, -6, -7
LOSSES = (CORRUPTION, OVERFLOW, TIME_ERROR, UNDERFLOW)

DRIVER_ERRORS = (RuntimeError, ValueError, IndexError)
"""What the binding makes of a driver's exceptions."""

GAIN_TOLERANCE_DB = 1.0
"""Radios round a gain to their own steps, which are commonly 1 dB."""

_RATE_TOLERANCE = 1e-5
_TUNING_TOLERANCE_HZ = 1e3
_MOST_STATUS_EVENTS = 64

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
        self.stream: Any = None
        self.device: Any = self._make()
        self._is_open = True

    def _make(self) -> Any:
        arguments, text = self._settings.arguments, self._settings.device
        drivers = {name.lower(): name for name in installed_drivers(self._soapy)}
        if (wanted := arguments["driver"].lower()) not in drivers:
            raise SettingError(
                f"device is {text!r}, but SoapySDR has no driver of that name (it has: "
                f"{', '.join(drivers.values()) or 'none'}); correct it, or install the package "
                f"soapysdr-module-{'lms7' if wanted == 'lime' else wanted}"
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
        rate_hz = settings.sample_rate_hz
        self._set("sample_rate_hz", "SampleRate", rate_hz, rate_hz * _RATE_TOLERANCE)
        if settings.filter_bandwidth_hz is not None:
            # Filters come in coarse steps, and the nearest will do.
            device.setBandwidth(*self._at, settings.filter_bandwidth_hz)
        self._set("frequency_hz with its offsets", "Frequency", frequency_hz, _TUNING_TOLERANCE_HZ)

    def _set(self, key: str, name: str, value: float, tolerance: float) -> None:
        offered = getattr(self.device, f"get{name}Range")(*self._at)
        spans = [(span.minimum(), span.maximum()) for span in offered]
        if spans and not any(low - tolerance <= value <= high + tolerance for low, high in spans):
            raise self._refusal(key, f"{value:.10g}", f"offers {_listed(spans)}")
        getattr(self.device, f"set{name}")(*self._at, float(value))
        if not abs((used := getattr(self.device, f"get{name}")(*self._at)) - value) <= tolerance:
            raise self._refusal(key, f"{value:.10g}", f"uses {used:.10g} in its place")

    def gain_range_db(self) -> tuple[float, float]:
        """Return the least and greatest gain; they are equal on a device that has no gain."""
        span = self.device.getGainRange(*self._at)
        return span.minimum(), span.maximum()

    def check_gain(self, gain_db: float, key: str) -> None:
        """Refuse a gain outside the range: SoapySDR would pass it on, or clamp it unseen."""
        low, high = self.gain_range_db()
        if not low <= gain_db <= high:
            raise self._refusal(key, f"{gain_db:g}", f"offers {_listed([(low, high)])} dB")

    def set_gain(self, gain_db: float) -> float:
        """Set a gain that is within the range, and return what the device reads back."""
        self.device.setGain(*self._at, float(gain_db))
        return float(self.device.getGain(*self._at))

    def fix_gain(self) -> None:
        """Turn automatic gain off."""
        if self.device.hasGainMode(*self._at):
            self.device.setGainMode(*self._at, False)

    def stream_units(self) -> dict[str, str]:
        """Return the stream arguments that the driver advertises, and the unit of each."""
        return {info.key: info.units for info in self.device.getStreamArgsInfo(*self._at)}

    def open_stream(self, defaults: dict[str, str]) -> int:
        """Set up the stream, inactive, and return the samples in one of the driver's buffers."""
        direction, channel = self._at
        arguments = defaults | parse_arguments(self._settings.stream_args)
        self.stream = self.device.setupStream(direction, "CF32", [channel], arguments)
        if earlier := _owners.get(self._key):
            earlier.replaced = True
        _owners[self._key] = self
        return max(int(self.device.getStreamMTU(self.stream)), 1)

    def activate(self) -> None:
        """Start the stream."""
        if (code := self.device.activateStream(self.stream)) not in (0, NOT_SUPPORTED):
            raise self.failure("starting the stream", code)

    def deactivate(self) -> None:
        """Stop the stream."""
        if (code := self.device.deactivateStream(self.stream)) not in (0, NOT_SUPPORTED):
            raise self.failure("stopping the stream", code)

    def lost_samples(self) -> bool:
        """Tell whether the stream's status has shown a loss since the last call."""
        lost = False
        for _ in range(_MOST_STATUS_EVENTS if self._has_status else 0):
            code = self.device.readStreamStatus(self.stream, timeoutUs=0).ret
            self._has_status = code != NOT_SUPPORTED
            lost = lost or code in LOSSES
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


def _listed(spans: Sequence[tuple[float, float]]) -> str:
    return ", ".join(
        f"{low:.10g}" if low == high else f"{low:.10g} to {high:.10g}" for low, high in spans
    )
