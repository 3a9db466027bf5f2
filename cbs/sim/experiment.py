"""The settings of an experiment, as a user gives them."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from cbs.errors import suggest
from cbs.policy.arguments import MAX_USERS
from cbs.policy.method import METHODS
from cbs.settings import Settings

CONTENDERS = (*METHODS, "staircase", "oracle")
MAX_STEPS = 1_000_000
MAX_LEVEL_DBM = 150.0
_CURVE_KEYS = ("curve_width_db", "loss_curve", "own_loss", "misheard", "unheard")


def _listed(value: Any) -> Any:
    """Take one value, or text with commas, for a list."""
    items = value if isinstance(value, list | tuple) else [value]
    return [
        part
        for item in items
        for part in (item.replace(",", " ").split() if isinstance(item, str) else [item])
    ]


_Several = BeforeValidator(_listed)
_Dbm = Annotated[float, Field(ge=-MAX_LEVEL_DBM, le=MAX_LEVEL_DBM)]
_Users = Annotated[int, Field(ge=1, le=MAX_USERS)]
_Share = Annotated[float, Field(gt=0, lt=1)]


class Experiment(Settings):
    """Every method meets every pair of `users` and `protection`, on the same random channels."""

    methods: Annotated[tuple[str, ...], _Several] = Field(
        ("track", "ep", "bisect", "staircase", "oracle"),
        min_length=1,
        description=f"Any of {', '.join(CONTENDERS)}.",
    )
    users: Annotated[tuple[_Users, ...], _Several] = Field(
        (), description="Numbers of secondary users; default 5, or all in the gains file."
    )
    protection: Annotated[tuple[_Share, ...], _Several] = Field(
        (0.9,), min_length=1, description="Shares of packets that must get through, such as 0.9."
    )
    horizon: int | None = Field(
        None, ge=1, le=MAX_STEPS, description="Probes spent on learning; default 20 for each user."
    )
    window: int | None = Field(
        None,
        ge=1,
        le=MAX_STEPS,
        description="Events in the budget's window; default the horizon if given, else 100.",
    )
    steps: int | None = Field(
        None,
        ge=1,
        le=MAX_STEPS,
        description="Primary packets in a run; default 1000, or twice the horizon if that is more.",
    )
    runs: int = Field(20, ge=1, le=10_000, description="Random channels for each method and case.")
    seed: int = Field(0, ge=0, lt=1 << 63, description="Seed of all random draws.")
    samples: int | None = Field(
        None, ge=100, le=1_000_000, description="Samples a step for mcmc; default 1000."
    )
    topology: Literal["uniform", "ring"] = Field(
        "uniform", description="Limits uniform in dB, or users uniform on a ring with d^-4 gains."
    )
    true_range_dbm: tuple[_Dbm, _Dbm] = Field(
        (-20.0, 30.0), description="The lowest and highest true limit."
    )
    gains: Path | None = Field(
        None, description="A CSV file of limit_dbm or gain_per_mw, in place of a topology."
    )
    limit_range_dbm: tuple[_Dbm, _Dbm] | None = Field(
        None, description="The methods' prior; default 10 dB beyond the true limits on each side."
    )
    max_power_dbm: _Dbm = Field(20.0, description="Each user's maximum power.")
    link_snr_db: float = Field(
        30.0, ge=-30, le=150, description="Each user's own link at its maximum power."
    )
    feedback: Literal["curve", "exact"] = Field(
        "curve", description="Losses follow a curve, or are exactly h·p > 1 and always heard."
    )
    curve_width_db: float = Field(
        1.0, gt=0, le=20, description="Standard deviation of the Gaussian loss curve."
    )
    loss_curve: Path | None = Field(
        None, description="A CSV file of loss against load_db or snr_db, in place of that curve."
    )
    own_loss: float = Field(
        0.02, ge=0, lt=1, description="Share of packets lost with no interference."
    )
    misheard: float = Field(
        0.005, ge=0, le=0.5, description="Share of feedback heard as its opposite."
    )
    unheard: float = Field(0.0, ge=0, lt=1, description="Share of feedback not heard at all.")
    drift_db: float = Field(
        0.0, ge=0, le=10, description="Standard deviation of each limit's random walk, per step."
    )
    jump_at: int | None = Field(
        None, ge=1, description="The step at which the highest limit falls by jump_db."
    )
    jump_db: float = Field(15.0, ge=-100, le=100, description="The size of that fall.")

    @field_validator("methods")
    @classmethod
    def _known(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name.lower() not in CONTENDERS:
                raise ValueError(f"there is no method {name!r}; {suggest(name, CONTENDERS)}")
        return tuple(dict.fromkeys(name.lower() for name in names))

    @field_validator("true_range_dbm", "limit_range_dbm")
    @classmethod
    def _rising(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends and ends[0] > ends[1]:
            raise ValueError("expected the lower end first")
        return ends

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        given = self.model_fields_set
        for holds, keys, reason in (
            (self.feedback == "exact", _CURVE_KEYS, "feedback is 'exact'"),
            (self.gains, ("topology", "true_range_dbm"), "a gains file is given"),
            (self.loss_curve, ("curve_width_db",), "a loss_curve is given"),
            (not self.jump_at, ("jump_db",), "jump_at is not given"),
        ):
            if holds and (unused := [key for key in keys if key in given]):
                raise ValueError(f"{unused[0]} has no effect, as {reason}; leave it out")
        return self
