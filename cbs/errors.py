"""The user's mistakes and our own are different exception types."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the place, the value and what would work."""


class BusyError(InputError):
    """A port or a state directory that someone else holds. Unlike other bad input, it may pass."""


class InvariantError(RuntimeError):
    """Something that must always hold does not. It stops transmission."""


class PluginError(InvariantError):
    """A plug-in method raised, or returned nonsense."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of an error message that helps with a misspelt name.

    >>> suggest("windw", ["window", "seed"])
    "did you mean 'window'?"
    """
    names = list(known)
    close = get_close_matches(word[:100].lower(), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(names)}"


def missing_extra(purpose: str, extra: str) -> InputError:
    """Return the error for a feature whose optional packages are not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra; in the cbs checkout, run: pip install '.[{extra}]'"
    )
