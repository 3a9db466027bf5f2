"""Numba, set up one way for every inner loop. Import this only from lazily loaded modules.

Numba builds a kernel's callees and constants into its machine code, but checks only the kernel's
own file before it reuses that code. So the cache files here are named by a digest of the kernel's
module and of all that it imports from its own package or `hw`, directly or not.
"""

import ast
import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.core.runtime import rtsys
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[F], F]:
    """Compile a function: cached on disk, and releasing the GIL so that it stalls no event loop."""

    def compiled(function: F) -> F:
        dispatcher = numba.njit(nogil=True, **options)(function)
        # This is all that `cache=True` does, with another class.
        dispatcher._cache = (_Cache if options.get("_nrt", True) else _QuickCache)(function)
        return cast("F", dispatcher)

    return compiled


def routine(*, allocates: bool = True) -> Callable[[F], F]:
    """Let kernels call a function. That compiles faster than a kernel; from Python it is slow.

    One that allocates nothing needs no reference counts, which makes passing arrays to it free.
    """
    return cast("Callable[[F], F]", register_jitable(_nrt=allocates))


def _imported(node: ast.AST, package: str) -> Iterator[str]:
    """Yield the dotted names that a module imports when it is loaded."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        source = resolve_name("." * node.level + (node.module or ""), package)
        yield source
        yield from (f"{source}.{alias.name}" for alias in node.names)
    elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imported(child, package)


@cache
def _read(folder: Path, name: str) -> tuple[bytes, list[str]]:
    """Return a module's digest and its imports. A name that is no module has neither.

    The files are found by name, so that the result does not depend on what else has been loaded.
    """
    base = folder.joinpath(*name.split("."))
    as_package, as_module = base / "__init__.py", base.with_suffix(".py")
    for path, package in ((as_package, name), (as_module, name.rpartition(".")[0])):
        if path.is_file():
            source = path.read_bytes()
            return hashlib.sha256(source).digest(), list(_imported(ast.parse(source), package))
    return b"", []


def _digest(function: Callable[..., Any]) -> str:
    """Return a digest of a function's module and of what it imports, as described above."""
    names = [function.__module__]
    root, source = names[0].partition(".")[0], Path(function.__code__.co_filename)
    folder = source.parents[names[0].count(".") + (source.stem == "__init__")]
    for each in names:
        found = {
            other for other in _read(folder, each)[1] if other.partition(".")[0] in (root, "hw")
        }
        names.extend(sorted(found.difference(names)))
    return hashlib.sha256(b"".join(_read(folder, each)[0] for each in names)).hexdigest()[:16]


class _Naming(caching.CompileResultCacheImpl):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self.digest = _digest(function)
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return str(super().get_filename_base(f"{fullname}-{self.digest}", abiflags))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Naming

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save new code, and delete that of this module's older versions and of removed modules."""
        super().save_overload(signature, compiled)
        source, digest = Path(self._py_func.__code__.co_filename), self._impl.digest
        for path in Path(self.cache_path).glob("*.nb[ic]"):
            owner = source.with_stem(path.name.partition(".")[0])
            if (owner == source and digest not in path.name) or not owner.exists():
                with suppress(OSError):
                    path.unlink()


class _QuickCache(_Cache):
    """For a kernel that allocates nothing, and so needs none of Numba's library once it is compiled.

    Numba would import all of that before it looked in the cache, which takes most of a start-up.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with suppress(OSError):
            return self._load_overload(signature, context)
        return None
