"""PUCCH format 0 as resource grids and as OFDM samples (TS 38.211 §5.3.1)."""

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.links.nr.keys import PucchKeys
from cbs.links.nr.sequences import MESSAGES, Elements, Message, hopping, sequence


def symbol_edges(scs_khz: int, fft_size: int) -> NDArray[np.int64]:
    """Return where each symbol of a slot starts, prefix included, and where the slot ends.

    >>> symbol_edges(15, 128)[[0, 1, 2, 14]].tolist()
    [0, 138, 275, 1920]
    """
    lengths = np.full(14, 128 + 9)
    # The first symbol of each half millisecond has a longer prefix.
    lengths[:: 7 * scs_khz // 15] += scs_khz // 15
    return np.cumsum([0, *lengths], dtype=np.int64) * (fft_size // 128)


def resource_grid(settings: PucchKeys, slot: int, message: Message | None) -> Elements:
    """Return one slot as [symbol, subcarrier]; empty if there is no message."""
    grid = np.zeros((14, 12 * settings.n_prb), np.complex128)
    if message is not None:
        shift = {sent: shift for shift, sent in MESSAGES[len(message.acks)].items()}[message]
        groups, shifts = (table[slot % settings.slots_per_frame] for table in hopping(settings))
        for index, elements in enumerate(sequence(groups, shifts + shift)):
            lowest = 12 * settings.prbs[index]
            grid[settings.first_symbol + index, lowest : lowest + 12] = elements
    return grid


def modulate(grid: Elements, scs_khz: int, fft_size: int) -> Samples:
    """Return a slot's samples. White noise of unit power has the energy of a unit element."""
    width = grid.shape[1]
    spectra = np.zeros((14, fft_size), np.complex128)
    spectra[:, np.arange(width) - width // 2] = grid
    bodies = np.fft.ifft(spectra, norm="ortho")
    prefixes = np.diff(symbol_edges(scs_khz, fft_size)) - fft_size
    parts = [part for body, n in zip(bodies, prefixes, strict=True) for part in (body[-n:], body)]
    return np.concatenate(parts).astype(np.complex64)
