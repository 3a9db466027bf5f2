"""One key of a settings model, as a row of the reference."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from scripts.reference.markdown import UndescribedError, code_list

_SIGNS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_LARGEST_BOUND = 2**53
"""A bound of this size only keeps a number within its type, and tells the reader nothing."""


class Key(NamedTuple):
    """The cells of a row."""

    name: str
    default: str
    range: str
    meaning: str


def inner_model(field: FieldInfo) -> type[BaseModel] | None:
    """Return the model of the table, or of the tables, that a key holds."""
    types = (field.annotation, *get_args(field.annotation))
    return next((t for t in types if isinstance(t, type) and issubclass(t, BaseModel)), None)


def keys_of(model: type[BaseModel]) -> dict[str, Key]:
    """Return the row of each of a model's keys."""
    schemas = model.model_json_schema()["properties"]
    rows = {}
    for name, field in model.model_fields.items():
        meaning, _, default = (field.description or "").partition("Default: ")
        if not meaning:
            raise UndescribedError(f"{model.__name__}.{name} needs a description")
        default = default.removesuffix(".") or _default(field)
        rows[name] = Key(f"`{name}`", default, _range(schemas[name]), meaning.strip())
    return rows


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = to_jsonable_python(field.get_default(call_default_factory=True))
    return "none" if value in (None, "", []) else f"`{_as_toml(value)}`"


def _as_toml(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_toml, value))}]"
    return number(value) if isinstance(value, float) else json.dumps(value)


def number(value: float) -> str:
    """Return a number as one would type it.

    >>> [number(value) for value in (0.5, 19000.0, 2.5e8, 6e-5, -1e9)]
    ['0.5', '19000', '2.5e8', '6e-5', '-1e9']
    """
    digits, _, exponent = f"{value:g}".partition("e")
    return f"{digits}e{int(exponent)}" if exponent else digits


def _range(schema: Mapping[str, Any]) -> str:
    """Return the choices or the bounds in a JSON schema; for a list, those of its items."""
    if "enum" in schema:
        return code_list(schema["enum"])
    if inner := schema.get("anyOf") or schema.get("prefixItems"):
        return _range(inner[0])
    if "items" in schema:
        most = f"up to {schema['maxItems']}" if "maxItems" in schema else ""
        return _range(schema["items"]) or most
    bounds = [
        (sign, number(schema[key]))
        for key, sign in _SIGNS.items()
        if abs(schema.get(key, _LARGEST_BOUND)) < _LARGEST_BOUND
    ]
    if [sign for sign, _ in bounds] == ["≥", "≤"]:
        return " to ".join(value for _, value in bounds)
    return ", ".join(sign + value for sign, value in bounds)
