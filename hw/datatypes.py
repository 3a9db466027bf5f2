"""Sample datatypes, and the one conversion of each to complex64 with full scale at 1.0.

Floats are taken as they are. Signed integers of n bits are divided by 2^(n-1), and unsigned ones
first have the middle of their range taken off: 127.5 for 8 bits.
"""

import re
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator


@dataclass(frozen=True, slots=True)
class Datatype:
    """Interleaved I and Q: floats (`f`), signed (`i`) or unsigned (`u`) integers.

    Real-valued samples have no Q. They hold their signal twice, at `offset_hz` and mirrored.
    """

    kind: str
    bits: int
    big_endian: bool = False
    real: bool = False

    @classmethod
    def named(cls, name: str) -> "Datatype":
        """Parse a name as SigMF, SoapySDR or UHD gives it. With no byte order, it is little-endian.

        >>> [str(Datatype.named(name)) for name in ("ci16_be", "cf64_le", "CS8", "sc16", "fc32")]
        ['ci16_be', 'cf64', 'ci8', 'ci16', 'cf32']
        """
        usual = re.sub("^fc", "cf", re.sub("^(cs|sc)", "ci", name.strip().lower()))
        found = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_?([lb])e)?", usual)
        if not found:
            raise ValueError("expected a SigMF datatype, such as cf32, ci16, ci8, cu8 or cf64_be")
        bits = int(found[2][1:])
        return cls(found[2][0], bits, found[3] == "b" and bits > 8, found[1] == "r")

    def __str__(self) -> str:
        return (
            f"{'r' if self.real else 'c'}{self.kind}{self.bits}{'_be' if self.big_endian else ''}"
        )

    @property
    def meaning(self) -> str:
        """Its values, in words."""
        kind = {"f": "floats", "i": "signed integers", "u": "unsigned integers"}[self.kind]
        return f"{'big-endian ' if self.big_endian else ''}{self.bits}-bit {kind}"

    @property
    def sample_bytes(self) -> int:
        return self.bits // (8 if self.real else 4)

    @property
    def part_type(self) -> str:
        """NumPy's name for I or Q. It has none of 24 bits, which are widened to 32."""
        return f"{'>' if self.big_endian else '<'}{self.kind}{4 if self.bits == 24 else self.bits // 8}"

    def convert(self, raw: NDArray[np.uint8]) -> NDArray[np.complex64]:
        """Return the whole samples in `raw`, whose memory the result may share.

        >>> Datatype.named("cu8").convert(np.array([0, 255], np.uint8)) * 128
        array([-127.5+127.5j], dtype=complex64)
        """
        raw = raw[: len(raw) - len(raw) % self.sample_bytes]
        if self.bits == 24:
            raw = np.pad(raw.reshape(-1, 3), ((0, 0), (1, 0))).ravel()
        parts = raw.view(self.part_type)
        half_range = 2.0 ** (8 * parts.itemsize - 1)
        values: NDArray[np.float32]
        with np.errstate(over="ignore", invalid="ignore"):
            if self.kind == "u":
                # Zero lies between two codes. Taking 128 for it would add DC to an RTL-SDR's samples.
                exact = np.float64 if self.bits > 16 else np.float32
                parts = np.subtract(parts, half_range - 0.5, dtype=exact)
            values = parts.astype(np.float32, copy=False)
            if self.kind != "f":
                values *= np.float32(1 / half_range)
            return values.astype(np.complex64) if self.real else values.view(np.complex64)

    def stored(self, samples: NDArray[np.complex64]) -> NDArray[np.uint8] | None:
        """Return the bytes that `convert` made these from, or None if it has lost some of them."""
        parts = samples.view(np.float32)
        if self == CF32:
            return parts.view(np.uint8)
        if self.real or self.bits > 16:
            return None
        half_range = 2.0 ** (self.bits - 1)
        codes = parts * half_range + (half_range - 0.5 if self.kind == "u" else 0)
        return codes.astype(self.part_type).view(np.uint8)


CF32 = Datatype("f", 32)
DatatypeName = Annotated[str, AfterValidator(lambda name: str(Datatype.named(name)))]
"""The type of a `format` key."""
