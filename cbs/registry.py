"""Look-up of methods, links, sources and drivers: the built-in ones, and plug-ins.

Each loads on first use. A plug-in is named by an entry point in the group `cbs.<kind>`, or as
"module:Class".
"""

import re
from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any, Literal

from cbs.errors import InputError, suggest

Kind = Literal["methods", "links", "sources", "transmitters"]

_BASES: dict[Kind, str] = {
    "methods": "cbs.policy.plugin:Method",
    "links": "cbs.links.base:LinkSettings",
    "sources": "cbs.feedback.source:SourceSettings",
    "transmitters": "hw.transmitter:TransmitterSettings",
}
_CLASS_PATH = re.compile(r"[\w.]+:[\w.]+")


def is_class_path(name: object) -> bool:
    """Does this name a module to import, rather than something built in or installed?"""
    return isinstance(name, str) and bool(_CLASS_PATH.fullmatch(name.strip()))


def _installed(kind: Kind | None) -> dict[str, set[str]]:
    """Return what the installed packages offer under each name. None of them is imported."""
    from importlib.metadata import entry_points  # It is slow, and built-in names never need it.

    found: dict[str, set[str]] = {}
    for point in entry_points(group=f"cbs.{kind}") if kind else ():
        found.setdefault(point.name.lower(), set()).add(f"{point.module}:{point.attr}")
    return found


def canonical(table: Mapping[str, str], name: object, kind: Kind | None = None) -> str:
    """Return a name as it is stored, and import nothing. Raises ValueError with advice."""
    if kind and isinstance(name, type):
        return f"{name.__module__}:{name.__qualname__}"
    text = name.strip() if isinstance(name, str) else ""
    if kind and is_class_path(text):
        return text
    if text.lower() in table or text.lower() in (installed := _installed(kind)):
        return text.lower()
    advice = suggest(str(name)[:50], [*table, *sorted(installed.keys() - table.keys())])
    if kind and advice.startswith("expected"):
        advice += "; if it is a plug-in, install its package"
    raise ValueError(advice)


def look_up(table: Mapping[str, str], name: object, place: str, kind: Kind | None = None) -> Any:
    """Return the class that `table` lists as "module:name" under `name`, in any letter case.

    With `kind`, the name may also be that of a plug-in of this kind, or the plug-in's class itself.
    """
    try:
        key = canonical(table, name, kind)
        if key in table or kind is None:
            return resolve_name(table[key])
        return _checked(name if isinstance(name, type) else _imported(key, kind), kind)
    except ValueError as error:
        raise InputError(f"{place} is {name!r:.200}; {error}") from error.__cause__


def _imported(name: str, kind: Kind) -> object:
    path, *others = [name] if is_class_path(name) else sorted(_installed(kind)[name])
    if others:
        raise ValueError(f"two packages offer it; write {path!r} or {others[0]!r} in its place")
    try:
        return resolve_name(path)
    except (Exception, SystemExit) as error:  # A plug-in's module may raise anything.
        problem = f"{path} cannot be loaded ({type(error).__name__}: {error})"
        if isinstance(error, ModuleNotFoundError):
            problem += "; install its package, or add its folder to PYTHONPATH"
        raise ValueError(problem) from error


def _checked(plugin: object, kind: Kind) -> type:
    base = resolve_name(_BASES[kind])
    if not (isinstance(plugin, type) and issubclass(plugin, base)):
        raise ValueError(f"expected a subclass of cbs.plugins.{base.__name__}")
    if missing := sorted(getattr(plugin, "__abstractmethods__", ())):
        raise ValueError(f"expected it to define {' and '.join(missing)}")
    return plugin
