"""A plug-in's attributes as data that strict JSON keeps exactly. Reading it back runs no code."""

import base64
import math
from collections import deque
from typing import Any

import numpy as np

_SEQUENCES = {"list": list, "tuple": tuple}


def encode(value: Any) -> Any:
    """Return a value as itself if JSON has its kind, and else as [kind, ...].

    Raises TypeError for a kind that cannot be saved.

    >>> encode({"seen": (1, math.inf)})
    ['dict', ['seen', ['tuple', 1, ['float', 'inf']]]]
    """
    kind = type(value)
    if kind is float and not math.isfinite(value):
        return ["float", str(value)]
    if value is None or kind in (bool, int, float, str):
        return value
    if kind in _SEQUENCES.values():
        return [kind.__name__, *map(encode, value)]
    if kind is deque:
        return ["deque", value.maxlen, *map(encode, value)]
    if kind is dict:
        return ["dict", *([encode(key), encode(entry)] for key, entry in value.items())]
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
        shape = list(value.shape) if kind is np.ndarray else None
        return ["array", value.dtype.str, shape, base64.b64encode(value.tobytes()).decode()]
    raise TypeError(f"a {kind.__name__} cannot be saved")


def decode(data: Any) -> Any:
    """Return the value that `encode` was given. Raises ValueError or TypeError if it is damaged."""
    match data:
        case None | bool() | int() | float() | str():
            return data
        case ["float", text]:
            return float(text)
        case ["list" | "tuple" as kind, *entries]:
            return _SEQUENCES[kind](map(decode, entries))
        case ["deque", longest, *entries]:
            return deque(map(decode, entries), longest)
        case ["dict", *pairs]:
            return {decode(key): decode(entry) for key, entry in pairs}
        case ["array", dtype, shape, text]:
            array = np.frombuffer(base64.b64decode(text, validate=True), dtype)
            return array[0] if shape is None else array.reshape(shape).copy()
    raise ValueError("an attribute is of no known kind")
