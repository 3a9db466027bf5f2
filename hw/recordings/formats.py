"""Sample datatypes, and the one conversion of each to complex64 with full scale at 1.0."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True)
class Datatype:
    """Interleaved I and Q: floats (`f`), signed (`i`) or unsigned (`u`) integers."""

    kind: str
    bits: int
    big_endian: bool = False

    @classmethod
    def named(cls, name: str) -> "Datatype":
        """Parse a complex datatype as SigMF names it. With no byte order, it is little-endian.

        >>> Datatype.named("ci16_be")
        Datatype(kind='i', bits=16, big_endian=True)
        """
        found = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", name)
        if not found:
            raise ValueError(f"{name!r} is not a complex datatype")
        bits = int(found[1][1:])
        return cls(found[1][0], bits, found[2] == "b" and bits > 8)

    def __str__(self) -> str:
        return f"c{self.kind}{self.bits}{'_be' if self.big_endian else ''}"

    @property
    def sample_bytes(self) -> int:
        return self.bits // 4

    def convert(self, raw: NDArray[np.uint8]) -> NDArray[np.complex64]:
        """Return the whole samples in `raw`, whose memory the result may share.

        >>> Datatype.named("cu8").convert(np.array([0, 255], np.uint8)) * 128
        array([-127.5+127.5j], dtype=complex64)
        """
        raw, bits = raw[: len(raw) - len(raw) % self.sample_bytes], self.bits
        if bits == 24:
            # Only WAV has these, and NumPy does not: give each a zero low byte.
            raw, bits = np.pad(raw.reshape(-1, 3), ((0, 0), (1, 0))).ravel(), 32
        parts = raw.view(f"{'>' if self.big_endian else '<'}{self.kind}{bits // 8}")
        if self.kind == "f":
            with np.errstate(over="ignore", invalid="ignore"):
                return parts.astype(np.float32, copy=False).view(np.complex64)
        half_range = 2.0 ** (bits - 1)
        values: NDArray[np.float32]
        if self.kind == "u":
            # Zero lies between two codes. Taking 128 for it would add DC to an RTL-SDR's samples.
            exact = np.float64 if bits > 16 else np.float32
            values = np.subtract(parts, half_range - 0.5, dtype=exact).astype(
                np.float32, copy=False
            )
        else:
            values = parts.astype(np.float32)
        values *= np.float32(1 / half_range)
        return values.view(np.complex64)
