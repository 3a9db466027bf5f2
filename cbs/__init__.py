"""A cognitive base station. The names listed here are the public Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from cbs.errors import InputError

if TYPE_CHECKING:
    from cbs.agent.loop import Agent
    from cbs.learner import Learner

__all__ = ["Agent", "InputError", "Learner"]
__version__ = "0.2.0"

# Loaded on first use, so that `cbs --help` does not wait for NumPy.
_HOMES = {"Agent": "cbs.agent.loop", "Learner": "cbs.learner"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'cbs' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
