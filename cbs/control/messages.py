"""The wire messages: one JSON object per ZeroMQ message. docs/protocol.md describes them."""

from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from cbs.control import names

MAX_MESSAGE_BYTES = 4096
MAX_LEASE_S = 30.0
MAX_POWER_MW = 1e10

Name = Annotated[str, Field(pattern=names.PATTERN)]
Opaque = Annotated[str, Field(min_length=1, max_length=64)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Milliwatts = Annotated[float, Field(ge=0, le=MAX_POWER_MW)]
Dbm = Annotated[float, Field(ge=-150, le=100)]
SnrDb = Annotated[float, Field(ge=-50, le=150)]


class ProtocolError(ValueError):
    """A peer's mistake. It is counted and refused, and harms nobody else."""


class _Wire(BaseModel):
    # Unknown fields are ignored, so that a later release can add some.
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class Radio(_Wire):
    """What an agent's radio can do."""

    max_power_dbm: Dbm
    dead_man: bool
    min_power_dbm: Dbm | None = None
    power_step_db: Annotated[float, Field(ge=0, le=30)] = 0.0
    calibration: Annotated[str, Field(max_length=64)] = ""


class Report(_Wire):
    """Agent to station: a fresh token, and what is on the air."""

    version: Literal[1]
    type: Literal["report"]
    su: Name
    session: Opaque
    serial: Count
    token: Opaque
    radio: Radio
    power_mw: Milliwatts | None
    epoch: Opaque | None = None
    seq: Count = 0
    breaks: Count = 0
    link_snr_db: SnrDb | None = None
    fault: Annotated[str, Field(max_length=300)] = ""
    leaving: bool = False
    idle: bool = False


class Command(_Wire):
    """Station to agent: a power, valid for `lease_s` from when the agent issued `token`."""

    version: Literal[1]
    type: Literal["command"]
    su: Name
    epoch: Opaque
    seq: Count
    token: Opaque
    power_mw: Milliwatts
    lease_s: Annotated[float, Field(gt=0, le=MAX_LEASE_S)]


class Refusal(_Wire):
    """Station to agent: why its messages are not taken. It is only for the agent's log."""

    version: Literal[1]
    type: Literal["refusal"]
    reason: Annotated[str, Field(max_length=500)]


M = TypeVar("M")
_REPORT = TypeAdapter(Report)
_REPLY: TypeAdapter[Command | Refusal] = TypeAdapter(
    Annotated[Command | Refusal, Field(discriminator="type")]
)


def encode(message: Report | Command | Refusal) -> bytes:
    """Return a message as it travels."""
    return message.__pydantic_serializer__.to_json(message)


def parse_report(raw: bytes) -> Report:
    """Read what an agent sent, or raise ProtocolError."""
    return _parse(_REPORT, raw)


def parse_reply(raw: bytes) -> Command | Refusal:
    """Read what the station sent, or raise ProtocolError."""
    return _parse(_REPLY, raw)


def _parse(adapter: TypeAdapter[M], raw: bytes) -> M:
    try:
        return adapter.validate_json(raw)
    except ValidationError as error:
        problem = error.errors(include_url=False)[0]
    place = ".".join(map(str, problem["loc"])) or "the message"
    if problem["type"] == "missing":
        raise ProtocolError(f"malformed message: {place} is missing")
    raise ProtocolError(f"malformed message: {place} is {problem['input']!r:.60}; {problem['msg']}")
