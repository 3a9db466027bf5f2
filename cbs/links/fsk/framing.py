"""The frame: preamble, sync word, then a body of length field, payload and CRC."""

from dataclasses import dataclass

from cbs.links.fsk.crc import CRCS, Crc

PREAMBLE = b"\xaa" * 4
PREAMBLE_BITS = 8 * len(PREAMBLE)
MAX_PAYLOAD_BYTES = 255
MAX_BODY_BYTES = 2 + MAX_PAYLOAD_BYTES + 4


def _pn9(count: int) -> bytes:
    """Return the whitening sequence: x⁹ + x⁵ + 1 from all ones, read every eighth step."""
    register, sequence = 0x1FF, bytearray()
    for _ in range(count):
        sequence.append(register & 0xFF)
        for _ in range(8):
            register = register >> 1 | ((register ^ register >> 5) & 1) << 8
    return bytes(sequence)


WHITENING = _pn9(MAX_BODY_BYTES)


@dataclass(frozen=True, slots=True)
class Framing:
    """How a device lays out its frames. The defaults are a CC1101's."""

    sync_word: bytes
    whitening: bool = True
    crc: Crc = CRCS["crc-16/cms"]
    crc_covers_length: bool = True
    length_bytes: int = 1
    length_excess: int = 0
    """The length field's value less the payload's length.

    A field of no bytes reads as 0, so minus this is then the length of every payload.
    """

    @property
    def overhead_bytes(self) -> int:
        """The length field and the CRC."""
        return self.length_bytes + self.crc.size_bytes

    def whiten(self, body: bytes) -> bytes:
        """Whiten the bytes after the sync word, or undo that."""
        if not self.whitening:
            return body
        return (int.from_bytes(body) ^ int.from_bytes(WHITENING[: len(body)])).to_bytes(len(body))

    def pack(self, payload: bytes) -> bytes:
        """Return a whole frame as it goes on the air, most significant bit first."""
        length = (len(payload) + self.length_excess).to_bytes(self.length_bytes)
        body = length + payload + self._check(length, payload)
        return PREAMBLE + self.sync_word + self.whiten(body)

    def unpack(self, body: bytes) -> bytes | None:
        """Return the payload in the bytes after a sync word; None if its length or CRC is wrong."""
        plain, end = self.whiten(body), len(body) - self.crc.size_bytes
        length, payload = plain[: self.length_bytes], plain[self.length_bytes : end]
        if end < self.length_bytes or int.from_bytes(length) != len(payload) + self.length_excess:
            return None
        return payload if plain[end:] == self._check(length, payload) else None

    def frame_bits(self, payload_bytes: int) -> int:
        """Return the length of a frame, from its preamble to its CRC."""
        if not self.length_bytes:
            payload_bytes = -self.length_excess
        return PREAMBLE_BITS + 8 * (len(self.sync_word) + payload_bytes + self.overhead_bytes)

    def _check(self, length: bytes, payload: bytes) -> bytes:
        return self.crc.of(length + payload if self.crc_covers_length else payload)
