"""What the station needs from a source of IQ samples."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from hw.datatypes import Datatype
from hw.settings import DriverSettings, FrequencyLabel


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive samples, at least one, with full scale at 1.0. The reader owns the array."""

    samples: NDArray[np.complex64]
    start_sample: int
    """Index of the first sample. It never goes back, and skips lost samples if they are counted."""
    arrival_s: float
    """`time.monotonic()` when the last sample reached this host."""
    gap: bool = False
    """Samples were lost just before this block."""


class Receiver(Protocol):
    """An open stream of samples, used from one thread."""

    @property
    def sample_rate_hz(self) -> float:
        """The rate that the source really uses, as far as it tells."""

    def read(self, timeout_s: float) -> Block | None:
        """Return the next block, or None if none came in time.

        Raises EOFError at the end of a recording, and RadioError on a fault.
        """

    def close(self) -> None:
        """Release the source, in bounded time."""


class ReceiverSettings(DriverSettings):
    """The `[receiver]` table of one driver."""

    live: ClassVar[bool] = True
    """False for a recording, which says nothing of the present and so never earns a lease."""

    frequency_hz: FrequencyLabel = None

    @property
    def datatype(self) -> Datatype | None:
        """What the driver's `format` key, if it has one, says that the source's bytes are."""
        try:
            return Datatype.named(str(getattr(self, "format", None)))
        except ValueError:
            # The key is absent or unset, or a plug-in means something else by it.
            return None

    @abstractmethod
    def open(self) -> Receiver:
        """Start the stream. Raises SettingError, or RadioError if trying again may help."""
