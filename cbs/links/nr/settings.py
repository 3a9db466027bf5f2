"""The keys of the NR links, as an operator copies them from the gNB's configuration."""

import itertools
import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from cbs.errors import InputError
from cbs.links.base import Decoder, LinkSettings, Traffic, default_window
from cbs.links.nr.cell import Cell, HarqBits, Resource
from cbs.links.nr.resources import ResourceKeys, conflict, describe

_LARGEST_FFT = 16384
# A radio reports the rate that its clock dividers give; the tracker absorbs this much.
_RATE_TOLERANCE = 2e-5
# TS 38.331 allows a set of 32, and a UE also has a resource for scheduling requests.
_MOST_RESOURCES = 40
_GROUP_HOPPING = {"enabled": "enable", "true": "enable", "disabled": "disable", "false": "neither"}


class PucchSettings(ResourceKeys, LinkSettings):
    """What the two formats share: an uplink carrier, and one UE's PUCCH resources on it."""

    pucch_format: ClassVar[int]
    receiver_keys = ("resources",)

    scs_khz: Literal[15, 30] = Field(
        15, description="`subcarrierSpacing` of the uplink bandwidth part, in kHz."
    )
    n_prb: int = Field(
        52,
        ge=1,
        le=275,
        description="`carrierBandwidth`: the carrier's width in resource blocks; 0 Hz is its "
        "middle.",
    )
    group_hopping: Literal["neither", "enable", "disable"] = Field(
        "neither", description="`pucch-GroupHopping`. Here `disable` is the same as `neither`."
    )
    hopping_id: int = Field(
        0, ge=0, le=1023, description="`hoppingId`, or the physical cell identity if there is none."
    )
    n_harq_bits: HarqBits = Field(
        1,
        description="HARQ bits in each PUCCH. With 0, `cbs decode` lists scheduling requests, and "
        "there is no feedback.",
    )
    resources: tuple[ResourceKeys, ...] = Field(
        (),
        max_length=_MOST_RESOURCES,
        description="`resourceList` of set 0, among which the feedback moves, as in `[{start_prb "
        "= 0}, {start_prb = 51}]`. Each takes the keys from `start_symbol` to "
        "`time_domain_occ`.",
    )
    frame_start_sample: int | None = Field(
        None,
        ge=-(2**53),
        le=2**53,
        description="The sample at which a slot 0 starts. Leave it out with a radio. Default: "
        "found from the signal.",
    )
    feedback_delay_slots: int = Field(
        4,
        ge=0,
        le=127,
        description="Slots from the data to its feedback: the least K1 in use from "
        "`dl-DataToUL-ACK`.",
    )
    max_feedback_delay_slots: int | None = Field(
        None,
        ge=0,
        le=127,
        description="The greatest K1 in use. Feedback teaches only if the powers held over all "
        "these slots. Default: `feedback_delay_slots`.",
    )
    false_alarm_rate: float = Field(
        1e-5, ge=1e-12, le=0.1, description="The most often that an empty slot passes for a PUCCH."
    )
    # The resources of all the UEs, in settings that `shared_by` made.
    _shared: tuple[Resource, ...] = PrivateAttr(())

    @field_validator("group_hopping", mode="before")
    @classmethod
    def _group_hopping(cls, value: object) -> object:
        return _GROUP_HOPPING.get(str(value).strip().lower(), value)

    @field_validator("n_harq_bits", mode="before")
    @classmethod
    def _not_a_switch(cls, value: object) -> object:
        return str(value) if isinstance(value, bool) else value

    @field_validator("resources", mode="before")
    @classmethod
    def _resources_as_text(cls, value: object) -> object:
        """Read the list as `--set` gives it."""
        if not isinstance(value, str):
            return value
        try:
            return tomllib.loads(f"resources = {value.lower()}")["resources"]
        except (tomllib.TOMLDecodeError, RecursionError):
            raise ValueError("expected a list of tables") from None

    @field_validator("resources")
    @classmethod
    def _inherit(
        cls, given: tuple[ResourceKeys, ...], info: ValidationInfo
    ) -> tuple[ResourceKeys, ...]:
        """Give each key that a resource leaves out the value that it has in `[link]`."""
        usual = {key: info.data[key] for key in ResourceKeys.model_fields if key in info.data}
        return tuple(
            keys.model_copy(update=usual | keys.model_dump(exclude_unset=True)) for keys in given
        )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for (i, first), (j, second) in itertools.combinations(enumerate(self._own(), 1), 2):
            if reason := conflict(first, second, self.pucch_format, self.n_harq_bits):
                raise ValueError(f"resources[{i}] and resources[{j}] {reason}")
        if self._longest_delay_slots < self.feedback_delay_slots:
            raise ValueError(
                f"max_feedback_delay_slots is {self.max_feedback_delay_slots}; "
                f"expected at least feedback_delay_slots, {self.feedback_delay_slots}"
            )
        return self

    @property
    def slots_per_frame(self) -> int:
        return 10 * self.scs_khz // 15

    def cell(self) -> Cell:
        """Return these settings as the decoder and the modulator take them."""
        return Cell(
            pucch_format=self.pucch_format,
            scs_khz=self.scs_khz,
            n_prb=self.n_prb,
            # "disable" hops between the sequences of a group, and at length 12 a group has only one.
            group_hopping=self.group_hopping == "enable",
            hopping_id=self.hopping_id,
            n_harq_bits=self.n_harq_bits,
            carrier_hz=getattr(self, "carrier_hz", None),
            frame_start_sample=self.frame_start_sample,
            feedback_delay_slots=self.feedback_delay_slots,
            max_feedback_delay_slots=self._longest_delay_slots,
            false_alarm_rate=self.false_alarm_rate,
            resources=self._shared or self._own(),
        )

    def fft_size(self, sample_rate_hz: float) -> int:
        """Return the samples in a symbol's body, or raise InputError for an unusable rate."""
        step_hz = 128e3 * self.scs_khz
        least, most = math.ceil(12 * self.n_prb / 128), _LARGEST_FFT // 128
        ratio = sample_rate_hz / step_hz
        multiple = min(max(round(ratio), least), most) if math.isfinite(ratio) else least
        if not math.isclose(ratio, multiple, rel_tol=_RATE_TOLERANCE):
            raise InputError(
                f"the sample rate is {sample_rate_hz:.10g} Hz; nr-pucch{self.pucch_format} with "
                f"scs_khz = {self.scs_khz} and n_prb = {self.n_prb} needs a multiple of "
                f"{step_hz:.0f} Hz from {least * step_hz:.0f} to {most * step_hz:.0f}, "
                f"such as {multiple * step_hz:.0f}"
            )
        return 128 * multiple

    def decoder(self, sample_rate_hz: float, first_sample: int = 0, live: bool = False) -> Decoder:
        fft_size = self.fft_size(sample_rate_hz)
        from cbs.links.nr.decoder import PucchDecoder

        return PucchDecoder(self.cell(), fft_size, first_sample, live)

    def traffic(self) -> Traffic:
        if self.n_harq_bits == 0:
            raise InputError(
                'link.n_harq_bits is 0, which gives no feedback; expected 1, 2 or "auto"'
            )
        most_bits = 1 if self.n_harq_bits == 1 else 2
        slot_s = 0.01 / self.slots_per_frame
        rate_hz = most_bits / slot_s
        # Data may end early in its slot, and the decoder looks a little past the PUCCH's.
        delay_s = (self._longest_delay_slots + 1.25) * slot_s
        return Traffic(
            max_feedback_rate_hz=rate_hz,
            feedback_delay_s=delay_s,
            window=default_window(rate_hz, delay_s, most_bits),
            deaf_after_s=0.1,
            burst=most_bits,
        )

    def derived_defaults(self) -> Mapping[str, object]:
        # A listed resource may have another length than `[link]` gives, and so another start.
        start = {} if self.resources else {"start_symbol": self._own()[0].place.first_symbol}
        return {**start, "max_feedback_delay_slots": self._longest_delay_slots}

    def signal_centre_hz(self) -> float:
        prbs = self.cell().prbs
        return (6 * (prbs[0] + prbs[-1] - self.n_prb) + 5.5) * 1e3 * self.scs_khz

    def protected_receiver(self) -> str:
        return self._own()[0].receiver

    def shared_by(self, receivers: Sequence[Self]) -> Self:
        owned = [(number, own) for number, ue in enumerate(receivers, 1) for own in ue._own()]
        for (i, first), (j, second) in itertools.combinations(owned, 2):
            if i == j:
                continue
            if not (first.receiver and second.receiver):
                raise InputError(
                    f"pu[{j if first.receiver else i}].resources is missing; a UE is told from the "
                    "others by its PUCCH resources, as in [{start_prb = 8}]"
                )
            if reason := conflict(first, second, self.pucch_format, n_harq_bits=None):
                raise InputError(f"resources of pu[{i}] and pu[{j}] {reason}")
        shared = receivers[0].model_copy()
        shared._shared = tuple(resource for _, resource in owned)
        return shared

    @property
    def _longest_delay_slots(self) -> int:
        longest = self.max_feedback_delay_slots
        return self.feedback_delay_slots if longest is None else longest

    def _own(self) -> tuple[Resource, ...]:
        """Return this UE's resources. It has a name only if they are given as a list."""
        if not self.resources:
            return (self.resource(self.pucch_format, self.n_prb),)
        found = []
        for number, keys in enumerate(self.resources, 1):
            try:
                found.append(keys.resource(self.pucch_format, self.n_prb))
            except ValueError as error:
                raise ValueError(f"resources[{number}].{error}") from None
        name = describe(min(found))
        return tuple(replace(resource, receiver=name) for resource in found)


class Pucch0Settings(PucchSettings):
    """5G NR's PUCCH format 0. Names such as `hoppingId` are the gNB's, from TS 38.331."""

    pucch_format = 0


class Pucch1Settings(PucchSettings):
    """5G NR's PUCCH format 1."""

    pucch_format = 1

    n_symbols: int = Field(14, description="`nrofSymbols`: 4 to 14.")
    carrier_hz: float | None = Field(
        None,
        ge=0,
        le=1e11,
        description="The exact frequency of the uplink carrier's middle, such as 3489.42M. Give 0 "
        "for a simulated signal that lacks the phase term of TS 38.211 §5.4.",
    )

    @field_validator("carrier_hz")
    @classmethod
    def _in_hertz(cls, carrier_hz: float | None) -> float | None:
        if carrier_hz and carrier_hz < 1e7:
            raise ValueError("expected hertz, not megahertz or an ARFCN")
        return carrier_hz
