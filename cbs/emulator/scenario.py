"""The emulator's configuration file."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from cbs.config.loading import of_kind
from cbs.control.names import SuName
from cbs.emulator.primaries import PRIMARIES
from cbs.files import read_toml
from cbs.settings import Settings, one_of, validate
from hw.loopback import DEFAULT_PORT

MAX_SUS = 32
Dbm = Annotated[float, Field(ge=-100, le=100)]


class EmulatedSu(Settings):
    """One `[[su]]` table."""

    name: SuName = Field(description="The name in its agent's file.")
    limit_dbm: Dbm | None = Field(
        None, description="Its true limit. Default: drawn from the seed, between -10 and 18."
    )
    deafens_at_dbm: Dbm = Field(
        40.0, description="The power at which it is as loud as the PU at the station's antenna."
    )
    max_power_dbm: Dbm = Field(20.0, description="Its maximum, for the oracle.")
    link_snr_db: Dbm = Field(40.0, description="Its own link's SNR at that power, for throughput.")
    jump_at_s: Annotated[float, Field(ge=0)] | None = Field(
        None, description="When its gain to the PU jumps."
    )
    jump_db: float = Field(15.0, ge=-60, le=60, description="By how much that gain rises.")


def numbered_sus(count: int) -> tuple[EmulatedSu, ...]:
    """Return su1, su2 and so on."""
    return tuple(EmulatedSu(name=f"su{number + 1}") for number in range(count))


class Scenario(Settings):
    """The whole file."""

    link: Annotated[str, AfterValidator(one_of(PRIMARIES))] = Field(
        "fsk", description="The PU's air interface."
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Seeds the limits, the data and the noise.")
    port: int = Field(
        DEFAULT_PORT, ge=1, le=65535, description="Loopback port: TCP for samples, UDP for powers."
    )
    protection: float = Field(0.9, gt=0, lt=1, description="The station's, for the oracle.")
    window: Annotated[int, Field(ge=1, le=1_000_000)] | None = Field(
        None, description="Packets over which losses are counted. Default: by link."
    )
    own_loss: float = Field(0.0, ge=0, le=1, description="Share of packets lost to fading alone.")
    station_snr_db: Dbm = Field(25.0, description="The PU over the noise, at the station.")
    su: tuple[EmulatedSu, ...] = Field(numbered_sus(5), description="One [[su]] table per SU.")

    @model_validator(mode="after")
    def _sound_users(self) -> Self:
        names = {su.name for su in self.su}
        if not 1 <= len(names) == len(self.su) <= MAX_SUS:
            raise ValueError(
                f"there are {len(self.su)} [[su]] tables with {len(names)} names; expected 1 to "
                f"{MAX_SUS}, each with its own name"
            )
        return self


def load_scenario(path: Path) -> Scenario:
    """Read and check the emulator's file."""
    return validate(Scenario, of_kind("the emulator", read_toml(path), path), f"{path}: ")
