"""The frame: preamble, sync word, then a whitened length byte, payload and CRC-16."""

PREAMBLE = b"\xaa" * 4
PREAMBLE_BITS = 8 * len(PREAMBLE)
MAX_PAYLOAD_BYTES = 255
OVERHEAD_BYTES = 3
"""The length byte and the CRC."""


def _pn9(count: int) -> bytes:
    """Return the whitening sequence: x⁹ + x⁵ + 1 from all ones, read every eighth step."""
    register, sequence = 0x1FF, bytearray()
    for _ in range(count):
        sequence.append(register & 0xFF)
        for _ in range(8):
            register = register >> 1 | ((register ^ register >> 5) & 1) << 8
    return bytes(sequence)


def _crc_of_byte(byte: int) -> int:
    register = byte << 8
    for _ in range(8):
        register = (register << 1 ^ (0x8005 if register & 0x8000 else 0)) & 0xFFFF
    return register


WHITENING = _pn9(MAX_PAYLOAD_BYTES + OVERHEAD_BYTES)
_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def crc16(data: bytes) -> int:
    """Return the CRC with polynomial 0x8005 and initial value 0xFFFF (CRC-16/CMS).

    >>> hex(crc16(b"123456789"))
    '0xaee7'
    """
    register = 0xFFFF
    for byte in data:
        register = (register << 8 & 0xFFFF) ^ _CRC_TABLE[register >> 8 ^ byte]
    return register


def whiten(data: bytes) -> bytes:
    """Whiten the bytes after the sync word, or undo that."""
    count = len(data)
    return (int.from_bytes(data) ^ int.from_bytes(WHITENING[:count])).to_bytes(count)


def pack(payload: bytes, sync_word: bytes) -> bytes:
    """Return a whole frame as it goes on the air, most significant bit first."""
    checked = bytes([len(payload)]) + payload
    return PREAMBLE + sync_word + whiten(checked + crc16(checked).to_bytes(2))


def unpack(body: bytes) -> bytes | None:
    """Return the payload in the bytes after a sync word, or None if its length or CRC is wrong."""
    plain = whiten(body)
    if not plain or len(plain) != plain[0] + OVERHEAD_BYTES or crc16(plain):
        return None
    return plain[1:-2]


def frame_bits(payload_bytes: int, sync_word: bytes) -> int:
    """Return the length of a frame, from its preamble to its CRC."""
    return PREAMBLE_BITS + 8 * (len(sync_word) + payload_bytes + OVERHEAD_BYTES)
