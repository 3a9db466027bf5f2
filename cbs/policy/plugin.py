"""Other people's methods: the small class that they write, and the adapter that runs it."""

import hashlib
import inspect
import json
import logging
import reprlib
import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbs.arrays import Vector, from_db
from cbs.errors import PluginError
from cbs.learn.saved import Saved
from cbs.policy.arguments import MAX_LEVEL_DBM
from cbs.policy.attributes import decode, encode
from cbs.policy.budget import Budget
from cbs.policy.method import Radios, Setup
from cbs.policy.monitored import Monitored

MAX_SAVED_BYTES = 4_000_000
"""A station saves every minute, on the thread that steers the SUs."""

log = logging.getLogger("cbs.plugins")


class Method(ABC):
    """A learning method. The Learner holds it to the budget and the radios, and saves its attributes."""

    limits_dbm: Any
    """Its estimate of each user's limit: an attribute that `start` sets, or a property."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        self.setup, self.rng = setup, rng
        self.start()

    @abstractmethod
    def start(self) -> None:
        """Begin with nothing learned. `self.setup` and `self.rng` are ready."""

    @abstractmethod
    def propose(self, radios: Radios) -> ArrayLike:
        """Return the next power in mW for each user."""

    @abstractmethod
    def learn(self, power_mw: Vector, ack: bool) -> None:
        """Take the feedback on one packet that was sent under these powers, not all of them zero."""


class _State(Saved):
    monitor: dict[str, Any]
    source: str
    attributes: list[Any] | None


def _source_digest(kind: type) -> str:
    try:
        return hashlib.sha256(inspect.getsource(kind).encode()).hexdigest()
    except (OSError, TypeError):  # It was typed at a prompt, or is compiled.
        return ""


class PluginAdapter(Monitored):
    """Runs a plug-in as one of our methods, and trusts nothing that it returns."""

    probing = True
    """This makes a station wait for each probe's feedback, as simple methods expect."""

    def __init__(self, setup: Setup, rng: np.random.Generator, kind: type[Method]) -> None:
        super().__init__(setup, rng)
        self._kind, self._source = kind, _source_digest(kind)
        self._failure = ""
        self._warned = False
        self._start()

    def _start(self) -> None:
        with self._guard("start"):
            self._plugin = self._kind(self._setup, self._rng)

    @contextmanager
    def _guard(self, step: str) -> Iterator[None]:
        """Turn any fault into a PluginError. After one, the plug-in never chooses powers again."""
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            file = getattr(inspect.getmodule(self._kind), "__file__", None)
            lines = [frame.lineno for frame in frames if frame.filename == file]
            self._failure = (
                f"the method {self._kind.__module__}:{self._kind.__qualname__} failed in {step}"
                f"{f' at {file}, line {lines[-1]}' if lines else ''}: {type(error).__name__}: {error}"
            )
            raise PluginError(self._failure) from error

    def _one_each(self, given: Any, low: float, high: float) -> Vector:
        values = np.array(given, ndmin=1)
        sound = values.shape == (self._setup.users,) and values.dtype.kind in "fiu"
        if not (sound and np.all((values >= low) & (values <= high) & np.isfinite(values))):
            raise ValueError(
                f"it gave {reprlib.repr(values.tolist())}; expected {self._setup.users} finite "
                f"numbers from {low:g} to {high:g}"
            )
        return values.astype(np.float64)

    @property
    def gains(self) -> Vector:
        with self._guard("limits_dbm"):
            limits_dbm = self._one_each(self._plugin.limits_dbm, -np.inf, np.inf)
        return from_db(-limits_dbm.clip(-MAX_LEVEL_DBM, MAX_LEVEL_DBM))

    def propose(self, radios: Radios, budget: Budget) -> Vector:
        if self._failure:
            raise PluginError(self._failure)
        self._monitor.begin_probe()
        with self._guard("propose"):
            # It gets a copy, since changing the caps in place would lift them.
            return self._one_each(self._plugin.propose(deepcopy(radios)), 0.0, np.inf)

    def learn(self, power_mw: Vector, nack: bool) -> None:
        self._monitor.learn(power_mw, nack)
        if power_mw.any():
            with self._guard("learn"):
                self._plugin.learn(power_mw.copy(), not nack)

    def widen(self, spread_db: float) -> None:
        self._monitor.widen(spread_db)

    def select(self, sources: Sequence[int | None]) -> None:
        """We cannot tell which of its attributes are about which user, so it starts again."""
        self._monitor.select(sources)
        self._setup = replace(self._setup, users=len(sources))
        self._start()

    def _attributes(self) -> list[Any] | None:
        own = {k: v for k, v in vars(self._plugin).items() if k not in ("setup", "rng")}
        try:
            data: list[Any] = encode(own)
            if len(json.dumps(data)) > MAX_SAVED_BYTES:
                raise ValueError(f"its attributes are over {MAX_SAVED_BYTES:,} bytes")
        except (TypeError, ValueError, RecursionError) as error:
            if not self._warned:
                log.warning("%s will start afresh when restored: %s", self._kind.__name__, error)
            self._warned = True
            return None
        return data

    def state(self) -> dict[str, Any]:
        return {
            "monitor": self._monitor.state(),
            "source": self._source,
            "attributes": None if self._failure else self._attributes(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        saved = _State.read(state)
        self._monitor.restore(saved.monitor)
        if saved.source != self._source:
            log.warning("%s has been edited, so it starts afresh", self._kind.__name__)
        elif saved.attributes is not None:
            vars(self._plugin).update(decode(saved.attributes))
