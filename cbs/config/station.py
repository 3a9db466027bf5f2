"""The station's configuration file."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from cbs.control.address import Address, is_loopback
from cbs.control.messages import MAX_LEASE_S
from cbs.control.names import SuName
from cbs.policy.arguments import MAX_RECEIVERS, MAX_USERS, NARROWEST_RANGE_DB
from cbs.policy.method import METHODS
from cbs.registry import canonical
from cbs.settings import Settings

MAX_WINDOW = 1_000_000
Dbm = Annotated[float, Field(ge=-150, le=100)]
Protects = Literal["packets", "throughput"]


def _rising(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[1] - limits[0] < NARROWEST_RANGE_DB:
        raise ValueError(f"expected [low, high], with low at least {NARROWEST_RANGE_DB} below high")
    return limits


def _method(name: str) -> str:
    return canonical(METHODS, name, "methods")


def _host_and_port(address: str) -> str:
    host, _, port = address.strip().rpartition(":")
    if not host or "/" in host or not (port.isdecimal() and len(port) <= 5) or int(port) > 65535:
        raise ValueError("expected HOST:PORT, such as 127.0.0.1:8570")
    return address.strip()


class BudgetSettings(Settings):
    """The `[budget]` table."""

    protects: Protects = Field(
        "packets",
        description="What to protect: the PU's packets, or the throughput of a PU that adapts its "
        "rate.",
    )
    protection: float = Field(
        0.9, gt=0, lt=1, description="The share of those that the PU must keep: 0.9 is 90%."
    )
    window: Annotated[int, Field(ge=1, le=MAX_WINDOW)] | None = Field(
        None,
        description="Heard packets over which the budget is counted. For throughput, time slots "
        "of `1 / max_feedback_rate_hz` seconds. Default: by link.",
    )
    max_feedback_rate_hz: Annotated[float, Field(ge=1e-6, le=1e6)] | None = Field(
        None,
        description="The most ACKs and NACKs a second that the PU sends. A true figure shrinks "
        "the reserve. Default: by link.",
    )


class LearnerSettings(Settings):
    """The `[learner]` table."""

    method: Annotated[str, AfterValidator(_method)] = Field(
        "track", description="How to learn: `track`, `ep`, `mcmc`, `mve`, `bisect` or a plug-in."
    )
    limit_range_dbm: Annotated[tuple[Dbm, Dbm], AfterValidator(_rising)] = Field(
        (-30.0, 40.0), description="Every SU's limit lies between these two."
    )
    objective: Literal["sum-rate", "proportional-fair"] = Field(
        "sum-rate", description="What the powers maximise."
    )
    horizon: Annotated[int, Field(ge=1, le=10_000)] | None = Field(
        None, description="Probes that methods other than `track` learn for. Default: 20 per SU."
    )
    samples: Annotated[int, Field(ge=100, le=1_000_000)] | None = Field(
        None,
        description="Samples a probe for `mcmc`. With many SUs, fewer are allowed. Default: by "
        "the number of SUs.",
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Seeds the choice of probes.")


class ControlSettings(Settings):
    """The `[control]` table."""

    bind: Address = Field(
        "tcp://127.0.0.1:5570",
        description="Where agents connect; `tcp://*:5570` for every interface.",
    )
    keys_dir: Path | None = Field(
        None, description="The folder of `cbs keys`. Required beyond loopback."
    )
    lease_s: float = Field(
        1.0,
        ge=0.05,
        le=MAX_LEASE_S,
        description="How long an agent may keep a commanded power. At least four times "
        "`timing.command_latency_s`.",
    )

    @model_validator(mode="after")
    def _keys_beyond_loopback(self) -> Self:
        if self.keys_dir is None and not is_loopback(self.bind):
            raise ValueError(
                f"bind is {self.bind!r}, which other machines can reach, with no keys; run "
                "`cbs keys create` and set keys_dir, or bind to 127.0.0.1"
            )
        return self


class TimingSettings(Settings):
    """The `[timing]` table."""

    receiver_latency_s: float = Field(
        0.002,
        ge=0,
        le=5,
        description="The most time from the antenna to the fastest arrival of a sample here.",
    )
    max_lag_s: float = Field(
        0.05,
        ge=0.001,
        le=5,
        description="Samples older than this are backlog, and the SUs stop. It must exceed the "
        "length of a block.",
    )
    command_latency_s: Annotated[float, Field(gt=0, le=5)] | None = Field(
        None,
        description="The most time from a command to its confirmation. Default: 0.02 for "
        "every 20 SUs.",
    )
    settle_s: float = Field(
        0.002, ge=0, le=5, description="Time from a confirmation until that power is on the air."
    )
    deaf_after_s: Annotated[float, Field(gt=0, le=3600)] | None = Field(
        None,
        description="The SUs stop after this long with no ACK or NACK. Best left out. Default: by "
        "link, or longer for a slow PU.",
    )
    idle_hold_s: float = Field(
        0.0,
        ge=0,
        le=86_400,
        description="How long the SUs keep proven powers while the PU is idle, if that is longer "
        "than `deaf_after_s`.",
    )
    hold_off_s: float = Field(
        1.0, gt=0, le=300, description="Silence after the first jam. It doubles on each repeat."
    )


class JournalSettings(Settings):
    """The `[journal]` table."""

    max_mb: float = Field(
        1000.0, ge=1, le=1e6, description="Past this size, the oldest records are dropped."
    )


class FeedSettings(Settings):
    """The `[feed]` table."""

    bind: Address | None = Field(
        None, description="Where to publish the feed, as `tcp://127.0.0.1:PORT`. Loopback only."
    )

    @model_validator(mode="after")
    def _local(self) -> Self:
        if self.bind and not is_loopback(self.bind):
            raise ValueError(
                f"bind is {self.bind!r}, but the feed has no keys; bind it to 127.0.0.1, and reach "
                "it from other machines through an SSH tunnel"
            )
        return self


class WebSettings(Settings):
    """The `[web]` table."""

    enabled: bool | None = Field(
        None,
        description="Serve the dashboard and metrics. Default: if the `web` extra is installed.",
    )
    bind: Annotated[str, AfterValidator(_host_and_port)] = Field(
        "127.0.0.1:8570", description="Where to serve them. Port 0 takes a free one."
    )


class PuSettings(Settings):
    """One `[[pu]]` table, less the keys that override `[link]`."""

    name: SuName = Field(
        description="What the status and the journal call this receiver. What was learned belongs "
        "to its address, so it may be renamed."
    )
    protection: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        None, description="Its own protection. Default: that of `[budget]`."
    )


class SuSettings(Settings):
    """One `[[su]]` table."""

    name: SuName = Field(description="The name in its agent's file.")
    max_power_dbm: Dbm = Field(
        description="The most that the station commands. The agent's own maximum holds too."
    )
    link_snr_db: float = Field(
        30.0,
        ge=-50,
        le=150,
        description="Its own link's SNR at that power, until its agent reports one.",
    )
    weight: float = Field(1.0, ge=1e-3, le=1e3, description="Its weight in the objective.")
    dead_man: bool = Field(
        True,
        description="False if its radio keeps transmitting when its agent dies. An agent that "
        "reports such a radio is refused unless this says so too.",
    )


class StationSettings(Settings):
    """The whole file."""

    observe_only: bool = Field(
        False,
        description="Listen, and command nothing. This needs no `[[su]]` and opens no control "
        "port.",
    )
    state_dir: Path = Field(
        Path("state"), description="The folder of the journal, the mutes and the operator's socket."
    )
    receiver: dict[str, Any] = Field(
        description="Where the feedback comes from: a table with a `driver`."
    )
    link: dict[str, Any] = Field(description="The PU's air interface: a table with a `name`.")
    budget: BudgetSettings = Field(BudgetSettings(), description="The PU's protection.")
    learner: LearnerSettings = Field(LearnerSettings(), description="The learning method.")
    control: ControlSettings = Field(ControlSettings(), description="The channel to the agents.")
    timing: TimingSettings = Field(TimingSettings(), description="Bounds on delays.")
    journal: JournalSettings = Field(JournalSettings(), description="The record of all runs.")
    feed: FeedSettings = Field(FeedSettings(), description="The feed for other programs.")
    web: WebSettings = Field(WebSettings(), description="The dashboard and metrics.")
    su: tuple[SuSettings, ...] = Field((), description=f"One table per SU, up to {MAX_USERS}.")
    pu: tuple[dict[str, Any], ...] = Field(
        (),
        description=f"One table per protected receiver, up to {MAX_RECEIVERS}. Without any, "
        "`[link]` names the one receiver. More than one needs the method `track`.",
    )

    @model_validator(mode="after")
    def _sound_receivers(self) -> Self:
        if len(self.pu) > MAX_RECEIVERS:
            raise ValueError(
                f"there are {len(self.pu)} [[pu]] tables; expected at most {MAX_RECEIVERS}"
            )
        if len(self.pu) > 1 and self.learner.method != "track" and not self.observe_only:
            raise ValueError(
                f"learner.method is {self.learner.method!r}, which protects one receiver only, and "
                f"there are {len(self.pu)} [[pu]] tables; expected 'track'"
            )
        return self

    @model_validator(mode="after")
    def _sound_users(self) -> Self:
        names = [su.name for su in self.su]
        if len(names) > MAX_USERS:
            raise ValueError(f"there are {len(names)} [[su]] tables; expected at most {MAX_USERS}")
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"two [[su]] tables are named {twice!r}; give each its own name")
        if not names and not self.observe_only:
            raise ValueError("there is no [[su]] table; add one, or set observe_only = true")
        return self
