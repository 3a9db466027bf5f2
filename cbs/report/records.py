"""The records that a report uses, checked as they are read: a journal may hold anything."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from cbs.config.bounds import Pu
from cbs.policy.budget import allowed_nacks
from cbs.station.status import UnprotectedStatus

_Figure = Annotated[float, Field(ge=-1e6, le=1e6)]


class BudgetLimit(BaseModel, frozen=True):
    """The budget that one receiver had to keep."""

    protection: Annotated[float, Field(gt=0, lt=1)]
    window: Annotated[int, Field(ge=1, le=10**9)]

    @property
    def allowed(self) -> int:
        """The charged NACKs that a window may hold."""
        return allowed_nacks(self.protection, self.window)


def budgets_in_rules(rules: Mapping[str, Any]) -> dict[str, BudgetLimit]:
    """Return each receiver's budget by its name, from the `rules` of a start."""
    receivers = rules.get("pu") or [{"name": Pu.UNNAMED, "protection": rules["protection"]}]
    return {
        str(pu["name"]): BudgetLimit(protection=pu["protection"], window=rules["window"])
        for pu in receivers
    }


def budgets_in_checkpoint(memory: Mapping[str, Any]) -> dict[str, BudgetLimit]:
    """Return the same from a checkpoint, for a run whose start was dropped."""
    learner = memory["learner"]
    pairs = zip(memory.get("receivers", ()), learner.get("protection", ()), strict=False)
    receivers = [{"name": pu["name"], "protection": protection} for pu, protection in pairs]
    return budgets_in_rules(learner["arguments"] | {"pu": receivers})


class Snapshot(BaseModel):
    """A `snapshot` record. A limit of None is above the SU's maximum."""

    probes: Annotated[int, Field(ge=0, le=10**15)]
    name: list[str]
    power_dbm: list[_Figure | None]
    max_power_dbm: list[_Figure]
    limit_dbm: list[_Figure | None]
    limit_low_dbm: list[_Figure | None]
    limit_high_dbm: list[_Figure | None]
    rate_bps_per_hz: list[_Figure]
    bound_by: list[str | None] | None = None
    idle: frozenset[str] = frozenset()
    unprotected: tuple[UnprotectedStatus, ...] = ()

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
