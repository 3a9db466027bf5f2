"""Cyclic redundancy checks, by name or by the parameters of the CRC RevEng catalogue."""

import re
from dataclasses import dataclass
from functools import cached_property

_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_EXAMPLE = '"width=16 poly=0x1021 init=0xffff refin=false xorout=0x0000"'


@dataclass(frozen=True)
class Crc:
    """A CRC of whole bytes. A reflected one takes the lowest bit first, and is sent low byte first."""

    width: int
    poly: int
    init: int = 0
    reflected: bool = False
    xorout: int = 0

    @property
    def size_bytes(self) -> int:
        return self.width // 8

    @cached_property
    def _table(self) -> list[int]:
        table = []
        for byte in range(256):
            register = byte << self.width - 8
            for _ in range(8):
                register <<= 1
                if register >> self.width:
                    register ^= 1 << self.width | self.poly
            table.append(register)
        return table

    def of(self, data: bytes) -> bytes:
        """Return the check as it is sent.

        >>> CRCS["crc-16/cms"].of(b"123456789").hex()
        'aee7'
        """
        register, table = self.init, self._table
        top, mask = self.width - 8, (1 << self.width) - 1
        for byte in data.translate(_MIRRORED) if self.reflected else data:
            register = (register << 8 & mask) ^ table[register >> top ^ byte]
        if self.reflected:
            register = int(f"{register:0{self.width}b}"[::-1], 2)
        return (register ^ self.xorout).to_bytes(
            self.size_bytes, "little" if self.reflected else "big"
        )


CRCS = {
    "crc-8/smbus": Crc(8, 0x07),
    "crc-16/arc": Crc(16, 0x8005, 0, True),
    "crc-16/cms": Crc(16, 0x8005, 0xFFFF),
    "crc-16/ibm-3740": Crc(16, 0x1021, 0xFFFF),
    "crc-16/kermit": Crc(16, 0x1021, 0, True),
    "crc-16/modbus": Crc(16, 0x8005, 0xFFFF, True),
    "crc-16/spi-fujitsu": Crc(16, 0x1021, 0x1D0F),
    "crc-16/xmodem": Crc(16, 0x1021),
    "crc-32/iso-hdlc": Crc(32, 0x04C11DB7, 0xFFFFFFFF, True, 0xFFFFFFFF),
}


def parse_crc(text: str) -> Crc:
    """Read a name, or a line of the catalogue. Raises ValueError with what would work."""
    text = text.strip().lower()
    if "=" not in text:
        if text not in CRCS:
            raise ValueError(f"expected one of {', '.join(CRCS)}; or parameters, as in {_EXAMPLE}")
        return CRCS[text]
    given = dict(word.partition("=")[::2] for word in re.sub(r"\s*=\s*", "=", text).split())
    reflected = given.pop("refin", "false")
    if reflected not in ("true", "false") or given.pop("refout", reflected) != reflected:
        raise ValueError("expected refin to be true or false, and refout the same")
    # The catalogue's lines also hold these, which follow from the rest.
    given = {key: value for key, value in given.items() if key not in ("check", "residue", "name")}
    try:
        crc = Crc(
            **{key: int(value, 0) for key, value in given.items()}, reflected=reflected == "true"
        )
    except (TypeError, ValueError):
        raise ValueError(f"expected parameters as in {_EXAMPLE}") from None
    if crc.width not in (8, 16, 24, 32):
        raise ValueError("expected a width of 8, 16, 24 or 32")
    if not crc.poly & 1 or any(value >> crc.width for value in (crc.poly, crc.init, crc.xorout)):
        raise ValueError("expected an odd poly, and values that fit in the width")
    return crc
