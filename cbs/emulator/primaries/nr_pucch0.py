"""A 5G NR cell whose UE acknowledges one downlink packet a slot on PUCCH format 0."""

import math
from collections.abc import Mapping

import numpy as np

from cbs.arrays import Samples
from cbs.emulator.primaries.base import Reply
from cbs.links.nr.modulator import modulate, resource_grid, symbol_edges
from cbs.links.nr.sequences import Message
from cbs.links.nr.settings import Pucch0Settings

_FFT_SIZE = 128
_CELL = Pucch0Settings(
    scs_khz=15,
    n_prb=6,
    start_symbol=12,
    n_symbols=2,
    start_prb=0,
    second_hop_prb=5,
    intra_slot_hopping=True,
    group_hopping="enable",
    hopping_id=421,
    initial_cyclic_shift=2,
    n_harq_bits=1,
    feedback_delay_slots=4,
)
_SUBCARRIERS = 12 * _CELL.n_prb
_EDGES = symbol_edges(_CELL.scs_khz, _FFT_SIZE)
_BODIES = _EDGES[1:, None] + np.arange(-_FFT_SIZE, 0)
_REQUEST_RATE = 0.05
# A Gaussian in dB, fitted to Sionna's PDSCH table for MCS 10 and code blocks of 500 bits.
_HALF_LOSS_DB = 3.18
_LOSS_WIDTH_DB = 0.385


def block_error_rate(sinr_db: float) -> float:
    return 0.5 * math.erfc((sinr_db - _HALF_LOSS_DB) / (_LOSS_WIDTH_DB * math.sqrt(2)))


def _unit_power(samples: Samples) -> Samples:
    scaled: Samples = (samples / np.sqrt(np.mean(abs(samples) ** 2))).astype(np.complex64)
    return scaled


class Pucch0Primary:
    """The downlink is a slot of known QPSK, lost by a curve of its SINR; the uplink is real."""

    sample_rate_hz: float = _FFT_SIZE * _CELL.scs_khz * 1e3
    period_samples: int = int(_EDGES[-1])
    bandwidth_hz: float = _SUBCARRIERS * _CELL.scs_khz * 1e3
    snr_db: float = 20.0
    station_hears_data: bool = False
    link_keys: Mapping[str, str | int | float | bool] = _CELL.model_dump(exclude_unset=True)
    packets_per_window: int = _CELL.traffic().window

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._slot = -1
        self._grid = np.exp(0.5j * np.pi * (rng.integers(4, size=(14, _SUBCARRIERS)) + 0.5))
        self._packet = _unit_power(modulate(self._grid, _CELL.scs_khz, _FFT_SIZE))
        self._pucchs: dict[tuple[int, Message], Samples] = {}

    def send(self) -> Samples:
        self._slot += 1
        return self._packet.copy()

    def skip(self) -> None:
        self._slot += 1

    def receive(self, samples: Samples) -> Reply:
        delivered = bool(self._rng.random() >= block_error_rate(self._sinr_db(samples)))
        message = Message((delivered,), bool(self._rng.random() < _REQUEST_RATE))
        slot = (self._slot + _CELL.feedback_delay_slots) % _CELL.slots_per_frame
        start = int(_EDGES[_CELL.first_symbol])
        if (slot, message) not in self._pucchs:
            whole = modulate(resource_grid(_CELL, slot, message), _CELL.scs_khz, _FFT_SIZE)
            self._pucchs[slot, message] = _unit_power(whole[start:])
        delay = _CELL.feedback_delay_slots * self.period_samples
        return Reply(delivered, self._pucchs[slot, message].copy(), delay + start)

    def _sinr_db(self, samples: Samples) -> float:
        """Fit a gain to each symbol; all that is left on the carrier is noise or interference."""
        spectra = np.fft.fft(samples[_BODIES])[:, np.arange(_SUBCARRIERS) - _SUBCARRIERS // 2]
        elements = spectra * self._grid.conj()
        noise = float(elements.var(axis=1, ddof=1).mean())
        signal = float(np.mean(abs(elements.mean(axis=1)) ** 2)) - noise / _SUBCARRIERS
        return 10 * math.log10(max(signal, 1e-300) / max(noise, 1e-100))
