"""What an agent needs from a secondary user's radio."""

from abc import abstractmethod
from contextlib import closing
from dataclasses import dataclass
from typing import Protocol

from hw.errors import RadioError
from hw.settings import DriverSettings


@dataclass(frozen=True, slots=True)
class Channel:
    """The secondary user that a transmitter serves."""

    name: str
    offset_hz: float
    """Centre of its sub-band, from the centre of the primary user's band."""
    bandwidth_hz: float
    max_power_dbm: float


@dataclass(frozen=True, slots=True)
class Capabilities:
    """What a radio can do. The station plans with it."""

    dead_man: bool = True
    """The radio stops by itself when a power's validity ends, even if the agent has died."""
    min_power_dbm: float | None = None
    max_power_dbm: float | None = None
    power_step_db: float = 0.0


class Transmitter(Protocol):
    """An open radio, used from one thread."""

    @property
    def capabilities(self) -> Capabilities:
        """Fixed while the radio is open."""

    @property
    def interruptions(self) -> int:
        """How often so far the signal broke off while a power was valid, as in an underflow."""

    def apply(self, power_mw: float, valid_for_s: float) -> float:
        """Transmit for at most `valid_for_s` from this call, and return the power now on the air.

        That power is never above `power_mw`, and is 0 if the radio cannot go so low. A power of 0
        means silence. Repeating a power renews it with no break in the signal. Returns in bounded
        time, or raises RadioError, after which the power on the air is unknown.
        """

    def close(self) -> None:
        """Fall silent and release the radio, in bounded time."""


def nothing_to_send(radio: Transmitter | None) -> bool | None:
    """Return the radio's optional attribute of this name; None if it cannot tell.

    While it is true, the agent reports the SU idle and applies silence. It is read a hundred times
    a second. A pause that falls between two reads belongs in `interruptions`.
    """
    return getattr(radio, "nothing_to_send", None)


class TransmitterSettings(DriverSettings):
    """The `[transmitter]` table of one driver."""

    @abstractmethod
    def open(self, channel: Channel) -> Transmitter:
        """Open the radio, silent. Raises SettingError, or RadioError if trying again may help."""

    def expected_capabilities(self, channel: Channel) -> Capabilities:
        """Return what the radio will be able to do, as far as is known without touching it.

        Raises SettingError if it could not be opened for this SU.
        """
        return Capabilities(dead_man=getattr(self, "dead_man", True))

    def silence(self, channel: Channel) -> None:
        """Stop a radio that a dead agent may have left on, even if `check` would fail."""
        with closing(self.open(channel)) as radio:
            if (left_mw := radio.apply(0.0, 0.0)) != 0:
                raise RadioError(f"the radio kept {left_mw} mW when told to stop")

    def calibration_id(self) -> str:
        """Text that changes whenever a commanded dBm would mean another power on the air."""
        return ""
