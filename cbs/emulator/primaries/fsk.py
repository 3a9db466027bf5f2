"""A primary user on the `fsk` link's generic profile, with the receiver of a simple radio chip."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.emulator.primaries.base import Reply
from cbs.links.fsk.framing import PREAMBLE_BITS
from cbs.links.fsk.modulator import bits_of, modulate
from cbs.links.fsk.profiles import GENERIC_ACK, GENERIC_DATA, GENERIC_NACK
from cbs.links.fsk.settings import FskSettings

_LINK = FskSettings()
_FRAMING = _LINK.framing
_SAMPLES_PER_BIT = 20
_PAYLOAD_BYTES = 8
_PACKET_BITS = _FRAMING.frame_bits(_PAYLOAD_BYTES)
_SYNC = bits_of(_FRAMING.sync_word)
_MAX_SYNC_ERRORS = 3
_TURNAROUND_BITS = 10
# A windowed sinc, flat across the shared band and 6 dB down at ±30 kHz.
_CHANNEL_FILTER = (np.sinc(0.3 * np.arange(-9, 10)) * np.kaiser(19, 5)).astype(np.complex64)


class FskPrimary:
    """Sends 15 ms of data every 40 ms, and answers 1 ms after it."""

    sample_rate_hz = _SAMPLES_PER_BIT * _LINK.bit_rate
    period_samples = 400 * _SAMPLES_PER_BIT
    bandwidth_hz = 36_000.0
    snr_db = 30.0
    station_hears_data = True
    packets_per_window = 100

    def __init__(self, rng: np.random.Generator) -> None:
        self.link_keys: Mapping[str, str | int | float | bool] = {
            "max_payload_bytes": _PAYLOAD_BYTES
        }
        self._rng = rng
        self._sequence = -1

    def send(self) -> Samples:
        self._sequence += 1
        return self._frame(GENERIC_DATA, self._rng.bytes(_PAYLOAD_BYTES - 2))

    def receive(self, samples: Samples) -> Reply:
        bits = _slice_bits(samples)
        if np.count_nonzero(bits[: len(_SYNC)] != _SYNC) > _MAX_SYNC_ERRORS:
            return Reply(delivered=False, samples=None)
        delivered = _FRAMING.unpack(np.packbits(bits[len(_SYNC) :]).tobytes()) is not None
        return Reply(
            delivered,
            self._frame(GENERIC_ACK if delivered else GENERIC_NACK),
            start_sample=(_PACKET_BITS + _TURNAROUND_BITS) * _SAMPLES_PER_BIT,
        )

    def _frame(self, kind: int, data: bytes = b"") -> Samples:
        # Both ends number the periods, so a NACK names its packet even if that number was hit.
        frame = _FRAMING.pack(bytes([kind, self._sequence % 256]) + data)
        return modulate(frame, self.sample_rate_hz, _LINK.bit_rate, _LINK.deviation_hz)


def _slice_bits(samples: Samples) -> NDArray[np.bool_]:
    """Return the bits from the sync word on: the sign of the frequency in the middle of each.

    A decision at one instant depends on the total interference in the channel. Filters matched to
    the tones would be more sensitive, but would ignore whatever lies between them.
    """
    packet = samples[PREAMBLE_BITS * _SAMPLES_PER_BIT : _PACKET_BITS * _SAMPLES_PER_BIT]
    windows = sliding_window_view(packet, len(_CHANNEL_FILTER))
    before = windows[0::_SAMPLES_PER_BIT] @ _CHANNEL_FILTER
    after = windows[1::_SAMPLES_PER_BIT] @ _CHANNEL_FILTER
    return np.asarray((after * before.conj()).imag > 0)
