"""All that a station keeps across a restart, and the records from which it can be rebuilt."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from typing import Any, Self, cast

import numpy as np

from cbs.arrays import Vector
from cbs.config.bounds import Pu, SafetyBounds
from cbs.config.station import LearnerSettings, SuSettings
from cbs.learner import Learner
from cbs.station.records import AskData, ChargeData, LearnData, Record
from cbs.station.sus.timeline import Powers

_PLANNED_SHARES = {"packets": 0.3, "throughput": 0.45}
"""The share of its budget that a station's learner expects later probes to use. It is more than a
Learner's own, because packets sent while the powers change are lost and teach nothing, and because a
PU that has lowered its rate is slow to recover."""
_SPREAD_DB_AFTER_A_MINUTE = 1.0
_MOST_SPREAD_DB = 10.0
_ABOUT_A_RECEIVER = ("feedback", "charge", "reference", "learn", "gap", "return", "jams")


def widening_db(unheard_s: float) -> float:
    """Return how far limits may have moved in this time: they are taken to be a random walk."""
    return min(_MOST_SPREAD_DB, _SPREAD_DB_AFTER_A_MINUTE * math.sqrt(unheard_s / 60))


@dataclass
class SavedReceiver:
    """What is kept of one receiver, beside its belief and its budget in the learner."""

    name: str
    address: str
    transmitter: str | None
    """None if it was saved before transmitters were told apart."""
    to_listen: int
    """Events still to be heard before its window is known."""
    unfit: bool = False
    """Its feedback ruled out protecting it. That evidence is not kept, so a restart must listen."""
    jams: dict[str, Any] = field(default_factory=dict)
    gaps: dict[str, float] = field(default_factory=dict)
    unaided: dict[str, float] = field(default_factory=dict)
    """Its link's figures in silence. A restart may find it still slowed, so they must be kept."""

    def is_same_as(self, pu: Pu) -> bool:
        """Is this the receiver that was saved, under whatever name?"""
        if self.transmitter is None:
            return self.address in ("", pu.address)
        return (self.address, self.transmitter) == (pu.address, pu.transmitter)


@dataclass
class PersistentState:
    """A Learner with its SUs' names. Every change to it is either recorded or checkpointed."""

    learner: Learner
    names: list[str]
    """The SUs, in the learner's order. Nothing else in the station knows that order."""
    receivers: list[SavedReceiver]
    basis: dict[str, Any]
    """What the beliefs are about, and how they were formed. They are void if this changes."""
    planned_share: float
    """Saved, so that a run replays with the figure that it ran with."""
    calibrations: dict[str, str] = field(default_factory=dict)
    stuck: set[str] = field(default_factory=set)
    """The SUs whose radios said that they were on when they should have been off."""
    _learned: tuple[Powers | None, Vector | None] = (None, None)

    def checkpoint(self) -> dict[str, Any]:
        """Return it all as plain data."""
        self._learned = (None, None)
        return {
            "learner": self.learner.state(),
            "names": list(self.names),
            "receivers": [asdict(receiver) for receiver in self.receivers],
            "basis": self.basis,
            "planned_share": self.planned_share,
            "calibrations": dict(self.calibrations),
            "stuck": sorted(self.stuck),
        }

    @classmethod
    def from_checkpoint(cls, data: Mapping[str, Any], method: str) -> Self:
        """Rebuild it, from any schema. `method` is its own, or else stands in for a plug-in."""
        if "receivers" not in data:
            data = _from_version_1(data)
        receivers = [SavedReceiver(**receiver) for receiver in data["receivers"]]
        learner = Learner.from_state(data["learner"], receivers=len(receivers), method=method)
        return cls(
            learner,
            data["names"],
            receivers,
            data["basis"],
            data["planned_share"],
            data["calibrations"],
            set(data["stuck"]),
        )

    @property
    def _counts_packets(self) -> bool:
        return "protects" not in self.basis["protected"]

    def in_order(self, power_mw: Powers) -> list[float]:
        """Return these powers as the learner takes them, with 0 for an SU that is left out."""
        return [power_mw.get(name, 0.0) for name in self.names]

    def hear(self, charged: bool, receiver: int, count: int = 1) -> None:
        """Move a receiver's window on by so many events, or slots."""
        self.learner.budgets[receiver].record(charged, count)
        saved = self.receivers[receiver]
        saved.to_listen = max(0, saved.to_listen - count)

    def charge(self, data: ChargeData, receiver: int) -> None:
        """Move a receiver's window on as this record says."""
        self.hear(False, receiver, data["slots"] - data["charged"])
        self.hear(True, receiver, data["charged"])

    def learn(self, power_mw: Powers, ack: bool, receiver: int, count: int) -> LearnData:
        """Learn from like events, and return their record, which has the powers only if new."""
        data = LearnData(ack=ack, count=count) if count > 1 else LearnData(ack=ack)
        if power_mw is not self._learned[0]:
            data["power_mw"] = self.in_order(power_mw)
            self._learned = (power_mw, np.array(data["power_mw"]))
        self._learn_again(ack, receiver, count)
        return data

    def _learn_again(self, ack: bool, receiver: int, count: int) -> None:
        if self._learned[1] is None:
            raise ValueError("an event is learned under no powers")
        self.learner.learn(self._learned[1], ack, receiver, count)

    def ask(self, data: AskData) -> Vector:
        """Return the learner's answer to the question in this record."""
        pinned_mw = np.array(data["pinned_mw"], float) if "pinned_mw" in data else None
        for budget in self.learner.budgets:
            budget.planned_share = self.planned_share
        with ExitStack() as stack:
            for budget in self.learner.budgets if "reserve" in data else ():
                stack.enter_context(budget.reserving(data["reserve"]))
            return self.learner.ask(np.array(data["cap_mw"]), pinned_mw, data.get("absent", ()))

    def forget(self, names: Sequence[str]) -> None:
        """Return these SUs to the prior."""
        self.learner.forget([self.names.index(name) for name in names])
        self._drop_ceilings(names)

    def _drop_ceilings(self, names: Sequence[str]) -> None:
        for receiver in self.receivers:
            kept = {n: c for n, c in receiver.jams.get("ceilings", {}).items() if n not in names}
            receiver.jams = receiver.jams | {"ceilings": kept}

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
        self._drop_ceilings([name])

    def redo(self, record: Record) -> Vector | None:
        """Repeat what a record says was done. For an `ask`, return the powers chosen this time."""
        data, index = record.data, 0
        if record.kind in _ABOUT_A_RECEIVER and "receiver" in data:
            index = [receiver.name for receiver in self.receivers].index(data["receiver"])
        match record.kind:
            case "feedback" if data["outcome"] != "unheard" and self._counts_packets:
                self.hear(data["exposed"] and data["outcome"] != "ack", index, data.get("count", 1))
            case "charge":
                self.charge(cast("ChargeData", data), index)
            case "reference":
                self.receivers[index].unaided = data["unaided"]
            case "learn":
                if "power_mw" in data:
                    self._learned = (None, np.array(data["power_mw"]))
                self._learn_again(data["ack"], index, data.get("count", 1))
            case "gap":
                self.learner.learn_gap(data["power_mw"], data["pause_chance"], index)
            case "return":
                self.learner.widen(data["spread_db"], index)
            case "jams":
                self.receivers[index].jams = data["jams"]
            case "user":
                self.learner.update_user(self.names.index(data["su"]), **data["values"])
                if "calibration" in data:
                    self.calibrations[data["su"]] = data["calibration"]
            case "agent":
                (self.stuck.add if data["state"] == "stuck" else self.stuck.discard)(data["su"])
            case "forget":
                self.forget(self.names if data["su"] is None else [data["su"]])
            case "ask":
                return self.ask(cast("AskData", data))
        return None


def method_of(checkpoint: Mapping[str, Any]) -> str:
    """Return the name of a checkpoint's method. It may be that of a module, and is not trusted."""
    return str(checkpoint["learner"]["arguments"]["method"])


def _from_version_1(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return a checkpoint of schema 1, which had one receiver, as it would be written now."""
    protected = dict(data["basis"]["protected"])
    jams = {"ceilings": data["ceilings"], "hold_off": data["hold_off"]}
    only = SavedReceiver(
        Pu.UNNAMED, protected.pop("pu_receiver", ""), None, data["to_listen"], jams=jams
    )
    basis = data["basis"] | {"protected": protected}
    return {**data, "receivers": [asdict(only)], "basis": basis, "stuck": [], "planned_share": 0.2}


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
        protection=[pu.protection for pu in bounds.pu],
        method=settings.method,
        horizon=settings.horizon,
        window=bounds.window,
        link_snr_db=[su.link_snr_db for su in sus],
        seed=settings.seed,
        reserve=bounds.reserve,
        weights=[su.weight for su in sus],
        objective=settings.objective,
        samples=settings.samples,
        receivers=len(bounds.pu),
        find_ranges=True,
    )
    formed = settings.model_dump(
        mode="json", include={"method", "limit_range_dbm", "horizon", "samples"}
    )
    receivers = [
        SavedReceiver(pu.name, pu.address, pu.transmitter, bounds.window) for pu in bounds.pu
    ]
    if bounds.protects != "packets":
        # A window of slots is no window of packets, and a limit means something else.
        protected = protected | {"protects": bounds.protects}
    basis = {"protected": protected, "formed": formed}
    return PersistentState(
        learner, [su.name for su in sus], receivers, basis, _PLANNED_SHARES[bounds.protects]
    )
