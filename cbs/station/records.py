"""The kinds of record in the journal, and what their fields mean.

Vectors follow the order of `memory.names` in the checkpoint before them. With `[[pu]]` tables, a
record about one receiver has its name in `receiver`. The state machine's records have a class each
below. The daemon adds these:

- `start`: `version`, `config` with its defaults, `seed`, and `rules`, the budget and the timing
  bounds. A command given to a stopped station is a run of its own, with `version` and `offline`.
- `stop`: `at_risk`, the packets that may have been hit and not heard of; None if an SU might still
  have been on. A crashed run has no `stop`.
- `commands` and `confirmations`: `sent` and `applied`, each a list of `[su, seq, power_mw]`.
- `snapshot`: see `snapshot_of`.
- `operator`: `action`, `su` and `user_id`, and an `error` if it was refused. A `reload` has `config`.
- `fault`: the `part` that failed, and the `fault`, which is empty once the part is well again.
- `lost`: how many `records` never reached the disk here.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

from cbs.station.status import State, Status

Kind = Literal[
    "start",
    "stop",
    "checkpoint",
    "feedback",
    "charge",
    "reference",
    "learn",
    "ask",
    "user",
    "forget",
    "agent",
    "gap",
    "jams",
    "return",
    "commands",
    "confirmations",
    "state",
    "snapshot",
    "operator",
    "fault",
    "lost",
]
JAM_ODDS = 0.8
"""A gap that is this likely to be ours counts as a jam."""
AgentCondition = Literal["live", "away", "fault", "stuck"]


class Record(NamedTuple):
    """One fact. Its time is on the station's clock at first, and Unix time in the journal."""

    kind: Kind
    time_s: float
    data: Mapping[str, Any]


class FeedbackData(TypedDict):
    """Events that were heard, or a jam's packets that were not."""

    outcome: Literal["ack", "nack", "unheard", "jam"]
    exposed: bool
    """An SU may have overlapped the packet. An exposed NACK is charged, and so is a jam."""
    count: NotRequired[int]
    """How many like packets it stands for, if not one. Those unheard do not move the window."""
    odds: NotRequired[float]
    """For a jam, the probability that we caused the gap. `count` is already weighted by it."""


def heard_events(feedback: Mapping[str, Any]) -> int:
    """Return how many ACKs or NACKs a `feedback` record stands for."""
    return feedback.get("count", 1) if feedback["outcome"] in ("ack", "nack") else 0


class ChargeData(TypedDict):
    """Under `throughput`, the window moved on by so many slots, of which the last were charged."""

    slots: int
    charged: int
    owed: NotRequired[int]
    """Slots that are lost too, and will be charged as the window has room."""


class ReferenceData(TypedDict):
    """A receiver's link was measured anew."""

    unaided: dict[str, float]


class LearnData(TypedDict):
    """Like events that were taught to the belief."""

    ack: bool
    count: NotRequired[int]
    power_mw: NotRequired[list[float]]
    """Left out if they are those of the record of this kind before."""


class GapData(TypedDict):
    """A gap in the feedback that was taught to the belief."""

    power_mw: list[float]
    pause_chance: float
    """The chance of such a gap, had the powers been harmless."""


class ReturnData(TypedDict):
    """A receiver was heard again after being away, and its belief was widened."""

    spread_db: float


class AskData(TypedDict):
    """A decision of the learner."""

    cap_mw: list[float]
    pinned_mw: NotRequired[list[float | None]]
    """The powers that slow agents keep."""
    absent: NotRequired[list[int]]
    """The receivers that are away."""
    reserve: NotRequired[int]
    """What a slow agent needs, so that the learner leaves room for it."""
    power_mw: list[float]


class UserData(TypedDict):
    """What an SU's radio and link can do."""

    su: str
    values: dict[str, float | None]
    calibration: NotRequired[str]


class AgentData(TypedDict):
    """An agent's arrival, fault or departure."""

    su: str
    state: AgentCondition
    """`stuck` is a radio that did not stop."""
    fault: str


class JamsData(TypedDict):
    """The ceilings and the hold-off, after a jam."""

    jams: dict[str, Any]


class ForgetData(TypedDict):
    """One SU, or all, returned to the prior."""

    su: str | None


class StateData(TypedDict):
    """A change of the station's state."""

    state: State
    reason: str | None


class CheckpointData(TypedDict):
    """The whole persistent state, and what a restart needs to bound what a crash has lost."""

    routine: bool
    """It follows from the records before it, so a replay need not take it."""
    lease_s: float
    max_feedback_rate_hz: float
    memory: dict[str, Any]


Data = (
    FeedbackData
    | ChargeData
    | ReferenceData
    | LearnData
    | GapData
    | ReturnData
    | AskData
    | UserData
    | AgentData
    | JamsData
    | ForgetData
    | StateData
    | CheckpointData
)
"""The data of the machine's records. The daemon adds those of the other kinds."""


_SNAPSHOT_COLUMNS = (
    "name",
    "power_dbm",
    "max_power_dbm",
    "limit_dbm",
    "limit_low_dbm",
    "limit_high_dbm",
    "rate_bps_per_hz",
)


def snapshot_of(status: Status) -> dict[str, Any]:
    """Return the data of a `snapshot` record, which is written once a second.

    It has a list for each of `_SNAPSHOT_COLUMNS`, with an entry per SU, and the fields mean what
    they do in the status. `listened_s` and each receiver's `timed` packets are the run's counts so
    far, with the SUs on and with them silent.
    """
    columns = {key: [getattr(su, key) for su in status.sus] for key in _SNAPSHOT_COLUMNS}
    rounded = {
        key: [round(value, 2) if isinstance(value, float) else value for value in column]
        for key, column in columns.items()
    }
    data = {"spent": status.budget.spent, "probes": status.probes, **rounded}
    heard = status.feedback
    data["listened_s"] = [round(seen.seconds, 3) for seen in (heard.sus_on, heard.sus_silent)]
    data["timed"] = {
        each.name: [each.feedback.sus_on.packets, each.feedback.sus_silent.packets]
        for each in status.receivers
    }
    if len(status.receivers) > 1:
        data["bound_by"] = [su.bound_by for su in status.sus]
    if links := {each.name: each.throughput for each in status.receivers if each.throughput}:
        data["throughput"] = {name: link.model_dump() for name, link in links.items()}
    if idle := [su.name for su in status.sus if su.agent == "idle"]:
        data["idle"] = idle
    if status.unprotected:
        data["unprotected"] = [heard.model_dump() for heard in status.unprotected]
    return data
