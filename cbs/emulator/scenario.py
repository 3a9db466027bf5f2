"""The emulator's configuration file."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from cbs.config.kinds import of_kind
from cbs.control.names import SuName
from cbs.emulator.primaries import PRIMARIES, new_primaries
from cbs.files import read_toml
from cbs.policy.arguments import MAX_RECEIVERS, MAX_USERS
from cbs.settings import Settings, one_of, validate
from hw.loopback import DEFAULT_PORT

Dbm = Annotated[float, Field(ge=-100, le=100)]
_OnS = Annotated[float, Field(ge=0.001, le=1e6)]
_OffS = Annotated[float, Field(ge=0, le=1e6)]


class EmulatedSu(Settings):
    """One `[[su]]` table."""

    name: SuName = Field(description="The name in its agent's file.")
    limit_dbm: Dbm | None = Field(
        None, description="Its true limit at the nearest receiver. Default: drawn from -10 to 18."
    )
    deafens_at_dbm: Dbm = Field(
        40.0, description="The power at which it is as loud as the PU at the station's antenna."
    )
    max_power_dbm: Dbm = Field(20.0, description="Its maximum, for the oracle.")
    link_snr_db: Dbm = Field(40.0, description="Its own link's SNR at that power, for throughput.")
    jump_at_s: Annotated[float, Field(ge=0)] | None = Field(
        None, description="When its gain to the PU jumps. Default: never."
    )
    jump_db: float = Field(15.0, ge=-60, le=60, description="By how much that gain rises.")
    on_s: _OnS = Field(4.0, description="The mean length of a stretch in which it has data.")
    off_s: _OffS = Field(0.0, description="The mean length of its pauses, in which it is idle.")


class EmulatedReceiver(Settings):
    """One `[[pu]]` table."""

    name: SuName = Field(description="Its name in the counts.")
    limits_dbm: tuple[Dbm, ...] | None = Field(
        None, description="Each SU's true limit here, in their order. Default: drawn."
    )
    share: float = Field(1.0, ge=1e-6, le=1e6, description="Its weight in the PU's traffic.")


def numbered_sus(count: int) -> tuple[EmulatedSu, ...]:
    """Return su1, su2 and so on."""
    return tuple(EmulatedSu(name=f"su{number + 1}") for number in range(count))


class Scenario(Settings):
    """The whole file."""

    link: Annotated[str, AfterValidator(one_of(PRIMARIES))] = Field(
        "fsk", description="The PU's air interface: any link but `external`."
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Seeds the limits, the data and the noise.")
    port: int = Field(
        DEFAULT_PORT, ge=1, le=65535, description="Loopback port: TCP for samples, UDP for powers."
    )
    protection: float = Field(
        0.9, gt=0, lt=1, description="The station's, for the oracle and the budget."
    )
    window: Annotated[int, Field(ge=1, le=1_000_000)] | None = Field(
        None, description="Packets over which losses are counted. Default: by link."
    )
    own_loss: float = Field(0.0, ge=0, le=1, description="Share of packets lost to fading alone.")
    station_snr_db: Dbm = Field(25.0, description="The PU over the noise, at the station.")
    poisson_hz: Annotated[float, Field(gt=0)] | None = Field(
        None,
        description="Packets come at random times, at this mean rate, and wait for a free period.",
    )
    on_s: _OnS = Field(4.0, description="The mean length of a stretch of traffic.")
    off_s: _OffS = Field(0.0, description="The mean length of a pause; 0 for no pauses.")
    no_reply_above_db: Dbm | None = Field(
        None, description="A packet lost this far above the threshold gets no reply."
    )
    outage_s: float = Field(
        0.0,
        ge=0,
        le=1e6,
        description="After a packet with no reply, its receiver's packets are held back for this "
        "long.",
    )
    data_heard: bool = Field(True, description="False if the station hears only the replies.")
    adapts_rate: bool = Field(
        False,
        description="On `wifi`: under loss the PU lowers its rate, by AARF, as far as 6 Mbit/s or "
        "MCS 0. It still sends a packet a period, so the harm shows as airtime.",
    )
    vht: bool = Field(
        False,
        description="On `wifi`: the PU sends 802.11ac at MCS 4, whose payloads the station cannot "
        "decode, and gets Block Acks. Each packet fares as an 802.11n frame would.",
    )
    pu: tuple[EmulatedReceiver, ...] = Field(
        (),
        description=f"One table per receiver, up to {MAX_RECEIVERS}. Without any, there is one.",
    )
    su: tuple[EmulatedSu, ...] = Field(
        numbered_sus(5),
        description=f"One table per SU, up to {MAX_USERS}. Without any, there are su1 to su5.",
    )

    @property
    def period_s(self) -> float:
        """The shortest time from one of the PU's packets to the next."""
        primary = new_primaries(self.link, 0, np.random.default_rng(0))[0]
        return primary.period_samples / primary.sample_rate_hz

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        _check_names("su", [su.name for su in self.su], MAX_USERS)
        if (self.adapts_rate or self.vht) and self.link != "wifi":
            raise ValueError(f"link is {self.link!r}; adapts_rate and vht need wifi")
        if self.pu:
            _check_names("pu", [pu.name for pu in self.pu], MAX_RECEIVERS)
        for pu in self.pu:
            if pu.limits_dbm is not None and len(pu.limits_dbm) != len(self.su):
                raise ValueError(
                    f"limits_dbm of {pu.name} is {list(pu.limits_dbm)}; expected one for each of "
                    f"the {len(self.su)} SUs"
                )
        if self.poisson_hz and self.poisson_hz >= 1 / self.period_s:
            raise ValueError(
                f"poisson_hz is {self.poisson_hz:g}; expected less than {1 / self.period_s:g}, the "
                f"most packets a second on {self.link}"
            )
        return self


def _check_names(table: str, names: list[str], most: int) -> None:
    if not 1 <= len(set(names)) == len(names) <= most:
        raise ValueError(
            f"there are {len(names)} [[{table}]] tables with {len(set(names))} names; expected 1 to "
            f"{most}, each with its own name"
        )


def load_scenario(path: Path) -> Scenario:
    """Read and check the emulator's file."""
    return scenario_of(read_toml(path), path)


def scenario_of(tables: dict[str, Any], path: Path) -> Scenario:
    """Check the tables of the emulator's file."""
    return validate(Scenario, of_kind("the emulator", tables, path), f"{path}: ")
