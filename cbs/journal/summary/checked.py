"""The records that are summarised, checked as they are read: a journal may hold anything."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, TypeAdapter, model_validator

from cbs.config.bounds import Pu
from cbs.policy.budget import allowed_nacks

_Figure = Annotated[float, Field(ge=-1e6, le=1e6)]
_Rate = Annotated[float, Field(ge=0, le=1e15)]
_Count = Annotated[int, Field(ge=0, le=10**15)]
_RATE_HZ = TypeAdapter[float](Annotated[float, Field(ge=1e-9, le=1e15)])


class BudgetLimit(BaseModel, frozen=True):
    """The budget that one receiver had to keep."""

    protection: Annotated[float, Field(gt=0, lt=1)]
    window: Annotated[int, Field(ge=1, le=10**9)]
    slot_s: Annotated[float, Field(gt=0, le=1e9)] | None = None
    """If throughput is protected, the window and the budget count slots of time this long."""

    @property
    def allowed(self) -> int:
        """The charged NACKs that a window may hold."""
        return allowed_nacks(self.protection, self.window)


def budgets_in_rules(rules: Mapping[str, Any]) -> dict[str, BudgetLimit]:
    """Return each receiver's budget by its name, from the `rules` of a start."""
    slot_s = None
    if rules.get("protects") == "throughput":
        slot_s = 1 / _RATE_HZ.validate_python(rules["max_feedback_rate_hz"])
    receivers = rules.get("pu") or [{"name": Pu.UNNAMED, "protection": rules["protection"]}]
    return {
        str(pu["name"]): BudgetLimit(
            protection=pu["protection"], window=rules["window"], slot_s=slot_s
        )
        for pu in receivers
    }


def budgets_in_checkpoint(data: Mapping[str, Any]) -> dict[str, BudgetLimit]:
    """Return the same from a checkpoint, for a run whose start was dropped."""
    memory, learner = data["memory"], data["memory"]["learner"]
    pairs = zip(memory.get("receivers", ()), learner.get("protection", ()), strict=False)
    receivers = [{"name": pu["name"], "protection": protection} for pu, protection in pairs]
    protects = memory.get("basis", {}).get("protected", {}).get("protects")
    return budgets_in_rules({**data, **learner["arguments"], "pu": receivers, "protects": protects})


class Throughput(BaseModel):
    """One receiver's link, in a `snapshot` record."""

    throughput_bps: _Rate
    unaided_throughput_bps: _Rate | None = None
    rate_bps: _Rate
    unaided_rate_bps: _Rate | None = None
    share: _Figure | None = None


class _Conditions(BaseModel):
    packets: _Count
    nacks: _Count


class Unprotected(BaseModel):
    """A run's counts so far for a receiver that is not protected, in a `snapshot` record."""

    address: str
    transmitter: str
    sus_on: _Conditions
    sus_silent: _Conditions


class Snapshot(BaseModel):
    """A `snapshot` record. A limit of None is above the SU's maximum."""

    probes: _Count
    name: list[str]
    power_dbm: list[Annotated[float, Field(ge=-1e6, le=1000)] | None]
    max_power_dbm: list[_Figure]
    limit_dbm: list[_Figure | None]
    limit_low_dbm: list[_Figure | None]
    limit_high_dbm: list[_Figure | None]
    rate_bps_per_hz: list[_Figure]
    bound_by: list[str | None] | None = None
    throughput: dict[str, Throughput] = {}
    listened_s: tuple[_Rate, _Rate] | None = None
    timed: dict[str, tuple[_Count, _Count]] = {}
    idle: frozenset[str] = frozenset()
    unprotected: tuple[Unprotected, ...] = ()

    @model_validator(mode="after")
    def _an_entry_per_su(self) -> Self:
        if len({len(column) for column in vars(self).values() if isinstance(column, list)}) > 1:
            raise ValueError("its lists differ in length")
        return self


class OperatorAction(BaseModel):
    """An `operator` record."""

    action: str
    su: str | None = None
    user_id: int | None = None
    error: str | None = None


class Start(BaseModel):
    """A `start` record."""

    version: str = ""
    offline: bool = False
    config: dict[str, Any] = {}
    rules: dict[str, Any] = {}


class StateChange(BaseModel):
    """A `state` record."""

    state: str
    reason: str | None


class Fault(BaseModel):
    """An `agent` or a `fault` record."""

    su: str | None = None
    part: str | None = None
    state: str | None = None
    fault: str = ""
