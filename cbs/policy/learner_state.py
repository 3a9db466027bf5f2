"""The layout of `Learner.state()`, and the upgrade from older versions.

Version 1 held one budget and one method's state. Version 2 holds a list of each, with an entry for
every receiver, and packs the covariances of `track`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from pydantic import Field

from cbs.errors import InputError, InvariantError, suggest
from cbs.learn.saved import Count, Number, Saved
from cbs.policy.arguments import refuse
from cbs.policy.method import METHODS
from cbs.policy.presence import Presence
from cbs.policy.receivers import Receiver
from cbs.registry import is_class_path

STATE_VERSION = 2
_CHANGEABLE = ("protection", "window", "reserve", "objective", "receivers", "method", "find_ranges")


class _Generator(Saved):
    bit_generator: Literal["PCG64"]
    state: dict[Literal["state", "inc"], int]
    has_uint32: Count
    uinteger: Count


class _Budget(Saved):
    heard: Count
    charged: list[Count]


class LearnerState(Saved):
    """A state of the present version. Each method checks its own part."""

    version: int
    arguments: dict[str, Any]
    """Those of the Learner. Their `protection` is the one for a receiver that is added later."""
    rng: _Generator
    protection: list[Number] = Field(min_length=1)
    budget: list[_Budget]
    method: list[dict[str, Any]]
    presence: list[dict[str, Any]]

    def check_changes(self, changes: dict[str, Any]) -> None:
        """Refuse what `from_state` cannot do. A state may be someone else's, so it imports nothing."""
        for key in changes.keys() - _CHANGEABLE:
            raise InputError(f"{key} cannot change in a saved state; {suggest(key, _CHANGEABLE)}")
        if (changes.get("receivers", count := len(self.protection)) or 1) != count:
            refuse("receivers", changes["receivers"], f"{count}, as in the state")
        if is_class_path(method := self.arguments["method"]) and "method" not in changes:
            raise InputError(
                f"the state's method is {method!r}, which would be imported; if you trust it, pass "
                f"method={method!r}"
            )
        if method in METHODS and changes.get("method", method) != method:
            raise InputError(f"method cannot change in a saved state of {method!r}; leave it out")
        if self.arguments.get("find_ranges") and not changes.get("find_ranges", True):
            refuse("find_ranges", changes["find_ranges"], "True, as in the state")

    def restore(self, receivers: Sequence[Receiver], rng: np.random.Generator, method: str) -> None:
        """Put the saved values into new receivers of this method, and into their generator."""
        if {len(self.budget), len(self.method), len(self.presence)} != {len(receivers)}:
            raise ValueError("its parts are about different numbers of receivers")
        for k, receiver in enumerate(receivers):
            receiver.budget.restore(dict(self.budget[k]))
            if method == self.arguments["method"]:
                receiver.method.restore(self.method[k])
            receiver.presence = Presence.from_state(self.presence[k])
        rng.bit_generator.state = self.rng.model_dump()


def write_state(
    arguments: dict[str, Any], receivers: Sequence[Receiver], rng: np.random.Generator
) -> dict[str, Any]:
    """Return a Learner's parts as plain data."""
    return {
        "version": STATE_VERSION,
        "arguments": arguments,
        "rng": rng.bit_generator.state,
        "protection": [each.protection for each in receivers],
        "budget": [each.budget.state() for each in receivers],
        "method": [each.method.state() for each in receivers],
        "presence": [each.presence.state() for each in receivers],
    }


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Turn whatever a damaged state raises into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, ArithmeticError, InvariantError) as error:
        problem = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"the state is damaged ({problem}); expected what Learner.state() returned"
        ) from None


def read_state(state: Any) -> LearnerState:
    """Return a state of any version as one of the present version."""
    if not isinstance(state, dict):
        refuse("state", state, "the dict that Learner.state() returned")
    if state.get("version") not in (1, STATE_VERSION):
        refuse("the state's version", state.get("version"), f"1 to {STATE_VERSION}")
    if state["version"] == 1:
        state = state | {
            "arguments": state["arguments"] | {"receivers": None, "find_ranges": False},
            "protection": [state["arguments"]["protection"]],
            "budget": [state["budget"]],
            "method": [state["method"]],
            "presence": [Presence().state()],
        }
    return LearnerState.read(state)
