"""PUCCHs as resource grids and as OFDM samples (TS 38.211 §5.3.1)."""

import numpy as np

from cbs.arrays import Samples
from cbs.links.nr.cell import MESSAGES, SYMBOLS_PER_SLOT, Cell, Message, symbol_edges
from cbs.links.nr.sequences import Elements, hopping, sequence, spreading


def resource_grid(cell: Cell, slot: int, message: Message | None, resource: int = 0) -> Elements:
    """Return one slot as [symbol, subcarrier]; empty if there is no message."""
    grid = np.zeros((SYMBOLS_PER_SLOT, 12 * cell.n_prb), np.complex128)
    if message is None:
        return grid
    chosen, tables = cell.resources[resource], MESSAGES[cell.pucch_format].values()
    place = chosen.place
    signal = next(key for table in tables for key, sent in table.items() if sent == message)
    groups, shifts = (table[slot % cell.slots_per_frame] for table in hopping(cell, place))
    if cell.pucch_format == 0:
        symbols = sequence(groups, shifts + chosen.cyclic_shift + signal)
    else:
        symbols = sequence(groups, shifts + chosen.cyclic_shift)
        symbols *= spreading(place)[chosen.cover, signal, :, None]
    for symbol, prb, elements in zip(place.symbols, place.prbs, symbols, strict=True):
        grid[symbol, 12 * prb : 12 * prb + 12] = elements
    return grid


def modulate(
    grid: Elements, scs_khz: int, fft_size: int, carrier_hz: float | None = None
) -> Samples:
    """Return a slot's samples. White noise of unit power has the energy of a unit element.

    `carrier_hz` gives each symbol the phase of §5.4.
    """
    width, edges = grid.shape[1], symbol_edges(scs_khz, fft_size)
    turns = (carrier_hz or 0) * (edges[1:] - fft_size) / (fft_size * scs_khz * 1e3)
    spectra = np.zeros((SYMBOLS_PER_SLOT, fft_size), np.complex128)
    spectra[:, np.arange(width) - width // 2] = grid * np.exp(-2j * np.pi * turns)[:, None]
    bodies = np.fft.ifft(spectra, norm="ortho")
    prefixes = np.diff(edges) - fft_size
    parts = [part for body, n in zip(bodies, prefixes, strict=True) for part in (body[-n:], body)]
    return np.concatenate(parts).astype(np.complex64)
