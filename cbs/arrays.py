"""Array types, and the decibel conversions made at the edges."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Samples = NDArray[np.complex64]


def from_db(level_db: ArrayLike) -> Vector:
    """Convert dB to a ratio, or dBm to mW."""
    return np.asarray(10.0 ** (np.asarray(level_db, dtype=np.float64) / 10.0))


def to_db(ratio: ArrayLike) -> Vector:
    """Convert a ratio to dB, or mW to dBm. Zero gives minus infinity."""
    with np.errstate(divide="ignore"):
        return np.asarray(10.0 * np.log10(np.asarray(ratio, dtype=np.float64)))
