"""A 5G NR cell whose UE acknowledges one downlink packet a slot, on PUCCH format 0 or 1."""

import math
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from cbs.arrays import Samples
from cbs.emulator.primaries.base import Reply
from cbs.errors import InputError
from cbs.links.nr.cell import Message, symbol_edges
from cbs.links.nr.modulator import modulate, resource_grid
from cbs.links.nr.settings import Pucch0Settings, Pucch1Settings, PucchSettings

_FFT_SIZE, _SCS_KHZ, _N_PRB = 128, 15, 6
_KEYS: Mapping[str, str | int | float | bool] = {
    "scs_khz": _SCS_KHZ,
    "n_prb": _N_PRB,
    "start_prb": 0,
    "second_hop_prb": _N_PRB - 1,
    "intra_slot_hopping": True,
    "hopping_id": 421,
    "initial_cyclic_shift": 2,
    "n_harq_bits": 1,
    "feedback_delay_slots": 4,
}
_SUBCARRIERS = 12 * _N_PRB
_EDGES = symbol_edges(_SCS_KHZ, _FFT_SIZE)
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


class _NrPrimary:
    """The downlink is a slot of known QPSK, lost by a curve of its SINR; the uplink is real."""

    sample_rate_hz: float = _FFT_SIZE * _SCS_KHZ * 1e3
    period_samples: int = int(_EDGES[-1])
    bandwidth_hz: float = _SUBCARRIERS * _SCS_KHZ * 1e3
    snr_db: float = 20.0
    station_hears_data: bool = False
    packets_per_window: int = Pucch0Settings.model_validate(_KEYS).traffic().window
    link_keys: Mapping[str, str | int | float | bool]
    _settings: ClassVar[type[PucchSettings]]
    _spare_keys: ClassVar[list[str]]
    """What tells apart the UEs on one pair of blocks."""

    def __init__(self, rng: np.random.Generator, resources: str | None = None) -> None:
        if resources:
            self.link_keys = {**self.link_keys, "resources": resources}
        self._cell = self._settings.model_validate(self.link_keys).cell()
        self._rng = rng
        self._slot = -1
        self._grid = np.exp(0.5j * np.pi * (rng.integers(4, size=(14, _SUBCARRIERS)) + 0.5))
        self._packet = _unit_power(modulate(self._grid, _SCS_KHZ, _FFT_SIZE))
        self._pucchs: dict[tuple[int, Message, int], Samples] = {}

    @classmethod
    def for_receiver(cls, rng: np.random.Generator, index: int) -> Self:
        """Return a UE with one resource of its own."""
        spare, prb = divmod(index, _N_PRB)
        if spare >= len(cls._spare_keys):
            raise InputError(f"the emulated cell has room for {_N_PRB * len(cls._spare_keys)} UEs")
        blocks = f"start_prb = {prb}, second_hop_prb = {_N_PRB - 1 - prb}"
        return cls(rng, f"[{{{blocks}, {cls._spare_keys[spare]}}}]")

    def send(self) -> Samples:
        self._slot += 1
        return self._packet.copy()

    def skip(self) -> None:
        self._slot += 1

    def receive(self, samples: Samples) -> Reply:
        delivered = bool(self._rng.random() >= block_error_rate(self._sinr_db(samples)))
        cell = self._cell
        request = cell.pucch_format == 0 and bool(self._rng.random() < _REQUEST_RATE)
        slot = (self._slot + cell.feedback_delay_slots) % cell.slots_per_frame
        resource = int(self._rng.integers(len(cell.resources)))
        symbols = cell.resources[resource].place.symbols
        start, end = int(_EDGES[symbols.start]), int(_EDGES[symbols.stop])
        sent = (slot, Message((delivered,), request), resource)
        if sent not in self._pucchs:
            whole = modulate(resource_grid(cell, *sent), _SCS_KHZ, _FFT_SIZE, cell.carrier_hz)
            self._pucchs[sent] = _unit_power(whole[start:end])
        delay = cell.feedback_delay_slots * self.period_samples
        return Reply(delivered, self._pucchs[sent].copy(), delay + start)

    def _sinr_db(self, samples: Samples) -> float:
        """Fit a gain to each symbol; all that is left on the carrier is noise or interference."""
        spectra = np.fft.fft(samples[_BODIES])[:, np.arange(_SUBCARRIERS) - _SUBCARRIERS // 2]
        elements = spectra * self._grid.conj()
        noise = float(elements.var(axis=1, ddof=1).mean())
        signal = float(np.mean(abs(elements.mean(axis=1)) ** 2)) - noise / _SUBCARRIERS
        return 10 * math.log10(max(signal, 1e-300) / max(noise, 1e-100))


class Pucch0Primary(_NrPrimary):
    """Answers on the last two symbols of a slot."""

    link_keys = {**_KEYS, "start_symbol": 12, "n_symbols": 2, "group_hopping": "enable"}  # noqa: RUF012
    _settings = Pucch0Settings
    _spare_keys: ClassVar = [f"start_symbol = {symbol}" for symbol in range(12, -1, -2)]


class Pucch1Primary(_NrPrimary):
    """Answers on a whole slot, on any of three resources."""

    link_keys = {  # noqa: RUF012
        **_KEYS,
        "carrier_hz": 1747.5e6,
        "resources": "[{}, {time_domain_occ = 1}, {initial_cyclic_shift = 8}]",
    }
    _settings = Pucch1Settings
    _spare_keys: ClassVar = [
        f"initial_cyclic_shift = {shift}, time_domain_occ = {cover}"
        for cover in range(3)
        for shift in range(0, 12, 3)
    ]
