"""Numba, set up one way for every inner loop. Import this only from lazily loaded modules."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[F], F]:
    """Compile a function: cached on disk, and releasing the GIL so that it stalls no event loop."""
    return cast("Callable[[F], F]", numba.njit(cache=True, nogil=True, **options))
