"""What the name of a headerless file tells, and the text file that a PortaPack saves beside it."""

import re
from contextlib import suppress
from pathlib import Path

from hw.datatypes import Datatype
from hw.errors import SettingError
from hw.numbers import prefixed
from hw.recordings.bytestream import ByteStream
from hw.recordings.dataset import GIVE_FORMAT, Dataset
from hw.textfile import read_text

# Beside these, any name of a datatype is an extension. Universal Radio Hacker counts the bits of
# I and Q together.
_EXTENSIONS = {
    ".cfile": "cf32",
    ".complex": "cf32",
    ".coco": "cf32",
    ".complex32s": "ci16",
    ".complex32u": "cu16",
    ".complex16s": "ci8",
    ".complex16u": "cu8",
    ".c16": "ci16",
    ".c8": "ci8",
}
_PORTAPACK = (".c16", ".c8")
_MOST_SIDECAR_BYTES = 1 << 16

_GQRX = re.compile(r"_\d{8}_\d{6}_\d+_(\d+)_fc(?![a-z0-9]).*\.raw$")
# Universal Radio Hacker writes 2.048 MS/s as 2_048MSps, between the frequency and the bandwidth.
_URH = re.compile(r"hz-(\d+(?:_\d+)?[kmg]?sps)")
# To rtl_433, a bare k marks the rate and a bare M the frequency.
_RTL_433 = [
    re.compile(rf"(?<![a-z0-9])(?<!\d\.)(\d+(?:\.\d+)?{unit})(?![a-z0-9])")
    for unit in ("[kmg]?sps", "k")
]


def open_dataset(path: Path, stream: ByteStream) -> Dataset:
    """Describe a file that holds nothing but samples."""
    rate_hz, source = rate_in_name(path.name), "its name"
    if path.suffix.lower() in _PORTAPACK:
        sidecar = next(filter(Path.is_file, map(path.with_suffix, (".TXT", ".txt"))), None)
        if sidecar and (told_hz := _rate_in_sidecar(sidecar)) is not None:
            rate_hz, source = told_hz, sidecar.name
    if path.suffix.lower() == ".wav":
        unknown = f"has no WAV header; if it is bare IQ, {GIVE_FORMAT}"
    else:
        unknown = f"does not tell its format; {GIVE_FORMAT}, such as cf32, ci16, ci8 or cu8"
    datatype = datatype_in_name(path.name) or unknown
    return Dataset(stream, datatype, rate_hz, source=source, has_header=False)


def datatype_in_name(name: str) -> Datatype | None:
    """Return the datatype that the extension gives, or else another word of the name.

    >>> [str(datatype_in_name(name)) for name in ("BBD_0001.C16", "door_cs16_1024k.bin", "a.iq")]
    ['ci16', 'ci16', 'None']
    """
    name = name.lower()
    known = "cf32" if _GQRX.search(name) else _EXTENSIONS.get(Path(name).suffix)
    for word in [known] if known else re.findall(r"[a-z0-9]+(?:_[bl]e\b)?", name)[::-1]:
        with suppress(ValueError):
            if not (datatype := Datatype.named(word)).real:
                return datatype
    return None


def rate_in_name(name: str) -> float | None:
    """Return the sample rate in a name such as gqrx, rtl_433 or Universal Radio Hacker gives.

    >>> rate_in_name("g001_868.3M_250k.cu8"), rate_in_name("wifi_20M.cf32")
    (250000.0, None)
    """
    for pattern in (_GQRX, _URH, *_RTL_433):
        if found := pattern.findall(name.lower()):
            return prefixed(found[-1].replace("_", "."))
    return None


def _rate_in_sidecar(path: Path) -> float | None:
    text = read_text(path, _MOST_SIDECAR_BYTES, legacy_is_harmless=True)
    if not (found := re.search(r"(?im)^[^\S\n]*sample_rate[^\S\n]*=([^#;\n]*)", text)):
        return None
    if (rate_hz := prefixed(found[1].strip().strip("\"'"))) is None:
        raise SettingError(
            f"{path}: sample_rate is {found[1].strip()[:40]!r}; expected a number, such as 500000"
        )
    return rate_hz
