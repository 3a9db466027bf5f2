"""The link of a PU that we cannot decode, whose feedback comes from another program."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, StringConstraints

from cbs.errors import InputError
from cbs.links.base import Decoder, LinkSettings, Traffic, default_window

Name = Annotated[str, StringConstraints(strip_whitespace=True, to_lower=True, max_length=64)]
"""A receiver or a transmitter, in any letter case."""

# A packet in each slot of 5G NR at 30 kHz.
_RATE_HZ = 2000.0


class ExternalSettings(LinkSettings):
    """A PU that cbs cannot decode, whose feedback comes through the `json` receiver."""

    receiver_keys = ("pu_receiver",)

    pu_receiver: Name = Field(
        "",
        description="The protected receiver, in quotes, as the lines name it. Default: all, "
        "counted as one.",
    )
    feedback_delay_s: float = Field(
        0.02,
        gt=0,
        le=10,
        description="The longest time from a packet's end to the `time_s` of its line.",
    )

    def decoder(self, sample_rate_hz: float, first_sample: int = 0, live: bool = False) -> Decoder:
        raise InputError(
            'the link "external" decodes no samples; it needs receiver.driver = "json"'
        )

    def traffic(self) -> Traffic:
        return Traffic(
            max_feedback_rate_hz=_RATE_HZ,
            feedback_delay_s=self.feedback_delay_s,
            window=default_window(_RATE_HZ, self.feedback_delay_s),
            deaf_after_s=max(0.1, 5 * self.feedback_delay_s),
        )

    def protected_receiver(self) -> str:
        return self.pu_receiver

    def shared_by(self, receivers: Sequence[Self]) -> Self:
        if len(receivers) > 1 and not all(each.pu_receiver for each in receivers):
            raise InputError("a [[pu]] table has no pu_receiver; with several, each needs one")
        return self
