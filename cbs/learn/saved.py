"""Checks on values read back from a saved state. Each raises ValueError if the value is damaged."""

import numpy as np

from cbs.arrays import Vector


def saved_array(
    value: object, name: str, shape: tuple[int, ...], low: float, high: float
) -> Vector:
    """Return a copy of an array of this shape, whose entries lie from `low` to `high`."""
    array = np.array(value)
    if array.dtype.kind not in "if" or array.shape != shape:
        raise ValueError(
            f"{name} is not {'numbers of shape ' + str(shape) if shape else 'a number'}"
        )
    if not np.all((array >= low) & (array <= high)):
        raise ValueError(f"{name} is not between {low:g} and {high:g}")
    return array.astype(np.float64)


def saved_number(value: object, name: str, low: float, high: float) -> float:
    """Return a number from `low` to `high`."""
    return float(saved_array(value, name, (), low, high))


def saved_count(value: object, name: str, most: int = 2**62) -> int:
    """Return a whole number from 0 to `most`."""
    if type(value) is not int or not 0 <= value <= most:
        raise ValueError(f"{name} is not a whole number from 0 to {most}")
    return value
