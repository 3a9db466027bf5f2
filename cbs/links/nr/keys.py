"""The PUCCH resource, as an operator copies it from the gNB's configuration."""

import math
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from cbs.errors import InputError
from cbs.links.base import LinkSettings

_LARGEST_FFT = 16384
# A radio reports the rate that its clock dividers give; the tracker absorbs this much.
_RATE_TOLERANCE = 2e-5
_SWITCHES = {"enabled": True, "enable": True, "disabled": False, "disable": False}
_GROUP_HOPPING = {"enabled": "enable", "true": "enable", "disabled": "disable", "false": "neither"}


class PucchKeys(LinkSettings):
    """One UE's PUCCH format 0 resource on an uplink carrier."""

    scs_khz: Literal[15, 30] = Field(15, description="The subcarrier spacing in kHz.")
    n_prb: int = Field(
        52, ge=1, le=275, description="The carrier's width in resource blocks; 0 Hz is its middle."
    )
    start_symbol: int | None = Field(
        None, ge=0, le=13, description="startingSymbolIndex; by default the PUCCH ends the slot."
    )
    n_symbols: int = Field(1, ge=1, le=2, description="nrofSymbols.")
    start_prb: int = Field(
        0, ge=0, le=274, description="startingPRB, counted from the carrier's lowest block."
    )
    second_hop_prb: int | None = Field(
        None, ge=0, le=274, description="secondHopPRB, counted from the carrier's lowest block."
    )
    intra_slot_hopping: bool = Field(False, description="intraSlotFrequencyHopping: true or false.")
    group_hopping: Literal["neither", "enable", "disable"] = Field(
        "neither", description="pucch-GroupHopping."
    )
    hopping_id: int = Field(
        0, ge=0, le=1023, description="hoppingId, or the physical cell identity if there is none."
    )
    initial_cyclic_shift: int = Field(0, ge=0, le=11, description="initialCyclicShift.")
    n_harq_bits: int = Field(
        1, ge=0, le=2, description="HARQ bits in each PUCCH; 0 for a scheduling request alone."
    )
    frame_start_sample: int | None = Field(
        None,
        ge=-(2**53),
        le=2**53,
        description="The sample at which slot 0 starts; found from the signal if not given.",
    )
    feedback_delay_slots: int = Field(
        4, ge=0, le=127, description="Slots from the data to its feedback: the least K1 in use."
    )
    max_feedback_delay_slots: int | None = Field(
        None, ge=0, le=127, description="The greatest K1 in use, if the gNB uses several."
    )
    false_alarm_rate: float = Field(
        1e-5, ge=1e-12, le=0.1, description="The most often that an empty slot passes for a PUCCH."
    )

    @field_validator("intra_slot_hopping", mode="before")
    @classmethod
    def _switch(cls, value: object) -> object:
        return _SWITCHES.get(value.strip().lower(), value) if isinstance(value, str) else value

    @field_validator("group_hopping", mode="before")
    @classmethod
    def _group_hopping(cls, value: object) -> object:
        return _GROUP_HOPPING.get(str(value).strip().lower(), value)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.first_symbol + self.n_symbols > 14:
            raise ValueError(
                f"start_symbol is {self.start_symbol}; with n_symbols = {self.n_symbols}, "
                f"expected at most {14 - self.n_symbols}"
            )
        if self.hops and self.second_hop_prb is None:
            raise ValueError("second_hop_prb is missing; intra_slot_hopping needs it")
        for key, prb in zip(("start_prb", "second_hop_prb"), self.prbs, strict=False):
            if prb >= self.n_prb:
                raise ValueError(
                    f"{key} is {prb}; with n_prb = {self.n_prb}, expected at most {self.n_prb - 1}"
                )
        if self.longest_delay_slots < self.feedback_delay_slots:
            raise ValueError(
                f"max_feedback_delay_slots is {self.max_feedback_delay_slots}; "
                f"expected at least feedback_delay_slots, {self.feedback_delay_slots}"
            )
        return self

    @property
    def first_symbol(self) -> int:
        return 14 - self.n_symbols if self.start_symbol is None else self.start_symbol

    @property
    def hops(self) -> bool:
        """Whether there is a second hop: a single symbol has none."""
        return self.intra_slot_hopping and self.n_symbols == 2

    @property
    def prbs(self) -> tuple[int, ...]:
        """The resource block of each symbol."""
        if self.hops and self.second_hop_prb is not None:
            return (self.start_prb, self.second_hop_prb)
        return (self.start_prb,) * self.n_symbols

    @property
    def slots_per_frame(self) -> int:
        return 10 * self.scs_khz // 15

    @property
    def longest_delay_slots(self) -> int:
        longest = self.max_feedback_delay_slots
        return self.feedback_delay_slots if longest is None else longest

    def fft_size(self, sample_rate_hz: float) -> int:
        """Return the samples in a symbol's body, or raise InputError for an unusable rate."""
        step_hz = 128e3 * self.scs_khz
        least, most = math.ceil(12 * self.n_prb / 128), _LARGEST_FFT // 128
        ratio = sample_rate_hz / step_hz
        multiple = min(max(round(ratio), least), most) if math.isfinite(ratio) else least
        if not math.isclose(ratio, multiple, rel_tol=_RATE_TOLERANCE):
            raise InputError(
                f"the sample rate is {sample_rate_hz:.10g} Hz; nr-pucch0 with scs_khz = "
                f"{self.scs_khz} and n_prb = {self.n_prb} needs a multiple of {step_hz:.0f} Hz "
                f"from {least * step_hz:.0f} to {most * step_hz:.0f}, "
                f"such as {multiple * step_hz:.0f}"
            )
        return 128 * multiple
