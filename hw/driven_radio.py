"""What is common to radios that the user's own program drives, and we only tell a power.

Such a radio keeps its last power when the agent dies, unless it has a dead-man timer. So each
command carries its validity, and is repeated while the power holds. That validity is what remains
of the lease less `timeout_s`, but at least half of it.
"""

import logging
import math
import time
from collections.abc import Callable

from pydantic import Field

from hw.errors import RadioError, SettingError
from hw.power_steps import round_down_mw
from hw.transmitter import Capabilities, Channel, TransmitterSettings

log = logging.getLogger(__name__)

Send = Callable[[float, float], None]
"""Tells a radio `(power_mw, valid_for_s)` within the timeout, or raises RadioError."""


class DrivenRadioSettings(TransmitterSettings):
    """The keys that the `xmlrpc`, `command` and `stdout` drivers share."""

    dead_man: bool = Field(
        description="True only if the radio stops by itself when a command's validity ends; false "
        "if it keeps its last power."
    )
    min_power_dbm: float | None = Field(
        None,
        ge=-200,
        le=100,
        description="The radio's lowest power. Asked for less, it is silenced.",
    )
    power_step_db: float = Field(
        0.0,
        ge=0,
        le=30,
        description="The radio's power steps, counted down from its maximum. Powers are rounded "
        "down.",
    )
    timeout_s: float = Field(
        0.25,
        ge=0.01,
        le=5,
        description="The longest that the radio may take to obey a command. Longer is a fault.",
    )

    def strongest_dbm(self, channel: Channel) -> float:
        """Return the most that the radio is ever told to send."""
        return channel.max_power_dbm

    def expected_capabilities(self, channel: Channel) -> Capabilities:
        max_dbm = self.strongest_dbm(channel)
        if self.min_power_dbm is not None and self.min_power_dbm > max_dbm:
            raise SettingError(
                f"min_power_dbm is {self.min_power_dbm:g}; expected at most the maximum power, "
                f"{max_dbm:g} dBm"
            )
        return Capabilities(self.dead_man, self.min_power_dbm, max_dbm, self.power_step_db)


class DrivenRadio:
    """A Transmitter that rounds each power down to what the radio can do, and sends it on."""

    def __init__(self, settings: DrivenRadioSettings, channel: Channel, send: Send) -> None:
        self.capabilities = settings.expected_capabilities(channel)
        self._max_dbm = settings.strongest_dbm(channel)
        self._min_dbm = -math.inf if settings.min_power_dbm is None else settings.min_power_dbm
        self._settings = settings
        self._send = send
        self._lapses = 0
        self._on_until_s = math.inf
        # An agent that died may have left the radio on.
        send(0.0, 0.0)

    @property
    def interruptions(self) -> int:
        """How often the radio's timer may have run out before the next command reached it."""
        return self._lapses + (time.monotonic() > self._on_until_s)

    def apply(self, power_mw: float, valid_for_s: float) -> float:
        began_s = time.monotonic()
        power_mw = self._attainable_mw(power_mw) if 0 < valid_for_s < math.inf else 0.0
        # The radio's timer starts when the command arrives, so the way there comes off its time.
        timer_s = max(valid_for_s - self._settings.timeout_s, valid_for_s / 2) if power_mw else 0.0
        self._send(power_mw, timer_s)
        self._lapses = self.interruptions
        timed = power_mw > 0 and self._settings.dead_man
        self._on_until_s = began_s + timer_s if timed else math.inf
        return power_mw

    def _attainable_mw(self, power_mw: float) -> float:
        if not 0 < power_mw < math.inf:
            return 0.0
        min_mw, max_mw = 10 ** (self._min_dbm / 10), 10 ** (self._max_dbm / 10)
        return min(power_mw, round_down_mw(power_mw, min_mw, max_mw, self._settings.power_step_db))

    def close(self) -> None:
        try:
            self.apply(0.0, 0.0)
        except (RadioError, SettingError) as error:
            fate = "its timer must stop it" if self._settings.dead_man else "IT MAY STILL TRANSMIT"
            log.warning("the radio did not confirm silence, so %s: %s", fate, error)
