"""The base of every driver's settings."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

FrequencyLabel = Annotated[
    float | None,
    Field(
        description="The centre frequency. It tunes nothing, but when it changes, what was "
        "learned is dropped."
    ),
]


class DriverSettings(BaseModel):
    """One driver's table, without its `driver` key.

    A field's description is its documentation and its error hint. A relative `Path` field is
    taken from the folder of the configuration file by whoever loads that file.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def check(self) -> None:
        """Raise SettingError for whatever is wrong that can be seen without touching a radio."""
