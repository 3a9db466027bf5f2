"""The keys that SoapySDR receivers and transmitters share."""

from typing import Annotated

from pydantic import AfterValidator, Field, field_validator

from hw.settings import DriverSettings


def parse_arguments(text: str) -> dict[str, str]:
    """Split SoapySDR's list of arguments.

    >>> parse_arguments("Driver=HackRF, serial=00AB")
    {'driver': 'HackRF', 'serial': '00AB'}
    """
    arguments = {}
    for pair in filter(str.strip, text.split(",")):
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals and pair.isprintable()):
            raise ValueError(f"expected key=value in place of {pair.strip()!r}")
        arguments["driver" if key.lower() == "driver" else key] = value
    return arguments


def _list_of_pairs(text: str) -> str:
    parse_arguments(text)
    return text


Pairs = Annotated[str, AfterValidator(_list_of_pairs)]


class SoapySettings(DriverSettings):
    """One channel of one device."""

    device: str = Field(
        description='SoapySDR\'s device arguments, such as `"driver=hackrf,serial=1234"`; `cbs '
        "doctor` lists them. `driver=` is required, since without it every module "
        "searches, some by network broadcast."
    )
    channel: int = Field(0, ge=0, le=255, description="The device's channel, counted from 0.")
    antenna: str | None = Field(None, description="The antenna port. Default: the device's.")
    frequency_hz: float = Field(
        ge=1e3,
        le=1e12,
        description="The centre of the PU's band, in Hz. A transmitter adds its agent's "
        "`offset_hz`.",
    )
    sample_rate_hz: float = Field(
        ge=1e4, le=2.5e8, description="Samples a second; a rate that the device can use."
    )
    tune_offset_hz: float = Field(
        0.0,
        description="Tune this far from the signal and shift it back digitally, so that the "
        "radio's DC spike or carrier leak falls beside it.",
    )
    filter_bandwidth_hz: float | None = Field(
        None, gt=0, le=1e10, description="The analogue filter's width. Default: the device's."
    )
    stream_args: Pairs = Field(
        "", description='The driver\'s stream arguments, as `"key=value,..."`.'
    )

    @field_validator("device")
    @classmethod
    def _names_its_driver(cls, text: str) -> str:
        if not parse_arguments(text).get("driver"):
            # Without it, every installed module searches, and some do so by network broadcast.
            raise ValueError("expected it to include driver=NAME")
        return text

    @property
    def arguments(self) -> dict[str, str]:
        """The device arguments."""
        return parse_arguments(self.device)
