"""The keys of the `wifi` link."""

import re
from collections.abc import Sequence
from typing import ClassVar, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from cbs.errors import InputError
from cbs.links.base import Decoder, LinkSettings, Traffic
from cbs.links.wifi.feedback import Scope
from cbs.links.wifi.headers import NOBODY, Link, address_number
from cbs.links.wifi.standard import LONGEST_PPDU_S, RATE_TOLERANCE, SAMPLE_RATE_HZ, SIFS_SAMPLES

HIGHEST_SAMPLE_RATE_HZ = 250e6
_ADDRESS = re.compile(r"([0-9a-f]{2}[-:. ]?){5}[0-9a-f]{2}", re.IGNORECASE)
_MOST_FEEDBACK_HZ = 10_000.0
"""The shortest exchange (DIFS, data, SIFS, ACK) takes about 100 µs."""
_MOST_IN_ONE_REPLY = 64
"""A link that fills a longer bitmap is also too fast for the default rate, and must be given its own."""


class WifiSettings(LinkSettings):
    """IEEE 802.11, from samples or from a packet capture."""

    receiver_keys: ClassVar[tuple[str, ...]] = ("pu_transmitter", "pu_receiver")
    usual_keys = ({},)

    pu_transmitter: str | None = Field(
        None,
        description="The MAC address that sends the protected packets. A transmitting station "
        "needs it. Default: any.",
    )
    pu_receiver: str | None = Field(
        None,
        description="The MAC address that receives the protected packets. A transmitting station "
        "needs it. Default: any.",
    )
    ack_timeout_s: float = Field(
        60e-6,
        ge=20e-6,
        le=0.01,
        description="Seconds from a data frame's end within which its reply must start. `cbs "
        "decode` counts timeouts only if this is set.",
    )
    bandwidth_hz: float = Field(
        20e6,
        description="The channel's width: 5e6, 10e6, or 20e6 for that and any wider one. It is "
        "also the lowest sample rate. A narrow channel's longer SIFS is added to "
        "`ack_timeout_s`.",
    )
    _shared_by: tuple[Link, ...] | None = PrivateAttr(None)

    @field_validator("bandwidth_hz")
    @classmethod
    def _standard_width(cls, width_hz: float) -> float:
        if width_hz not in (5e6, 10e6, 20e6):
            raise ValueError(
                "expected 5e6, 10e6 or 20e6; of a wider channel, listen to the primary 20 MHz"
            )
        return width_hz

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

    def scope(self, live: bool) -> Scope:
        """Return what the rules of feedback need. `live` is as for `decoder`."""
        slowdown = round(SAMPLE_RATE_HZ / self.bandwidth_hz)
        links = self._shared_by or [self._link()]
        return Scope(
            wanted=Link(NOBODY, NOBODY) if self._shared_by else self._link(),
            protected=[link for link in links if link.transmitter and link.receiver],
            reply_s=self.ack_timeout_s + (slowdown - 1) * SIFS_SAMPLES / SAMPLE_RATE_HZ,
            timeouts=live or "ack_timeout_s" in self.model_fields_set,
            slowdown=slowdown,
        )

    def _link(self) -> Link:
        return Link(
            address_number(self.pu_transmitter or ""), address_number(self.pu_receiver or "")
        )

    def decoder(self, sample_rate_hz: float, first_sample: int = 0, live: bool = False) -> Decoder:
        if not self.bandwidth_hz * (1 - RATE_TOLERANCE) < sample_rate_hz <= HIGHEST_SAMPLE_RATE_HZ:
            raise InputError(
                f"the sample rate is {sample_rate_hz:.10g} Hz; the wifi link needs "
                f"{self.bandwidth_hz / 1e6:g}e6 to 250e6, or a bandwidth_hz of 5e6 or 10e6 if the "
                "channel is so narrow"
            )
        from cbs.links.wifi.decoder import HEAR, WifiDecoder

        if live:
            HEAR.compile()
        scope = self.scope(live)
        # An empty run loads every kernel, so that the real one never waits for the compiler.
        WifiDecoder(scope, sample_rate_hz, first_sample).flush()
        return WifiDecoder(scope, sample_rate_hz, first_sample)

    def traffic(self) -> Traffic:
        scope = self.scope(live=True)
        # A frame that starts just before the timeout must end before it is known not to be a reply.
        return Traffic(
            max_feedback_rate_hz=_MOST_FEEDBACK_HZ,
            feedback_delay_s=scope.reply_s + scope.slowdown * (LONGEST_PPDU_S + 50e-6),
            window=30_000,
            deaf_after_s=0.25,
            burst=_MOST_IN_ONE_REPLY,
            shows_airtime=True,
        )

    def shared_by(self, receivers: Sequence[Self]) -> Self:
        shared = self.model_copy()
        shared._shared_by = tuple(receiver._link() for receiver in receivers)
        return shared

    def protected_transmitter(self) -> str:
        return self.pu_transmitter or ""

    def protected_receiver(self) -> str:
        if self.pu_receiver is None or self.pu_transmitter is None:
            missing = [key for key in ("pu_transmitter", "pu_receiver") if not getattr(self, key)]
            raise InputError(
                f"link.{' and link.'.join(missing)} must be set before the station may transmit; "
                "`cbs decode FILE --link wifi --survey` lists the addresses in a recording or a capture"
            )
        return self.pu_receiver
