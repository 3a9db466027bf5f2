"""A digest of the code that a run depends on.

Researchers edit the methods, and must not be handed the runs of yesterday's code.
"""

import hashlib
import site
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from cbs.policy.method import METHODS
from cbs.registry import look_up
from cbs.sim.experiment import CONTENDERS

_OURS = ("learner.py", "learn/*.py", "policy/*.py", "sim/*.py")
_CODE = (".py", ".so", ".pyd")


@cache
def code_digest(method: str) -> bytes:
    """Return a digest that changes with our code, and with the method's if it is a plug-in."""
    root = Path(__file__).parent.parent
    paths = {path for pattern in _OURS for path in root.glob(pattern)}
    if method not in CONTENDERS:
        paths |= set(_plugin_files(look_up(METHODS, method, "methods", "methods")))
    files = (path for path in sorted(paths) if path.suffix in _CODE and path.is_file())
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def _plugin_files(plugin: type) -> Iterator[Path]:
    """Yield the packages of a class and its bases, and the user's own modules that are loaded.

    The neighbours of those count too, since a function may import one later.
    """
    for package in {base.__module__.partition(".")[0] for base in plugin.__mro__} - {"cbs"}:
        yield from _files([package])
        for folder in getattr(sys.modules.get(package), "__path__", ()):
            yield from Path(folder).rglob("*")
    installed = (sys.prefix, sys.base_prefix, site.getusersitepackages())
    loaded = [name for name in sys.modules if name.partition(".")[0] not in ("cbs", "hw")]
    for folder in {path.parent for path in _files(loaded)}:
        if not any(folder.is_relative_to(prefix) for prefix in installed):
            yield from folder.glob("*")


def _files(modules: Iterable[str]) -> Iterator[Path]:
    for name in modules:
        if file := getattr(sys.modules.get(name), "__file__", None):
            yield Path(file)
