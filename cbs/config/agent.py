"""An agent's configuration file."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from cbs.control.address import PeerAddress, is_loopback
from cbs.control.names import SuName
from cbs.settings import Settings


class AgentControl(Settings):
    """The `[control]` table."""

    connect: PeerAddress = Field(
        "tcp://127.0.0.1:5570", description="The station's `control.bind`."
    )
    key_file: Path | None = Field(
        None, description="This SU's secret key, `NAME.key`. Required beyond loopback."
    )
    station_key_file: Path | None = Field(
        None, description="The station's public key, `station.pub`. No other station is obeyed."
    )

    @model_validator(mode="after")
    def _keys_as_needed(self) -> Self:
        if (self.key_file is None) != (self.station_key_file is None):
            raise ValueError("key_file and station_key_file go together; give both or neither")
        if self.key_file is None and not is_loopback(self.connect):
            raise ValueError(
                f"connect is {self.connect!r}, beyond this machine, with no keys; run `cbs keys "
                "create` on the station, and set key_file and station_key_file"
            )
        return self


class Identity(Settings):
    """What every agent must be told, in a file or as arguments."""

    name: SuName = Field(
        description="The SU's name in the station's file. Up to 32 letters, digits, `_`, `.` and "
        "`-`, starting with a letter or a digit."
    )
    max_power_dbm: float = Field(ge=-150, le=100, description="No command can raise it past this.")
    link_snr_db: Annotated[float, Field(ge=-50, le=150)] | None = Field(
        None, description="Its own link's SNR at full power; it overrides the station's figure."
    )


class AgentSettings(Identity):
    """The whole file."""

    offset_hz: float = Field(
        0.0,
        ge=-1e9,
        le=1e9,
        description="Centre of its sub-band, from the centre of the PU's band.",
    )
    bandwidth_hz: float = Field(gt=0, le=1e9, description="Width of its sub-band.")
    idle_file: Path | None = Field(
        None, description="While this file exists, the SU has nothing to send."
    )
    control: AgentControl = Field(AgentControl(), description="How to reach the station.")
    transmitter: dict[str, Any] = Field(description="The radio: a table with a `driver`.")
