"""A transmitter's measured power at each gain, and the gain and scale that give a wanted power."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from hw.errors import SettingError
from hw.numbers import prefixed
from hw.textfile import read_toml

MOST_POINTS = 1000
_ROUNDING_DB = 1e-9


def _from_text(value: object) -> object:
    """Take a number in quotes, as the other files do."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def _from_prefixed(value: object) -> object:
    return (prefixed(value) or value) if isinstance(value, str) else value


_QUOTED = BeforeValidator(_from_text)


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


class Point(_Strict):
    """One measurement."""

    gain_db: Annotated[float, _QUOTED] = Field(
        ge=-200, le=200, description="The gain that was set."
    )
    power_dbm: Annotated[float, _QUOTED] = Field(
        ge=-150, le=70, description="The mean power at that gain, with the samples at -12 dBFS."
    )
    read_back_db: Annotated[float | None, _QUOTED] = Field(
        None, description="The gain that the device then reported, if it was another."
    )


@dataclass(frozen=True, slots=True)
class Level:
    """A way to set the radio: a measured gain, and samples attenuated below the reference."""

    point: Point
    attenuation_db: float = 0.0

    @property
    def power_mw(self) -> float:
        """The power on the air."""
        return math.pow(10, (self.point.power_dbm - self.attenuation_db) / 10)


class PowerTable(_Strict):
    """The file that `cbs calibrate` writes."""

    radio: str | None = Field(
        None,
        description="The device, channel and antenna that it was made for. Any other is refused.",
    )
    frequency_hz: Annotated[float, BeforeValidator(_from_prefixed)] = Field(
        gt=0, description="The frequency at which it was measured. It is refused more than 2% away."
    )
    points: list[Point] = Field(
        min_length=1,
        max_length=MOST_POINTS,
        description=f"One measurement for each gain, up to {MOST_POINTS}.",
    )

    @field_validator("points")
    @classmethod
    def _one_for_each_gain(cls, points: list[Point]) -> list[Point]:
        gains = [point.gain_db for point in points]
        if twice := [gain for gain in gains if gains.count(gain) > 1]:
            raise ValueError(f"gain_db = {twice[0]:g} is listed twice; keep one")
        return sorted(points, key=lambda point: point.gain_db)

    @property
    def weakest(self) -> Point:
        """The point of least power."""
        return min(self.points, key=lambda point: point.power_dbm)

    @property
    def strongest(self) -> Point:
        """The point of most power."""
        return max(self.points, key=lambda point: point.power_dbm)

    @property
    def reversed(self) -> bool:
        """The device's "gain" is really an attenuation."""
        return self.weakest.gain_db > self.strongest.gain_db

    def level(self, power_mw: float, digital_range_db: float, most_mw: float = 0.0) -> Level | None:
        """Return the strongest level that is not above `power_mw`, or None for silence.

        Only measured gains are used, as a radio may do anything between two of them. The samples
        make up the difference, since their scale is exact.

        >>> points = [Point(gain_db=0, power_dbm=-20), Point(gain_db=10, power_dbm=-7)]
        >>> level = PowerTable(frequency_hz=1e9, points=points).level(0.1, digital_range_db=20)
        >>> level.point.gain_db, level.attenuation_db
        (10.0, 3.0)

        Given `most_mw`, the samples are never louder than they are for that power. Then no gain
        and scale that meet on the air can pass it, however long the radio holds its samples back.
        """
        if not 0 < power_mw < math.inf:
            return None
        wanted_dbm = 10 * math.log10(power_mw)
        powers_dbm = [point.power_dbm for point in self.points]
        reached = (
            -_ROUNDING_DB <= power_dbm - wanted_dbm <= digital_range_db + _ROUNDING_DB
            for power_dbm in powers_dbm
        )
        if not any(reached):
            if not (below := [power_dbm for power_dbm in powers_dbm if power_dbm < wanted_dbm]):
                return None
            wanted_dbm = max(below)
        top = self.level(most_mw, digital_range_db) if most_mw >= power_mw else None
        least_dbm = wanted_dbm + (top.attenuation_db if top else 0.0) - 2 * _ROUNDING_DB
        strong_enough = (point for point in self.points if point.power_dbm >= least_dbm)
        point = min(strong_enough, key=lambda point: point.power_dbm)
        excess_db = point.power_dbm - wanted_dbm
        return Level(point, excess_db if excess_db > _ROUNDING_DB else 0.0)

    def to_toml(self) -> str:
        """Return the file's text."""
        lines = ["# Mean output power at each gain. Made by cbs calibrate."]
        if self.radio is not None:
            lines.append(f"radio = {json.dumps(self.radio, ensure_ascii=False)}")
        lines += [f"frequency_hz = {self.frequency_hz!r}", "points = ["]
        for point in self.points:
            pairs = point.model_dump(exclude_none=True).items()
            lines.append(f"  {{ {', '.join(f'{key} = {value!r}' for key, value in pairs)} }},")
        return "\n".join([*lines, "]", ""])


def read_table(path: Path) -> PowerTable:
    """Read a table, or raise SettingError."""
    if not path.exists():
        raise SettingError(f"calibration is {str(path)!r}, which does not exist; run cbs calibrate")
    try:
        return PowerTable.model_validate(_lower_keys(read_toml(path), path))
    except ValidationError as error:
        raise SettingError(f"{path}: {describe(error)}") from None


def describe(error: ValidationError) -> str:
    """Return the first problem with a table or a point, in the user's terms."""
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    place = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])[1:]
    if problem["type"] == "missing":
        return f"{place} is missing"
    if problem["type"] == "extra_forbidden":
        known = (Point if len(problem["loc"]) > 1 else PowerTable).model_fields
        return f"{place} is not a known key; expected one of {', '.join(known)}"
    message = problem["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if isinstance(problem["input"], list):
        return f"{place}: {message}"
    return f"{place} is {problem['input']!r:.80}; {message}"


def _lower_keys(value: Any, path: Path) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    lowered = {key.lower(): _lower_keys(item, path) for key, item in value.items()}
    if len(lowered) < len(value):
        raise SettingError(f"{path}: one of {', '.join(value)} is given twice; keep one")
    return lowered
