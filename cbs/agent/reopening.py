"""A transmitter that opens its radio again after a fault."""

import time
from contextlib import suppress
from pathlib import Path

from hw.errors import RadioError, SettingError
from hw.transmitter import Capabilities, Channel, Transmitter, TransmitterSettings, nothing_to_send

_RETRY_S = 0.5


def _says_idle(idle_file: Path) -> bool:
    """Only a folder that is seen to lack the file shows that there is something to send."""
    try:
        return idle_file.exists() or not idle_file.parent.is_dir()
    except OSError:
        return True


class ReopeningTransmitter:
    """Outlives an unplugged device or a restarted flowgraph. Until it is back, `apply` fails."""

    def __init__(
        self, settings: TransmitterSettings, channel: Channel, idle_file: Path | None = None
    ) -> None:
        self.capabilities = Capabilities(dead_man=getattr(settings, "dead_man", True))
        self._settings = settings
        self._channel = channel
        self._idle_file = idle_file
        self._radio: Transmitter | None = None
        self._earlier_interruptions = 0
        self._ever_opened = False
        self._fault: str | None = None
        """Why the radio was let go, while its power is unknown."""
        self._retry_at_s = 0.0

    @property
    def interruptions(self) -> int:
        """Those of every radio opened so far."""
        return self._earlier_interruptions + (self._radio.interruptions if self._radio else 0)

    @property
    def nothing_to_send(self) -> bool | None:
        """What the radio's program says by the idle file, or else the driver."""
        if self._idle_file is None:
            return nothing_to_send(self._radio)
        return _says_idle(self._idle_file) or bool(nothing_to_send(self._radio))

    def apply(self, power_mw: float, valid_for_s: float) -> float:
        """Pass the power on to the radio."""
        # Opening takes time, which would stretch a lease. The agent retries with silence.
        if self._radio is None and (power_mw > 0 or time.monotonic() < self._retry_at_s):
            raise RadioError(self._fault or "the radio is not open")
        try:
            if self._radio is None:
                self._radio = self._settings.open(self._channel)
                self.capabilities, self._ever_opened = self._radio.capabilities, True
                self._fault = None
            return self._radio.apply(power_mw, valid_for_s)
        except (RadioError, SettingError) as error:
            # Settings that worked once may work again: it is the radio's side that has changed.
            if isinstance(error, SettingError) and not self._ever_opened:
                raise
            self._release()
            self._fault, self._retry_at_s = str(error), time.monotonic() + _RETRY_S
            raise RadioError(self._fault) from None

    def close(self) -> None:
        """Silence and release the radio. One that failed gets a last try, as it may still be on."""
        self._release()
        if self._fault is not None:
            self._fault = None
            with suppress(RadioError, SettingError):
                self._settings.silence(self._channel)

    def _release(self) -> None:
        self._earlier_interruptions = self.interruptions
        radio, self._radio = self._radio, None
        if radio is not None:
            with suppress(RadioError):
                radio.close()
