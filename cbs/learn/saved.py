"""Checks on values read back from a saved state. Each raises ValueError if the value is damaged."""

import math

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


def check_like(value: object, fresh: object, name: str) -> None:
    """Check that a state has the keys and kinds of value of a fresh one, and is finite."""
    if isinstance(fresh, dict):
        if not isinstance(value, dict) or value.keys() != fresh.keys():
            raise ValueError(f"{name} does not have the keys {', '.join(fresh)}")
        for key in fresh:
            check_like(value[key], fresh[key], f"{name}.{key}")
    elif isinstance(fresh, list):
        if not isinstance(value, list):
            raise ValueError(f"{name} is not a list")
        # A fresh list may be empty, or hold None in place of a number.
        for entry in value:
            if isinstance(entry, list):
                check_like(entry, [], name)
            elif not (type(entry) is float and math.isfinite(entry)):
                check_like(entry, None if entry is None and None in fresh else 0.0, name)
    elif isinstance(fresh, int | float):
        kinds = int if isinstance(fresh, int) else int | float
        if not (isinstance(value, kinds) and math.isfinite(value)):
            raise ValueError(f"{name} holds something other than a finite number of its kind")
