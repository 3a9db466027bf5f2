"""Primary users on the `fsk` link, with the receiver of a simple radio chip."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.emulator.primaries.base import Reply
from cbs.links.fsk.framing import PREAMBLE_BITS
from cbs.links.fsk.modulator import bits_of, modulate
from cbs.links.fsk.profiles import ADDRESS_BYTES, GENERIC_ACK, GENERIC_DATA, GENERIC_NACK
from cbs.links.fsk.settings import FskSettings

_LINK = FskSettings()
_SAMPLES_PER_BIT = 20
_PAYLOAD_BYTES = 8
_SENDER, _FIRST_RECEIVER = 0xA00000, 0xA00001
_PACKET_BITS = _LINK.framing.frame_bits(_PAYLOAD_BYTES)
_MAX_SYNC_ERRORS = 3
_TURNAROUND_BITS = 10
# A windowed sinc, flat across the shared band and 6 dB down at ±30 kHz.
_CHANNEL_FILTER = (np.sinc(0.3 * np.arange(-9, 10)) * np.kaiser(19, 5)).astype(np.complex64)


class FskPrimary:
    """Sends 15 ms of generic data in a period of 40 ms, and answers 1 ms after it."""

    sample_rate_hz = _SAMPLES_PER_BIT * _LINK.bit_rate
    period_samples = 400 * _SAMPLES_PER_BIT
    bandwidth_hz = 36_000.0
    snr_db = 30.0
    station_hears_data = True
    packets_per_window = 100
    _framing = _LINK.framing

    def __init__(self, rng: np.random.Generator) -> None:
        self.link_keys: Mapping[str, str | int | float | bool] = {
            "max_payload_bytes": _PAYLOAD_BYTES
        }
        self._rng = rng
        self._sequence = -1

    @staticmethod
    def for_receiver(rng: np.random.Generator, index: int) -> "FskPrimary":
        """Generic frames have no addresses, so several receivers use the `rwe` profile."""
        return _AddressedFskPrimary(rng, (_FIRST_RECEIVER + index).to_bytes(ADDRESS_BYTES))

    def send(self) -> Samples:
        self._sequence += 1
        return self._frame(self._data())

    def skip(self) -> None:
        """Do nothing, since this link's state does not depend on the time that has passed."""

    def receive(self, samples: Samples) -> Reply:
        bits, sync = _slice_bits(samples), bits_of(self._framing.sync_word)
        if np.count_nonzero(bits[: len(sync)] != sync) > _MAX_SYNC_ERRORS:
            return Reply(delivered=False, samples=None)
        delivered = self._framing.unpack(np.packbits(bits[len(sync) :]).tobytes()) is not None
        answer = self._answer(delivered)
        return Reply(
            delivered,
            None if answer is None else self._frame(answer),
            start_sample=(_PACKET_BITS + _TURNAROUND_BITS) * _SAMPLES_PER_BIT,
        )

    def _data(self) -> bytes:
        return bytes([GENERIC_DATA, self._sequence % 256]) + self._rng.bytes(_PAYLOAD_BYTES - 2)

    def _answer(self, delivered: bool) -> bytes | None:
        # Both ends count the packets, so a NACK names its packet even if that number was hit.
        return bytes([GENERIC_ACK if delivered else GENERIC_NACK, self._sequence % 256])

    def _frame(self, payload: bytes) -> Samples:
        frame = self._framing.pack(payload)
        return modulate(frame, self.sample_rate_hz, _LINK.bit_rate, _LINK.deviation_hz)


class _AddressedFskPrimary(FskPrimary):
    """The same radio with `rwe` frames: an ACK is the receiver's address, and a loss has no reply."""

    _framing = FskSettings(profile="rwe").framing

    def __init__(self, rng: np.random.Generator, address: bytes) -> None:
        super().__init__(rng)
        self._address = address
        self.link_keys = {
            **self.link_keys,
            "profile": "rwe",
            "ack_timeout_s": 5 * _TURNAROUND_BITS / _LINK.bit_rate,
            "pu_receiver": address.hex(),
        }

    def _data(self) -> bytes:
        return (
            (self._sequence % 65536).to_bytes(2) + _SENDER.to_bytes(ADDRESS_BYTES) + self._address
        )

    def _answer(self, delivered: bool) -> bytes | None:
        return self._address if delivered else None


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
