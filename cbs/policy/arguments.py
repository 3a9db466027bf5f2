"""Checks on what a caller gives the Learner. Each returns a clean value or raises InputError.

Values that come with every step are checked by plain functions, which are faster than a model.
"""

import math
import reprlib
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Annotated, Any, NoReturn, Self, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from cbs.arrays import Vector, from_db
from cbs.errors import InputError, suggest
from cbs.policy.method import METHODS, Objective, Radios
from cbs.registry import canonical
from hw.power_steps import FINEST_STEP_DB

MAX_USERS = 256
MAX_RECEIVERS = 64
MAX_EVENTS = 1_000_000
"""The longest window or horizon."""
NARROWEST_RANGE_DB = 0.01
MAX_LEVEL_DBM = 200.0
MAX_POWER_MW = 10 ** (MAX_LEVEL_DBM / 10 + 1)


def refuse(name: str, value: object, expected: str) -> NoReturn:
    """Raise the InputError for one value."""
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    try:
        shown = reprlib.repr(plain)
    except ValueError:
        shown = "a number too long to print"
    raise InputError(f"{name} is {shown}; expected {expected}")


def _real(value: object) -> object:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise ValueError("not a number")
    return value.item() if isinstance(value, np.generic) else value


def _as_written(value: object) -> object:
    # The float32 nearest to 0.99 is further from it than the budget's formula allows for.
    return float(str(value)) if isinstance(value, np.floating) else _real(value)


Number = Annotated[float, BeforeValidator(_real)]
Whole = Annotated[int, BeforeValidator(_real)]
Fraction = Annotated[
    float,
    BeforeValidator(_as_written),
    Field(gt=0, lt=1, description="a fraction between 0 and 1 (0.9 means 90%)"),
]


def _number(low: float, high: float) -> Any:
    return Field(ge=low, le=high, description=f"a number from {low:g} to {high:g}")


def _whole(low: int, high: int) -> Any:
    return Field(ge=low, le=high, description=f"a whole number from {low} to {high}")


def _choice(name: str, value: object, known: Collection[str]) -> str:
    if not (isinstance(value, str) and value.strip().lower() in known):
        raise InputError(f"{name} is {reprlib.repr(value)}; {suggest(str(value)[:50], known)}")
    return value.strip().lower()


class Arguments(BaseModel):
    """A group of arguments. A field's description says what is expected of it."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def of(cls, place: str = "", /, **values: Any) -> Self:
        """Check the values. `place` follows each name in messages."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problem = error.errors()[0]
        if isinstance(worded := problem.get("ctx", {}).get("error"), InputError):
            raise worded
        name, *entry = problem["loc"]
        label = f"an end of {name}" if entry else f"{name}{place}"
        refuse(label, problem["input"], cls.model_fields[str(name)].description or "")


class Protection(Arguments):
    protection: Fraction


class Credibility(Arguments):
    level: Fraction


class Widening(Arguments):
    spread_db: Number = _number(0, 100)


class PauseChance(Arguments):
    pause_chance: Number = _number(0, 1)


class User(Arguments):
    """One secondary user."""

    max_power_dbm: Number = _number(-MAX_LEVEL_DBM, MAX_LEVEL_DBM)
    link_snr_db: Number = _number(-50, 150)
    weight: Number = _number(1e-6, 1e6)
    min_power_dbm: Number | None = _number(-MAX_LEVEL_DBM, MAX_LEVEL_DBM)
    power_step_db: Number = _number(0, 30)

    @field_validator("min_power_dbm", mode="before")
    @classmethod
    def _minus_infinity_is_none(cls, value: object) -> object:
        return None if isinstance(value, Real) and value == -math.inf else value

    @field_validator("power_step_db")
    @classmethod
    def _a_tiny_step_is_none(cls, value: float) -> float:
        return value if value >= FINEST_STEP_DB else 0.0


class Shared(Arguments):
    """The arguments that all users and receivers share."""

    limit_range_dbm: list[Annotated[Number, _number(-MAX_LEVEL_DBM, MAX_LEVEL_DBM)]] = Field(
        description=f"a number from {-MAX_LEVEL_DBM:g} to {MAX_LEVEL_DBM:g}"
    )
    method: str
    horizon: Whole | None = _whole(1, MAX_EVENTS)
    window: Whole | None = _whole(1, MAX_EVENTS)
    seed: Whole = _whole(0, 2**128)
    reserve: Whole = _whole(0, MAX_EVENTS)
    objective: Objective
    samples: Whole | None = _whole(100, MAX_EVENTS)
    receivers: Whole | None = _whole(1, MAX_RECEIVERS)
    find_ranges: bool

    @field_validator("limit_range_dbm", mode="wrap")
    @classmethod
    def _two_rising_ends(cls, value: object, checked: Any) -> Any:
        ends = checked(_entries(value) or [])
        if len(ends) != 2 or ends[1] - ends[0] < NARROWEST_RANGE_DB:
            refuse("limit_range_dbm", value, "(low, high), such as (-30, 40)")
        return ends

    @field_validator("method", mode="before")
    @classmethod
    def _known_method(cls, value: object) -> str:
        try:
            return canonical(METHODS, value, "methods")
        except ValueError as error:
            raise InputError(f"method is {reprlib.repr(value)}; {error}") from None

    @field_validator("objective", mode="before")
    @classmethod
    def _known_objective(cls, value: object) -> str:
        return _choice("objective", value, get_args(Objective))


def _entries(value: Any) -> list[Any] | None:
    """Return the entries of a sequence or an array, or None for a single value."""
    if hasattr(value, "__array__"):
        value = np.asarray(value)
    elif not isinstance(value, list | tuple | range):
        return None
    return list(value[: MAX_USERS + 1]) if getattr(value, "ndim", 1) else None


def _each(name: str, given: Any, count: int, kind: str) -> list[Any]:
    """Return `count` values, from an argument that holds one for all or one for each."""
    entries = _entries(given)
    if entries is None:
        return [given[()] if isinstance(given, np.ndarray) else given] * count
    if len(entries) != count:
        refuse(name, given, f"one value, or one for each {kind}, {count} in all")
    return entries


def user(values: Mapping[str, Any], place: str = "") -> User:
    """Return one user's values. `place` follows each key in messages."""
    for key in values.keys() - User.model_fields:
        raise InputError(f"{key} is not a value of a user; {suggest(key, User.model_fields)}")
    clean = User.of(place, **values)
    least_dbm, most_dbm = clean.min_power_dbm, clean.max_power_dbm
    if least_dbm is not None and least_dbm > most_dbm:
        refuse("min_power_dbm" + place, least_dbm, f"at most max_power_dbm, which is {most_dbm:g}")
    return clean


def users(**columns: Any) -> list[User]:
    """Return each user's values, from arguments that hold one value for all or one for each."""
    maxima = _entries(columns["max_power_dbm"])
    count = 1 if maxima is None else len(maxima)
    if not 1 <= count <= MAX_USERS:
        refuse("max_power_dbm", maxima, f"one value for each of 1 to {MAX_USERS} users")
    table = {name: _each(name, given, count, "user") for name, given in columns.items()}
    table["weight"] = table.pop("weights")
    return [user({key: table[key][i] for key in table}, f" of user {i}") for i in range(count)]


def radios(users: list[User], objective: Objective) -> Radios:
    """Return the users' values as arrays, in the units that the methods work in."""

    def column(key: str) -> Vector:
        values = (getattr(user, key) for user in users)
        return np.array([-np.inf if value is None else value for value in values])

    max_mw = from_db(column("max_power_dbm"))
    return Radios(
        cap_mw=max_mw,
        min_mw=from_db(column("min_power_dbm")),
        step_db=column("power_step_db"),
        max_mw=max_mw,
        noise_mw=max_mw / from_db(column("link_snr_db")),
        weight=column("weight"),
        objective=objective,
    )


def protections(given: Any, receivers: int) -> list[float]:
    """Return each receiver's protection."""
    return [
        Protection.of(f" of receiver {k}" if receivers > 1 else "", protection=value).protection
        for k, value in enumerate(_each("protection", given, receivers, "receiver"))
    ]


def flag(name: str, value: object, expected: str = "True or False") -> bool:
    """Return a truth value. Numbers and words are refused: 1 or "nack" could mean either."""
    if not isinstance(value, bool | np.bool_):
        refuse(name, value, expected)
    return bool(value)


def index(name: str, value: Any, count: int, kind: str) -> int:
    """Return the index of one of `count` users or receivers."""
    if isinstance(value, bool) or not (isinstance(value, Integral) and 0 <= int(value) < count):
        refuse(name, value, f"a {kind}'s index, from 0 to {count - 1}")
    return int(value)


def events(name: str, value: Any) -> int:
    """Return a number of like events."""
    if isinstance(value, bool) or not (isinstance(value, Integral) and 1 <= int(value) <= 10**7):
        refuse(name, value, "a whole number from 1 to 10,000,000")
    return int(value)


def indices(name: str, values: Any, count: int, kind: str) -> set[int]:
    """Return the indices of some of `count` users or receivers."""
    if not np.iterable(values):
        refuse(name, values, f"a list of {kind}s' indices, or None")
    return {index(f"in {name}, an index", value, count, kind) for value in values}


def powers(
    name: str, value: Any, users: int, most_mw: float = MAX_POWER_MW, *, allow_nan: bool = False
) -> Vector:
    """Return a new array with one power in mW for each user."""
    try:
        # A sequence of the wrong length may be too long to copy.
        fits = not isinstance(value, list | tuple | range) or len(value[: users + 1]) == users
        array = np.array(value if fits else (), ndmin=1)
    except ValueError:  # ragged
        array = np.empty(0)
    if array.shape != (users,) or array.dtype.kind not in "fiu":
        refuse(name, value, f"one number in mW for each user, {users} in all")
    given = np.where(np.isnan(array), 0.0, array) if allow_nan else array
    if not (given.min() >= 0 and given.max() <= most_mw):
        bad = int(np.argmin((given >= 0) & (given <= most_mw)))
        refuse(f"{name}[{bad}]", array[bad], f"a power in mW (not dBm), from 0 to {most_mw:g}")
    return array.astype(np.float64, copy=False)
