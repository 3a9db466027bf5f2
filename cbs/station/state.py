"""All that a station keeps across a restart, and the records from which it can be rebuilt."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbs.arrays import Vector
from cbs.config.bounds import SafetyBounds
from cbs.config.station import LearnerSettings, SuSettings
from cbs.learner import Learner
from cbs.station.records import LearnData, Record
from cbs.station.sus.timeline import Powers


@dataclass
class PersistentState:
    """A Learner with its SUs' names. Every change to it is either recorded or checkpointed."""

    learner: Learner
    names: list[str]
    """The SUs, in the learner's order. Nothing else in the station knows that order."""
    basis: dict[str, Any]
    """What the belief is about, and how it was formed. It is void if this changes."""
    to_listen: int
    """Events still to be heard before the window is known."""
    calibrations: dict[str, str] = field(default_factory=dict)
    ceilings: dict[str, Any] = field(default_factory=dict)
    hold_off: dict[str, float] = field(default_factory=dict)
    stuck: set[str] = field(default_factory=set)
    """The SUs whose radios said that they were on when they should have been off."""
    _learned: tuple[Powers | None, Vector | None] = (None, None)

    def checkpoint(self) -> dict[str, Any]:
        """Return it all as plain data."""
        self._learned = (None, None)
        return {
            "learner": self.learner.state(),
            "names": list(self.names),
            "basis": self.basis,
            "to_listen": self.to_listen,
            "calibrations": dict(self.calibrations),
            "ceilings": self.ceilings,
            "hold_off": self.hold_off,
            "stuck": sorted(self.stuck),
        }

    @classmethod
    def from_checkpoint(cls, data: dict[str, Any], method: str) -> "PersistentState":
        """Rebuild it. `method` is the checkpoint's own, or else stands in for a plug-in."""
        keys = ("names", "basis", "to_listen", "calibrations", "ceilings", "hold_off")
        learner, stuck = Learner.from_state(data["learner"], method=method), data.get("stuck", ())
        return cls(learner, **{key: data[key] for key in keys}, stuck=set(stuck))

    def hear(self, charged: bool) -> None:
        """Move the window on by one event."""
        self.learner.budget.record(charged)
        self.to_listen = max(0, self.to_listen - 1)

    def learn(self, power_mw: Powers, ack: bool) -> LearnData:
        """Learn from an event, and return its record, which has the powers only if they are new."""
        data = LearnData(ack=ack)
        if power_mw is not self._learned[0]:
            data["power_mw"] = self.in_order(power_mw)
            self._learned = (power_mw, np.array(data["power_mw"]))
        assert self._learned[1] is not None
        self.learner.learn(self._learned[1], ack)
        return data

    def in_order(self, power_mw: Powers) -> list[float]:
        """Return these powers as the learner takes them, with 0 for an SU that is left out."""
        return [power_mw.get(name, 0.0) for name in self.names]

    def forget(self, names: Sequence[str]) -> None:
        """Return these SUs to the prior."""
        self.learner.forget([self.names.index(name) for name in names])
        self.ceilings = {name: kept for name, kept in self.ceilings.items() if name not in names}

    def add(self, su: SuSettings) -> None:
        """Add an SU at the prior."""
        self.learner.add_user(su.max_power_dbm, link_snr_db=su.link_snr_db, weight=su.weight)
        self.names.append(su.name)

    def remove(self, name: str) -> None:
        """Remove an SU."""
        self.learner.remove_user(self.names.index(name))
        self.names.remove(name)
        self.calibrations.pop(name, None)
        self.stuck.discard(name)
        self.ceilings = {other: kept for other, kept in self.ceilings.items() if other != name}

    def redo(self, record: Record) -> Vector | None:
        """Repeat what a record says was done. For an `ask`, return the powers chosen this time."""
        data = record.data
        match record.kind:
            case "feedback" if data["outcome"] != "unheard":
                for _ in range(data.get("count", 1)):
                    self.hear(data["exposed"] and data["outcome"] != "ack")
            case "learn":
                if "power_mw" in data:
                    self._learned = (None, np.array(data["power_mw"]))
                assert self._learned[1] is not None
                self.learner.learn(self._learned[1], data["ack"])
            case "user":
                self.learner.update_user(self.names.index(data["su"]), **data["values"])
                if "calibration" in data:
                    self.calibrations[data["su"]] = data["calibration"]
            case "agent":
                (self.stuck.add if data["state"] == "stuck" else self.stuck.discard)(data["su"])
            case "jams":
                self.ceilings, self.hold_off = data["ceilings"], data["hold_off"]
            case "forget":
                self.forget(self.names if data["su"] is None else [data["su"]])
            case "ask":
                return self.learner.ask(np.array(data["cap_mw"]))
        return None


def method_of(checkpoint: dict[str, Any]) -> str:
    """Return the name of a checkpoint's method. It may be that of a module, and is not trusted."""
    return str(checkpoint["learner"]["arguments"]["method"])


def basis_of(protected: dict[str, Any], learner: LearnerSettings) -> dict[str, Any]:
    """Return the facts that a belief rests on."""
    formed = learner.model_dump(
        mode="json", include={"method", "limit_range_dbm", "horizon", "samples"}
    )
    return {"protected": protected, "formed": formed}


def fresh_state(
    sus: Sequence[SuSettings],
    settings: LearnerSettings,
    bounds: SafetyBounds,
    protected: dict[str, Any],
) -> PersistentState:
    """Return the state of a station that knows nothing, not even its last window."""
    learner = Learner(
        max_power_dbm=[su.max_power_dbm for su in sus],
        limit_range_dbm=settings.limit_range_dbm,
        protection=bounds.protection,
        method=settings.method,
        horizon=settings.horizon,
        window=bounds.window,
        link_snr_db=[su.link_snr_db for su in sus],
        seed=settings.seed,
        reserve=bounds.reserve,
        weights=[su.weight for su in sus],
        objective=settings.objective,
        samples=settings.samples,
        find_ranges=True,
    )
    return PersistentState(
        learner, [su.name for su in sus], basis_of(protected, settings), bounds.window
    )
