"""The keys of the `wifi` link."""

import re
from typing import Self

from pydantic import Field, field_validator, model_validator

from cbs.errors import InputError
from cbs.links.base import Decoder, LinkSettings, Traffic
from cbs.links.wifi.feedback import Referee
from cbs.links.wifi.mac import BITMAP_BITS
from cbs.links.wifi.standard import LONGEST_PPDU_SAMPLES, RATE_TOLERANCE, SAMPLE_RATE_HZ

HIGHEST_SAMPLE_RATE_HZ = 250e6
_ADDRESS = re.compile(r"([0-9a-f]{2}[-:. ]?){5}[0-9a-f]{2}", re.IGNORECASE)
_MOST_FEEDBACK_HZ = 10_000.0
"""The shortest exchange (DIFS, data, SIFS, ACK) takes about 100 µs."""


class WifiSettings(LinkSettings):
    pu_transmitter: str | None = Field(
        None, description="MAC address of the station that sends the protected packets."
    )
    pu_receiver: str | None = Field(
        None, description="MAC address of the station that receives the protected packets."
    )
    ack_timeout_s: float = Field(
        60e-6,
        ge=20e-6,
        le=0.01,
        description="Seconds from a data frame's end within which its reply must start.",
    )

    @field_validator("pu_transmitter", "pu_receiver")
    @classmethod
    def _canonical(cls, text: str | None) -> str | None:
        """Take an address as Linux, Windows or a switch prints it."""
        if text is None:
            return None
        if not _ADDRESS.fullmatch(text.strip()):
            raise ValueError("expected six octets in hex, as in 98:5f:d3:c7:06:27")
        address = bytes.fromhex(re.sub(r"[-:.\s]", "", text))
        if address[0] & 1:
            raise ValueError("expected one station's address, not a multicast or broadcast one")
        return address.hex(":")

    @model_validator(mode="after")
    def _two_stations(self) -> Self:
        if self.pu_receiver is not None and self.pu_receiver == self.pu_transmitter:
            raise ValueError(
                f"pu_transmitter and pu_receiver are both {self.pu_receiver}; "
                "expected the two ends of the link"
            )
        return self

    def decoder(self, sample_rate_hz: float, first_sample: int = 0, live: bool = False) -> Decoder:
        if not SAMPLE_RATE_HZ * (1 - RATE_TOLERANCE) < sample_rate_hz <= HIGHEST_SAMPLE_RATE_HZ:
            raise InputError(
                f"the sample rate is {sample_rate_hz:.10g} Hz; the wifi link needs 20e6 to 250e6, "
                "with the channel in the centre"
            )
        from cbs.links.wifi.decoder import WifiDecoder

        timeouts = live or "ack_timeout_s" in self.model_fields_set
        reply_samples = round(self.ack_timeout_s * SAMPLE_RATE_HZ)
        referee = Referee(self.pu_transmitter, self.pu_receiver, reply_samples, timeouts)
        # An empty run loads every kernel, so that the real one never waits for the compiler.
        WifiDecoder(referee, sample_rate_hz, first_sample).flush()
        return WifiDecoder(referee, sample_rate_hz, first_sample)

    def traffic(self) -> Traffic:
        # A frame that starts just before the timeout must end before it is known not to be a reply.
        longest_s = LONGEST_PPDU_SAMPLES / SAMPLE_RATE_HZ
        return Traffic(
            max_feedback_rate_hz=_MOST_FEEDBACK_HZ,
            feedback_delay_s=self.ack_timeout_s + longest_s + 50e-6,
            window=30_000,
            deaf_after_s=0.25,
            burst=BITMAP_BITS,
        )

    def protected_receiver(self) -> str:
        if self.pu_receiver is None or self.pu_transmitter is None:
            missing = [key for key in ("pu_transmitter", "pu_receiver") if not getattr(self, key)]
            raise InputError(
                f"link.{' and link.'.join(missing)} must be set before the station may transmit; "
                "`cbs decode FILE --link wifi --survey` lists the addresses in a recording"
            )
        return self.pu_receiver
