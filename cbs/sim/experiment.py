"""The settings of an experiment, as a user gives them."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from cbs.policy.arguments import MAX_RECEIVERS, MAX_USERS
from cbs.policy.method import METHODS
from cbs.registry import canonical
from cbs.settings import Settings

YARDSTICKS = ("staircase", "oracle")
CONTENDERS = (*METHODS, *YARDSTICKS)
MAX_STEPS = 1_000_000
MAX_HORIZON = 100_000
"""Twenty times the default for the most users."""
MAX_LEVEL_DBM = 150.0
_CURVE_KEYS = ("curve_width_db", "loss_curve", "own_loss", "misheard", "unheard")


def _listed(value: Any) -> Any:
    """Take one value, or text with commas, for a list."""
    items = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(item, str) and re.search(r"(?<![\d.])0,\d", item) for item in items):
        raise ValueError("expected decimals with a point, as a comma separates values")
    return [
        part
        for item in items
        for part in (item.replace(",", " ").split() if isinstance(item, str) else [item])
    ]


def _not_empty(values: tuple[Any, ...]) -> tuple[Any, ...]:
    # `min_length` would also complain of a list whose only entry was refused.
    if not values:
        raise ValueError("expected at least one")
    return values


def _no_percent(value: Any) -> Any:
    if isinstance(value, str) and "%" in value:
        raise ValueError("expected a fraction between 0 and 1, with no % sign")
    return value


_Several = BeforeValidator(_listed)
_NotEmpty = AfterValidator(_not_empty)
_Dbm = Annotated[float, Field(ge=-MAX_LEVEL_DBM, le=MAX_LEVEL_DBM)]
_Users = Annotated[int, Field(ge=1, le=MAX_USERS)]
_Share = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_no_percent)]


class Experiment(Settings):
    """Every method meets every pair of `users` and `protection`, on the same random channels."""

    methods: Annotated[tuple[str, ...], _Several, _NotEmpty] = Field(
        ("track", "ep", "bisect", "staircase", "oracle"),
        description=f"Any of {', '.join(CONTENDERS)}, or plug-ins. With several receivers, the "
        "default leaves out ep and bisect, which protect only one.",
    )
    users: Annotated[tuple[_Users, ...], _Several] = Field(
        (), description="Numbers of SUs. Default: 5, or all in the gains file."
    )
    protection: Annotated[tuple[_Share, ...], _Several, _NotEmpty] = Field(
        (0.9,), description="Shares of packets that must get through, such as 0.9."
    )
    receivers: int | None = Field(
        None,
        ge=1,
        le=MAX_RECEIVERS,
        description="The PU's receivers, each with its own limits and budget. Each packet goes to "
        "one at random. Default: 1, or all in the gains file.",
    )
    traffic: Annotated[tuple[Annotated[float, Field(ge=1e-6, le=1e6)], ...], _Several] = Field(
        (), description="Each receiver's part of the packets, such as 8 1 1. Default: equal parts."
    )
    find_ranges: bool = Field(
        False, description="Run ep, mcmc, mve and bisect within found ranges, as a station does."
    )
    horizon: int | None = Field(
        None,
        ge=1,
        le=MAX_HORIZON,
        description="Probes that ep, mcmc, mve and bisect spend learning. Default: 20 per SU.",
    )
    window: int | None = Field(
        None,
        ge=1,
        le=MAX_STEPS,
        description="Heard packets in the budget's window. Default: the horizon if given, else "
        "100.",
    )
    steps: int | None = Field(
        None,
        ge=1,
        le=MAX_STEPS,
        description="The PU's packets in a run. Default: 1000, or twice the horizon if more.",
    )
    runs: int = Field(
        20,
        ge=1,
        le=10_000,
        description="Random channels for each method and case. At most 100,000 runs are made in "
        "all.",
    )
    seed: int = Field(0, ge=0, lt=1 << 63, description="Seed of all random draws.")
    samples: int | None = Field(
        None,
        ge=100,
        le=1_000_000,
        description="Samples a probe for mcmc. With many SUs, fewer are allowed. The paper uses "
        "20000 at 5 SUs and 150000 at 10. Default: 1000.",
    )
    topology: Literal["uniform", "ring"] = Field(
        "uniform",
        description="Limits uniform in dB, or SUs uniform by area on a ring around the PU, with "
        "d^-4 gains.",
    )
    true_range_dbm: tuple[_Dbm, _Dbm] = Field(
        (-20.0, 30.0),
        description="The lowest and highest true limit; on a ring, those at its inner and outer "
        "edge.",
    )
    gains: Path | None = Field(
        None, description="A CSV file of limit_dbm or gain_per_mw, in place of a topology."
    )
    limit_range_dbm: tuple[_Dbm, _Dbm] | None = Field(
        None,
        description="The prior that the methods are given. Default: 10 dB beyond the true limits.",
    )
    max_power_dbm: _Dbm = Field(20.0, description="Each SU's maximum power.")
    link_snr_db: float = Field(
        30.0, ge=-30, le=150, description="The SNR of each SU's own link at that power."
    )
    feedback: Literal["curve", "exact"] = Field(
        "curve",
        description="Losses follow a curve, as the next five keys say; or a packet is lost just "
        "when h·p > 1, and is always heard rightly.",
    )
    curve_width_db: float = Field(
        1.0, gt=0, le=20, description="The loss is Φ(load / width), with the load h·p in dB."
    )
    loss_curve: Path | None = Field(
        None, description="A CSV file of loss against load_db or snr_db, in place of Φ."
    )
    own_loss: float = Field(
        0.02,
        ge=0,
        lt=1,
        description="Share of packets lost with no interference, on top of either curve.",
    )
    misheard: float = Field(
        0.005, ge=0, le=0.5, description="Share of feedback heard as its opposite."
    )
    unheard: float = Field(0.0, ge=0, lt=1, description="Share of feedback not heard at all.")
    drift_db: float = Field(
        0.0, ge=0, le=10, description="Standard deviation of each limit's random walk, per packet."
    )
    jump_at: int | None = Field(
        None,
        ge=1,
        description="The packet at which the highest limit falls by jump_db. Default: never.",
    )
    jump_db: float = Field(15.0, ge=-100, le=100, description="The size of that fall.")

    @field_validator("methods")
    @classmethod
    def _known(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        known = dict.fromkeys(CONTENDERS, "")
        chosen = []
        for name in names:
            try:
                chosen.append(canonical(known, name, "methods"))
            except ValueError as error:
                raise ValueError(f"there is no method {name!r}; {error}") from None
        return tuple(dict.fromkeys(chosen))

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
