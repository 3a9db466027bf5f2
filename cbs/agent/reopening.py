"""A transmitter that opens its radio again after a fault."""

import time
from contextlib import suppress

from hw.errors import RadioError, SettingError
from hw.transmitter import Capabilities, Channel, Transmitter, TransmitterSettings

_RETRY_S = 0.5


class ReopeningTransmitter:
    """Outlives an unplugged device or a restarted flowgraph. Until it is back, `apply` fails."""

    def __init__(self, settings: TransmitterSettings, channel: Channel) -> None:
        self.capabilities = Capabilities(dead_man=getattr(settings, "dead_man", True))
        self._settings = settings
        self._channel = channel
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
