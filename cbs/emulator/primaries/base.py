"""What the emulator needs from a primary user."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cbs.arrays import Samples


@dataclass(frozen=True, slots=True)
class Reply:
    """What the primary user's receiver made of one packet."""

    delivered: bool
    samples: Samples | None
    """Its answer at unit power, or None if it sends nothing."""
    start_sample: int = 0
    """Where the answer starts, from the packet's start: after its end, maybe periods later."""


class Primary(Protocol):
    """A transmitter and a receiver that can exchange one packet at the start of every period.

    Each also has the class method `for_receiver(rng, index)`. It returns one of
    several that take turns, whose `link_keys` differ only in the receiver's address.
    """

    sample_rate_hz: float
    period_samples: int
    bandwidth_hz: float
    """The band, centred on 0 Hz, that the secondary users divide among them."""
    snr_db: float
    """Packet power over the receiver's noise in the whole sampled band: enough to lose none."""
    station_hears_data: bool
    """False where the data travels in another band than the replies."""
    link_keys: Mapping[str, str | int | float | bool]
    """The station's `[link]` keys for this primary user."""
    packets_per_window: int
    """A window that suits this packet rate."""

    def __init__(self, rng: np.random.Generator) -> None: ...

    def send(self) -> Samples:
        """Return the next packet at unit power, no longer than a period."""

    def skip(self) -> None:
        """Let a period pass with no packet."""

    def receive(self, samples: Samples) -> Reply:
        """Demodulate that packet, as it arrives with noise and interference, and answer it."""
