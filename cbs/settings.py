"""Validation of users' settings, with errors that name the place, the value and the remedy."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from difflib import get_close_matches
from itertools import islice
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from cbs.errors import InputError, suggest
from hw.numbers import prefixed

M = TypeVar("M", bound=BaseModel)
_MOST_PROBLEMS = 10
_RATE_KEY = re.compile(r"(_hz|bit_rate)\.$")
_SCALED_KEY = re.compile(r"_[kmg](hz|b)\.$")


class Settings(BaseModel):
    """A table of settings.

    A field's description is its row in the manual, and its first sentence is the hint in errors. It
    ends with "Default: ..." if the default is not a plain value.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def one_of(names: Collection[str]) -> Callable[[str], str]:
    """Return a validator that takes one of these names, in any letter case."""

    def chosen(name: str) -> str:
        if name.strip().lower() not in names:
            raise ValueError(suggest(name, names))
        return name.strip().lower()

    return chosen


def validate(model: type[M], data: object, place: str = "") -> M:
    """Build `model` from a user's table, in which keys and choices may have any letter case.

    Frequencies, rates and counts may have a prefix, as in "250k".
    `place` begins each message, as in "station.toml: receiver." or "--set ".
    """
    try:
        return model.model_validate(_folded(model, data, place))
    except ValidationError as error:
        problems = islice(_causes(error.errors(include_url=False)), _MOST_PROBLEMS)
        raise InputError("\n".join(_describe(model, each, place) for each in problems)) from None


def _causes(problems: list[ErrorDetails]) -> Iterator[ErrorDetails]:
    """Yield one problem for each mistake, and none that only follows from another."""
    places = [_place(problem) for problem in problems]
    within = {place[:length] for place in places for length in range(len(place))}
    unknown = [p["loc"] for p in problems if p["type"] == "extra_forbidden"][:_MOST_PROBLEMS]
    for place, problem in dict(zip(places, problems, strict=True)).items():
        others = (str(other[-1])[:100] for other in unknown if other[:-1] == place[:-1])
        misspelt = problem["type"] == "missing" and get_close_matches(str(place[-1]), list(others))
        if not misspelt and place not in within:
            yield problem


def _place(problem: ErrorDetails) -> tuple[int | str, ...]:
    """Return the keys that lead to a problem. Each alternative of a union has the same place."""
    if problem["type"] == "extra_forbidden":
        return problem["loc"]
    return tuple(part for part in problem["loc"] if isinstance(part, int) or part.isidentifier())


def _members(annotation: Any) -> Iterator[Any]:
    """Yield a type and all those inside it."""
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _members(argument)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    found = (m for m in _members(annotation) if isinstance(m, type) and get_origin(m) is None)
    return next((m for m in found if issubclass(m, BaseModel)), None)


def lower_keys(table: Mapping[str, Any], place: str) -> dict[str, Any]:
    """Return a table with its keys in lower case."""
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if (name := key.strip().lower()) in lowered:
            raise InputError(f"{place}{name} is given twice, in different letter case; keep one")
        lowered[name] = value
    return lowered


def _folded(annotation: Any, value: Any, place: str) -> Any:
    members = list(_members(annotation))
    if isinstance(value, list):
        return [_folded(annotation, item, place) for item in value]
    if isinstance(value, Mapping) and (model := _model_in(annotation)):
        fields = model.model_fields
        return {
            key: _folded(fields[key].annotation, item, f"{place}{key}.") if key in fields else item
            for key, item in lower_keys(value, place).items()
        }
    if isinstance(value, bool) and bool not in members and (int in members or float in members):
        raise InputError(f"{place.rstrip('.')} is {str(value).lower()}; expected a number")
    if isinstance(value, str):
        number = None if value.isdigit() else prefixed(value)
        if number is not None and _takes_prefixes(members, place):
            return int(number) if number.is_integer() and abs(number) < 2**53 else number
        choices = (c for m in members if get_origin(m) is Literal for c in get_args(m))
        return next((c for c in choices if str(c).lower() == value.strip().lower()), value)
    return value


def _takes_prefixes(members: list[Any], place: str) -> bool:
    """Rates, frequencies and counts do. In other units, as in "50m" seconds, one would mislead."""
    is_count = int in members and str not in members and not _SCALED_KEY.search(place)
    return is_count or bool(_RATE_KEY.search(place))


def _describe(root: type[BaseModel], problem: ErrorDetails, place: str) -> str:
    model: type[BaseModel] | None = root
    owner, path, hint = root, "", None
    for part in problem["loc"]:
        if isinstance(part, int):
            path += f"[{part + 1}]"
        elif model is not None:
            owner, path = model, f"{path}.{part}" if path else part
            field = model.model_fields.get(part)
            model = _model_in(field.annotation) if field else None
            hint = field.description if field else None
    note = f" ({hint.partition('. ')[0].rstrip('.')})" if hint else ""
    if problem["type"] == "extra_forbidden":
        advice = suggest(str(problem["loc"][-1]), owner.model_fields)
        return f"{place}{path:.100} is not a known key; {advice}"
    if problem["type"] == "missing" and isinstance(problem["input"], list):
        key = path.rpartition("[")[0]
        return f"{place}{key} is {problem['input']!r:.80}; expected more values{note}"
    if problem["type"] == "missing":
        return f"{place}{path} is missing{note}"
    message = problem["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if problem["type"] in ("model_type", "dict_type"):
        message = "expected a table of keys"
    elif problem["type"] in ("tuple_type", "list_type"):
        message = f"expected [[{path}]] tables" if model else "expected a list in [brackets]"
    elif problem["type"] == "path_type":
        message = "expected a path in quotes"
    elif problem["type"] == "float_parsing" and _RATE_KEY.search(f"{path}."):
        message = "expected a number, such as 250000, 2.5e5 or 250k"
    elif problem["type"] == "float_parsing":
        message = "expected a plain number, such as 0.5, with no unit"
    elif problem["type"] == "value_error" and isinstance(problem["input"], Mapping):
        # A rule about several keys, whose own message names them.
        return f"{f'{place}{path}'.rstrip('.: ')}: {message}".removeprefix(": ")
    value = repr(problem["input"])
    value = value if len(value) <= 80 else value[:77] + "..."
    return f"{f'{place}{path}'.rstrip('.')} is {value}; {message[0].lower()}{message[1:]}{note}"
