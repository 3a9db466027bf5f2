"""Making the method that a Learner's arguments name."""

from typing import Any

import numpy as np

from cbs.policy import plugin
from cbs.policy.horizon import HorizonMethod
from cbs.policy.method import Method, Setup
from cbs.policy.ranged import Ranged


def new_method(
    kind: type[Any], setup: Setup, rng: np.random.Generator, find_ranges: bool
) -> Method:
    """Return a method at the prior, given the class that the registry found."""
    if issubclass(kind, plugin.Method):
        return plugin.PluginAdapter(setup, rng, kind)
    if find_ranges and issubclass(kind, HorizonMethod):
        return Ranged(setup, rng, kind)
    method: Method = kind(setup, rng)
    return method
