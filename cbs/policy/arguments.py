"""Checks on what a caller gives the Learner. Each returns a clean value or raises InputError."""

import math
import reprlib
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NoReturn, get_args

import numpy as np

from cbs.arrays import Vector
from cbs.errors import InputError, suggest
from cbs.policy.method import METHODS, Objective

MAX_USERS = 256
MAX_EVENTS = 1_000_000
"""The longest window or horizon."""
MAX_LEVEL_DBM = 200.0
MAX_POWER_MW = 10 ** (MAX_LEVEL_DBM / 10 + 1)
_LEVEL = (-MAX_LEVEL_DBM, MAX_LEVEL_DBM)
USER_RANGES = {
    "max_power_dbm": _LEVEL,
    "link_snr_db": (-50.0, 150.0),
    "weight": (1e-6, 1e6),
    "min_power_dbm": _LEVEL,
    "power_step_db": (0.0, 30.0),
}
_FINEST_STEP_DB = 1e-6

User = dict[str, Any]
"""One value for each key of USER_RANGES."""


def refuse(name: str, value: object, expected: str) -> NoReturn:
    """Raise the InputError for one value."""
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    raise InputError(f"{name} is {reprlib.repr(plain)}; expected {expected}")


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def number(name: str, value: Any, low: float, high: float) -> float:
    """Return a number from `low` to `high`."""
    if not (_is(value, Real) and low <= value <= high):
        refuse(name, value, f"a number from {low:g} to {high:g}")
    return float(value)


def whole(name: str, value: Any, low: int, high: int) -> int:
    """Return a whole number from `low` to `high`."""
    if not (_is(value, Real) and low <= value <= high and value == int(value)):
        refuse(name, value, f"a whole number from {low} to {high}")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """Return a number strictly between 0 and 1."""
    if not (_is(value, Real) and 0 < value < 1):
        refuse(name, value, "a fraction between 0 and 1 (0.9 means 90%)")
    # The float32 nearest to 0.99 is further from it than the budget's formula allows for.
    return float(str(value)) if isinstance(value, np.floating) else float(value)


def flag(name: str, value: object, expected: str = "True or False") -> bool:
    """Return a truth value. Numbers and words are refused: 1 or "nack" could mean either."""
    if not isinstance(value, bool | np.bool_):
        refuse(name, value, expected)
    return bool(value)


def index_of_user(value: Any, users: int) -> int:
    """Return the index of an existing user."""
    if not (_is(value, Integral) and 0 <= value < users):
        refuse("index", value, f"a user's index, from 0 to {users - 1}")
    return int(value)


def powers(name: str, value: Any, users: int, most_mw: float = MAX_POWER_MW) -> Vector:
    """Return a new array with one power in mW for each user."""
    try:
        array = np.array(value, ndmin=1)
    except ValueError:  # ragged
        array = np.empty(0)
    if array.shape != (users,) or array.dtype.kind not in "fiu":
        refuse(name, value, f"one number in mW for each user, {users} in all")
    if not (array.min() >= 0 and array.max() <= most_mw):
        bad = int(np.argmin((array >= 0) & (array <= most_mw)))
        refuse(f"{name}[{bad}]", array[bad], f"a power in mW (not dBm), from 0 to {most_mw:g}")
    return array.astype(np.float64, copy=False)


def _choice(name: str, value: object, known: list[str]) -> str:
    if not (isinstance(value, str) and value.strip().lower() in known):
        raise InputError(f"{name} is {reprlib.repr(value)}; {suggest(str(value)[:50], known)}")
    return value.strip().lower()


def _entries(value: Any) -> list[Any] | None:
    """Return the entries of a sequence or an array, or None for a single value."""
    if isinstance(value, str | bytes) or np.isscalar(value):
        return None
    plain = np.asarray(value).tolist() if hasattr(value, "__array__") else value
    return list(plain[: MAX_USERS + 1]) if isinstance(plain, list | tuple | range) else None


def user(values: Mapping[str, Any], place: str = "") -> User:
    """Return one user's values. `place` follows each key in messages."""
    clean: User = {}
    for key, value in values.items():
        if key not in USER_RANGES:
            raise InputError(f"{key} is not a value of a user; {suggest(key, USER_RANGES)}")
        if key == "min_power_dbm" and (value is None or (_is(value, Real) and value == -math.inf)):
            clean[key] = None
        else:
            clean[key] = number(key + place, value, *USER_RANGES[key])
    least_dbm, most_dbm = clean["min_power_dbm"], clean["max_power_dbm"]
    if least_dbm is not None and least_dbm > most_dbm:
        refuse("min_power_dbm" + place, least_dbm, f"at most max_power_dbm, which is {most_dbm:g}")
    if clean["power_step_db"] < _FINEST_STEP_DB:
        clean["power_step_db"] = 0.0
    return clean


def users(**columns: Any) -> list[User]:
    """Return each user's values, from arguments that hold one value for all or one for each."""
    maxima = _entries(columns["max_power_dbm"])
    count = 1 if maxima is None else len(maxima)
    if not 1 <= count <= MAX_USERS:
        refuse("max_power_dbm", maxima, f"one value for each of 1 to {MAX_USERS} users")
    table = {}
    for name, given in columns.items():
        entries = _entries(given)
        if entries is None:
            entries = [given[()] if isinstance(given, np.ndarray) else given] * count
        if len(entries) != count:
            refuse(name, given, f"one value, or one for each user, {count} in all")
        table["weight" if name == "weights" else name] = entries
    return [user({key: table[key][i] for key in table}, f" of user {i}") for i in range(count)]


def common(count: int, **given: Any) -> dict[str, Any]:
    """Return the arguments that all of `count` users share, with their defaults filled in."""
    ends = _entries(given["limit_range_dbm"]) or []
    ends = [number("an end of limit_range_dbm", end, *_LEVEL) for end in ends]
    if len(ends) != 2 or ends[1] - ends[0] < 0.01:
        refuse("limit_range_dbm", given["limit_range_dbm"], "(low, high), such as (-30, 40)")
    optional = {
        key: None if given[key] is None else whole(key, given[key], low, MAX_EVENTS)
        for key, low in (("horizon", 1), ("window", 1), ("samples", 100))
    }
    return {
        "limit_range_dbm": ends,
        "protection": fraction("protection", given["protection"]),
        "method": _choice("method", given["method"], list(METHODS)),
        "horizon": optional["horizon"] or 20 * count,
        "window": optional["window"] or optional["horizon"] or 100,
        "seed": whole("seed", given["seed"], 0, 2**128),
        "reserve": whole("reserve", given["reserve"], 0, MAX_EVENTS),
        "objective": _choice("objective", given["objective"], list(get_args(Objective))),
        "samples": optional["samples"],
    }
