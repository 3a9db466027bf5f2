"""What the payloads of each family of devices mean."""

from collections.abc import Callable
from dataclasses import dataclass

from cbs.links.base import Details, Kind

ADDRESS_BYTES = 3
GENERIC_DATA, GENERIC_ACK, GENERIC_NACK = range(3)
BROADCAST = ("000000", "ffffff")

_GENERIC_KINDS: dict[int, Kind] = {GENERIC_DATA: "data", GENERIC_ACK: "ack", GENERIC_NACK: "nack"}
_RWE_HEADER_BYTES = 8
_EQ3_HEADER_BYTES = 9
_EQ3_REPLY = 0x02
# Battery devices wait seconds between tries. Their counter cannot come round in this time.
_EQ3_RETRY_S = 30.0
_HOMEMATIC_WANTS_REPLY = 0x20
_HOMEMATIC_RELAYED = 0x40
_HOMEMATIC_CHALLENGE = 0x04
_HOMEMATIC_REFUSAL = 0x80


@dataclass(frozen=True, slots=True)
class Exchange:
    """All that a data frame and its reply have in common."""

    receiver: str = ""
    """The address to which the data went."""
    sender: str = ""
    sequence: int | None = None


@dataclass(frozen=True, slots=True)
class Message:
    """One payload, as the feedback rules see it."""

    kind: Kind
    details: Details
    opens: Exchange | None = None
    """Set on a data frame that expects a reply."""
    answers: Exchange | None = None
    """The exchange whose data, if there was any, must have arrived for this frame to be sent."""
    content: bytes | None = None
    """What a retransmission repeats; None where a retransmission is no NACK."""


@dataclass(frozen=True, slots=True)
class Profile:
    """A family of devices."""

    read: Callable[[bytes], Message]
    sync_word: str
    ack_timeout_s: float
    """At 10 kbit/s."""
    reply_bytes: int
    """The payload of the longest reply to wait for."""
    shortest_exchange_bytes: int
    """The payloads of the shortest data frame and the shortest reply together."""
    max_payload_bytes: int
    deaf_after_s: float
    retry_s: float = 3.0
    """How long a sender may wait before it tries again."""
    has_addresses: bool = True
    has_nacks: bool = False
    """Its receivers answer a damaged packet."""


def _read_generic(payload: bytes) -> Message:
    kind = _GENERIC_KINDS.get(payload[0], "other") if payload else "other"
    if kind == "other":
        return Message(kind, {})
    sequence = payload[1] if len(payload) > 1 else None
    exchange, details = Exchange(sequence=sequence), {"sequence": sequence}
    if kind == "data":
        return Message(kind, details, opens=exchange)
    return Message(kind, details, answers=exchange)


def _read_rwe(payload: bytes) -> Message:
    if len(payload) == ADDRESS_BYTES:
        return Message("ack", {"source": payload.hex()}, answers=Exchange(payload.hex()))
    if len(payload) < _RWE_HEADER_BYTES:
        return Message("other", {})
    source, destination = payload[2:5].hex(), payload[5:8].hex()
    opens = None if destination in BROADCAST else Exchange(destination)
    return Message("data", {"source": source, "destination": destination}, opens, content=payload)


def _eq3_message(payload: bytes, kind: Kind, wants_reply: bool, **more: bool) -> Message:
    """Read the header of MAX! and HomeMatic: counter, flags, type, source, destination."""
    sequence, source, destination = payload[0], payload[3:6].hex(), payload[6:9].hex()
    wants_reply = wants_reply and kind == "data" and destination not in BROADCAST
    return Message(
        kind,
        {
            "source": source,
            "destination": destination,
            "sequence": sequence,
            "type": payload[2],
            **more,
        },
        opens=Exchange(destination, source, sequence) if wants_reply else None,
        # A request for data is answered by a data frame with the same counter, and no ACK.
        answers=Exchange(source, destination, sequence),
        # Only the header repeats, and not its flags: a second try may ask for a wake-up burst, and
        # may report in its status that the first went unanswered.
        content=payload[:1] + payload[2:_EQ3_HEADER_BYTES],
    )


def _read_max(payload: bytes) -> Message:
    if len(payload) < _EQ3_HEADER_BYTES:
        return Message("other", {})
    return _eq3_message(payload, "ack" if payload[2] == _EQ3_REPLY else "data", wants_reply=True)


def unscramble_homematic(payload: bytes) -> bytes:
    """Undo the obfuscation under the whitening, in which each byte hides the next."""
    middle = [(payload[i - 1] + 0xDC) & 0xFF ^ payload[i] for i in range(1, len(payload) - 1)]
    return bytes([payload[0] ^ 0x76, *middle, payload[-1] ^ middle[0]])


def _read_homematic(payload: bytes) -> Message:
    if len(payload) < _EQ3_HEADER_BYTES:
        return Message("other", {})
    plain = unscramble_homematic(payload)
    kind: Kind = "data"
    if plain[2] == _EQ3_REPLY:
        subtype = plain[_EQ3_HEADER_BYTES] if len(plain) > _EQ3_HEADER_BYTES else 0
        if subtype & _HOMEMATIC_REFUSAL:
            # The device read the command in order to refuse it, so the packet arrived.
            return _eq3_message(plain, "ack", wants_reply=False, refusal=True)
        kind = "other" if subtype == _HOMEMATIC_CHALLENGE else "ack"
    # A repeater's copy is not the sender trying again.
    wants_reply = bool(plain[1] & _HOMEMATIC_WANTS_REPLY) and not plain[1] & _HOMEMATIC_RELAYED
    return _eq3_message(plain, kind, wants_reply)


PROFILES = {
    "generic": Profile(
        _read_generic,
        sync_word="d391d391",
        ack_timeout_s=0.015,
        reply_bytes=2,
        shortest_exchange_bytes=4,
        max_payload_bytes=255,
        deaf_after_s=0.5,
        has_addresses=False,
        has_nacks=True,
    ),
    # Recorded replies start 9 to 18 ms after the data.
    "rwe": Profile(
        _read_rwe,
        sync_word="67686768",
        ack_timeout_s=0.05,
        reply_bytes=ADDRESS_BYTES,
        shortest_exchange_bytes=_RWE_HEADER_BYTES + ADDRESS_BYTES,
        max_payload_bytes=64,
        deaf_after_s=2.0,
    ),
    # Recorded replies start about 100 ms after the data.
    "homematic": Profile(
        _read_homematic,
        sync_word="e9cae9ca",
        ack_timeout_s=0.2,
        reply_bytes=26,
        shortest_exchange_bytes=2 * _EQ3_HEADER_BYTES,
        max_payload_bytes=64,
        deaf_after_s=2.0,
        retry_s=_EQ3_RETRY_S,
    ),
    "max": Profile(
        _read_max,
        sync_word="c626c626",
        ack_timeout_s=0.2,
        reply_bytes=26,
        shortest_exchange_bytes=2 * _EQ3_HEADER_BYTES,
        max_payload_bytes=64,
        deaf_after_s=2.0,
        retry_s=_EQ3_RETRY_S,
    ),
}
