"""A snapshot of a running station, as `cbs status --json`, the dashboard and the feed give it."""

from typing import Literal

from pydantic import BaseModel

from cbs.config.station import Protects
from cbs.feedback.source import RadioStatus

State = Literal["transmitting", "silent", "observing"]
AgentState = Literal["live", "idle", "away", "joining", "fault", "slow", "unsteady", "muted"]
PuActivity = Literal["active", "idle", "unheard", "away"]


class BudgetStatus(BaseModel):
    """The current window."""

    protection: float
    window: int
    allowed: int
    reserve: int
    spent: int
    worst: int
    """The most that any window of this run held."""
    protects: Protects = "packets"
    slot_s: float | None = None
    """Under `throughput`, the five counts above are of slots of the link's time, each this long."""


class ThroughputStatus(BaseModel):
    """A receiver's link over about its last second of traffic, and with the SUs silent."""

    throughput_bps: float
    rate_bps: float
    """The mean rate at which the delivered packets were sent."""
    unaided_throughput_bps: float | None = None
    """This and the fields below are None until the link has been measured in silence."""
    unaided_rate_bps: float | None = None
    share: float | None = None
    """What it keeps of its unaided throughput, leaving out changes in how much it has to send."""
    reference_age_s: float | None = None
    """Time since that measurement; None if it was made by an earlier run."""


class Conditions(BaseModel):
    """The PU's traffic under one condition, over this run."""

    packets: int = 0
    nacks: int = 0
    seconds: float = 0.0


class FeedbackStatus(BaseModel):
    """Counts over this run."""

    acks: int
    nacks: int
    unheard: int
    charged: int
    age_s: float | None
    """Time since the last ACK or NACK."""
    recent: str
    """The latest events, oldest first: A an ACK and N a NACK under power, a and n in silence, and
    - unheard."""
    sus_on: Conditions
    sus_silent: Conditions


class ReceiverStatus(BaseModel):
    """One protected receiver."""

    name: str
    address: str = ""
    transmitter: str = ""
    activity: PuActivity
    """`idle` in what looks like one of its pauses; `unheard` if it was never heard, or not for far
    longer, or the station cannot hear; `away` once it no longer holds the SUs back."""
    reason: str | None = None
    """Its own foremost reason for silence."""
    budget: BudgetStatus
    feedback: FeedbackStatus
    jams: int = 0
    throughput: ThroughputStatus | None = None
    """None unless its feedback shows airtime or rate."""
    limits_dbm: list[float | None] = []
    """Each SU's limit here, in the order of `Status.sus`; None if it is above the SU's maximum."""


class UnprotectedStatus(BaseModel):
    """A receiver that is heard, and is in no `[[pu]]` table."""

    address: str
    transmitter: str
    sus_on: Conditions
    sus_silent: Conditions


class SuStatus(BaseModel):
    """One secondary user. A power or bound of None is zero, unknown or unbounded."""

    name: str
    agent: AgentState
    fault: str
    power_dbm: float | None
    max_power_dbm: float
    ceiling_dbm: float | None
    """Set while it is held down after a jam."""
    silent: bool
    """It is known not to be transmitting."""
    lease_left_s: float | None
    """None if nothing but a confirmation can end it."""
    bound_by: str | None = None
    """The receiver at which its limit is lowest. The fields below are about that one."""
    limit_dbm: float | None
    """None if it is above the SU's maximum, where it cannot be measured."""
    limit_low_dbm: float | None
    limit_high_dbm: float | None
    """With `limit_low_dbm`, a 90% interval."""
    above_maximum: bool
    rate_bps_per_hz: float


class Status(BaseModel):
    """All of it."""

    version: Literal[1] = 1
    time_s: float = 0.0
    """Unix time of the snapshot."""
    uptime_s: float
    link: str = ""
    method: str | None = None
    state: State
    reason: str | None
    """A `Reason`. An observing station has one only while something is wrong."""
    reason_text: str | None
    healthy: bool
    budget: BudgetStatus
    """That of the tightest receiver."""
    feedback: FeedbackStatus
    """That of all protected receivers together, so that its counts never fall."""
    probes: int = 0
    jams: int = 0
    refused_messages: int = 0
    sus: list[SuStatus] = []
    receivers: list[ReceiverStatus] = []
    tightest: str | None = None
    """The receiver that has spent the largest share of its budget; first, any that has exceeded it."""
    unprotected: list[UnprotectedStatus] = []
    radio: RadioStatus = RadioStatus()
