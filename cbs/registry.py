"""Look-up in the tables of methods, links and drivers, whose entries load on first use."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from cbs.errors import InputError, suggest


def look_up(table: Mapping[str, str], name: object, place: str) -> Any:
    """Return the object that `table` lists as "module:name" under `name`, in any letter case."""
    key = name.strip().lower() if isinstance(name, str) else None
    if key is None or key not in table:
        raise InputError(f"{place} is {name!r}; {suggest(str(name), table)}")
    return resolve_name(table[key])
