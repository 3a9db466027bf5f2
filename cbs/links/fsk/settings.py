"""The keys of the `fsk` link, and the timing that follows from them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from cbs.errors import InputError
from cbs.links.base import Decoder, LinkSettings, Traffic, reserve_for
from cbs.links.fsk.crc import parse_crc
from cbs.links.fsk.feedback import FeedbackRules, Timing
from cbs.links.fsk.framing import MAX_PAYLOAD_BYTES, Framing
from cbs.links.fsk.profiles import ADDRESS_BYTES, BROADCAST, PROFILES

MIN_SAMPLES_PER_BIT = 8
MAX_SAMPLES_PER_BIT = 200_000
_DEFAULT_BIT_RATE = 10_000.0
_CLOCK_ERROR = 0.02
_DECODING_BITS = 4
"""How long after a frame's end the receiver has returned it."""
_SILENCING_S = 0.075
"""The time that a station allows by default for silence to take effect."""


def _hex_digits(value: object) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str):
        # TOML has dropped any leading zeros, and 0x123456 cannot be told from 1193046.
        raise ValueError('expected hex digits in quotes, such as "1a2b3c"')
    digits = re.sub(r"\b0x|[\s:_-]", "", value.lower())
    if not re.fullmatch(r"([0-9a-f]{2})+", digits):
        raise ValueError("expected hex digits, two for each byte")
    return digits


class FskSettings(LinkSettings):
    """Two-tone FSK packets."""

    receiver_keys = ("pu_receiver",)
    usual_keys = (*({"profile": name} for name in PROFILES), {"whitening": False})

    profile: Literal["generic", "rwe", "homematic", "max"] = Field(
        "generic", description="The family of devices, which gives the payload its meaning."
    )
    sync_word: str | None = Field(
        None, description="2 to 8 bytes in hex, in quotes. Default: by profile."
    )
    bit_rate: float = Field(_DEFAULT_BIT_RATE, ge=100, le=5e6, description="Bits a second.")
    deviation_hz: float = Field(
        19_000.0,
        gt=0,
        description="From the carrier to either tone: half the tones' spacing. From 0.2 to 50 "
        "times `bit_rate`.",
    )
    pu_receiver: str | None = Field(
        None,
        description="The protected receiver's address, 3 bytes in hex. Other traffic is then not "
        "feedback. A transmitting station needs it, except on `generic`, which has no "
        "addresses.",
    )
    ack_timeout_s: float | None = Field(
        None,
        gt=0,
        le=10,
        description="The longest time from a data frame's end to its reply's start, in seconds. "
        "`cbs decode` counts timeouts only if this is set. Default: by profile.",
    )
    max_payload_bytes: int | None = Field(
        None,
        ge=1,
        le=MAX_PAYLOAD_BYTES,
        description="The longest data payload, assumed when only the reply was heard. A true "
        "value lets the station learn from more replies; a longer packet that is "
        "heard raises it. Default: by profile.",
    )
    whitening: bool = Field(
        True,
        description="Whether all that follows the sync word is whitened with PN9: true or false.",
    )
    crc: str = Field(
        "crc-16/cms",
        max_length=200,
        description="The frame's CRC. Give its parameters as in the CRC RevEng catalogue "
        "(`width`, `poly`, `init`, `refin`, `xorout`), or its name there, such as "
        "`crc-16/modbus`.",
    )
    crc_covers_length: bool = Field(
        True, description="Whether the CRC includes the length field: true or false."
    )
    length_bytes: int = Field(
        1,
        ge=0,
        le=2,
        description="The size of the length field, high byte first. With 0, every payload has "
        "`max_payload_bytes`.",
    )
    length_excess: int = Field(
        0,
        ge=-16,
        le=16,
        description="The length field's value less the payload's length: 2 if it also counts a "
        "CRC of two bytes.",
    )

    @field_validator("crc")
    @classmethod
    def _check_crc(cls, text: str) -> str:
        parse_crc(text)
        return text

    @field_validator("sync_word", mode="before")
    @classmethod
    def _check_sync_word(cls, value: object) -> str | None:
        if (digits := _hex_digits(value)) is None:
            return None
        if not 4 <= len(digits) <= 16:
            raise ValueError("expected 4 to 16 hex digits")
        bits = f"{int(digits, 16):0{4 * len(digits)}b}"
        if min(bits.count("0"), bits.count("1")) < 4 or not ("00" in bits or "11" in bits):
            raise ValueError("expected at least four ones and four zeros, unlike the preamble")
        return digits

    @field_validator("pu_receiver", mode="before")
    @classmethod
    def _check_address(cls, value: object) -> str | None:
        digits = _hex_digits(value)
        if digits is not None and len(digits) != 2 * ADDRESS_BYTES:
            raise ValueError(f"expected {2 * ADDRESS_BYTES} hex digits")
        if digits in BROADCAST:
            raise ValueError("expected one device's address, as nobody acknowledges a broadcast")
        return digits

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        lowest_hz, highest_hz = self.bit_rate / 5, self.bit_rate * 50
        if not lowest_hz <= self.deviation_hz <= highest_hz:
            raise ValueError(
                f"deviation_hz is {self.deviation_hz:.10g}; expected {lowest_hz:.10g} to "
                f"{highest_hz:.10g} at a bit_rate of {self.bit_rate:.10g}"
            )
        if self.pu_receiver and not PROFILES[self.profile].has_addresses:
            raise ValueError(
                f"pu_receiver is {self.pu_receiver!r}, but the {self.profile} profile has no "
                "addresses; remove the key, or set profile"
            )
        if not self.length_bytes and (self.max_payload_bytes is None or self.length_excess):
            raise ValueError(
                "length_bytes is 0; expected max_payload_bytes, the length of every payload, and "
                "no length_excess"
            )
        return self

    @property
    def framing(self) -> Framing:
        """The layout of a frame."""
        return Framing(
            bytes.fromhex(self.sync_word or PROFILES[self.profile].sync_word),
            self.whitening,
            parse_crc(self.crc),
            self.crc_covers_length,
            self.length_bytes,
            self.length_excess if self.length_bytes else -(self.max_payload_bytes or 0),
        )

    def decoder(self, sample_rate_hz: float, first_sample: int = 0, live: bool = False) -> Decoder:
        self._check_rate(sample_rate_hz)
        from cbs.links.fsk.decoder import FskDecoder
        from cbs.links.fsk.plan import make_plan

        profile = PROFILES[self.profile]
        longest_s = self._airtime_s(self.max_payload_bytes or profile.max_payload_bytes)
        times_out = live or self.ack_timeout_s is not None
        timing = Timing(
            reply_gap=math.ceil(self._reply_gap_s * sample_rate_hz),
            longest_data=math.ceil(longest_s * (1 + _CLOCK_ERROR) * sample_rate_hz),
            timeout=math.ceil(self._reply_end_s * sample_rate_hz) if times_out else None,
            memory=math.ceil((self._reply_end_s + longest_s + profile.retry_s) * sample_rate_hz),
        )
        plan = make_plan(sample_rate_hz, self.bit_rate, self.deviation_hz, self.framing)
        rules = FeedbackRules(timing, self.pu_receiver, profile.has_nacks)
        return FskDecoder(plan, profile, rules, first_sample)

    def traffic(self) -> Traffic:
        profile = PROFILES[self.profile]
        # A sender waits for each reply, so one event takes a data frame and a reply at least.
        rate_hz = 1 / (self._airtime_s(0) + self._airtime_s(profile.shortest_exchange_bytes))
        delay_s = self._reply_end_s + _DECODING_BITS / self.bit_rate
        reserve = reserve_for(rate_hz, delay_s + _SILENCING_S)
        return Traffic(
            max_feedback_rate_hz=rate_hz,
            feedback_delay_s=delay_s,
            # At the default protection, this leaves half of the budget or more to spend.
            window=100 * math.ceil(reserve / 5),
            deaf_after_s=max(profile.deaf_after_s, 5 * (delay_s + 1 / rate_hz)),
        )

    def derived_defaults(self) -> Mapping[str, object]:
        profile = PROFILES[self.profile]
        return {
            "sync_word": self.sync_word or profile.sync_word,
            "ack_timeout_s": self._reply_gap_s,
            "max_payload_bytes": self.max_payload_bytes or profile.max_payload_bytes,
        }

    def protected_receiver(self) -> str:
        if self.pu_receiver is None and PROFILES[self.profile].has_addresses:
            raise InputError(
                f"link.pu_receiver is missing; the {self.profile} profile needs the address of the "
                'receiver to protect, such as "78e289". cbs decode shows it as the source of ACKs'
            )
        return self.pu_receiver or ""

    def shared_by(self, receivers: Sequence[Self]) -> Self:
        if len(receivers) > 1 and not PROFILES[self.profile].has_addresses:
            raise InputError(
                f"there are {len(receivers)} [[pu]] tables, but the {self.profile} profile has no "
                "addresses to tell receivers apart; keep one, or set link.profile"
            )
        return self.model_copy(update={"pu_receiver": None})

    def _airtime_s(self, payload_bytes: int) -> float:
        return self.framing.frame_bits(payload_bytes) / self.bit_rate

    @property
    def _reply_gap_s(self) -> float:
        # Slower links answer later; faster ones still have their processors' delays.
        slowness = max(1.0, _DEFAULT_BIT_RATE / self.bit_rate)
        return self.ack_timeout_s or PROFILES[self.profile].ack_timeout_s * slowness

    @property
    def _reply_end_s(self) -> float:
        reply_s = self._airtime_s(PROFILES[self.profile].reply_bytes)
        return self._reply_gap_s + reply_s * (1 + _CLOCK_ERROR)

    def _check_rate(self, sample_rate_hz: float) -> None:
        lowest_hz = max(MIN_SAMPLES_PER_BIT * self.bit_rate, 2 * self.deviation_hz + self.bit_rate)
        highest_hz = MAX_SAMPLES_PER_BIT * self.bit_rate
        if not lowest_hz <= sample_rate_hz <= highest_hz:
            raise InputError(
                f"the sample rate is {sample_rate_hz:.10g} Hz; expected {lowest_hz:.10g} to "
                f"{highest_hz:.10g} Hz for fsk with bit_rate {self.bit_rate:.10g} and deviation_hz "
                f"{self.deviation_hz:.10g} (both tones must fit, with at least "
                f"{MIN_SAMPLES_PER_BIT} samples a bit)"
            )
