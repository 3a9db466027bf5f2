"""Signs that a file is not what the user took it for."""

import codecs
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hw.datatypes import CF32, Datatype

_SIGNATURES = {
    b"\x1f\x8b\x08": "a gzip archive; unpack it first",
    b"PK\x03\x04": "a zip archive; unpack it first",
    b"\xfd7zXZ\x00": "an xz archive; unpack it first",
    b"BZh91AY": "a bzip2 archive; unpack it first",
    b"\x28\xb5\x2f\xfd": "a zstd archive; unpack it first",
    b"7z\xbc\xaf\x27\x1c": "a 7z archive; unpack it first",
    b"\x93NUMPY": "a NumPy array; write its samples with .astype('complex64').tofile()",
    b"MATLAB ": "a MATLAB file; write its samples as interleaved 32-bit floats",
    b"\x89HDF\r\n": "an HDF5 file; write its samples as interleaved 32-bit floats",
    b"\xd4\xc3\xb2\xa1": "a packet capture, which holds no IQ samples",
    b"\x0a\x0d\x0d\x0a": "a packet capture, which holds no IQ samples",
    b"\x89PNG\r\n": "a picture, which holds no IQ samples",
    b"%PDF-": "a PDF document, which holds no IQ samples",
    b"version https://git-lfs": "a Git LFS pointer; fetch the recording with git lfs pull",
}
_FEWEST_VALUES = 64


def other_file(head: bytes) -> str | None:
    """Say what a file that begins so is, if it is surely not bare samples."""
    for signature, what in _SIGNATURES.items():
        if head.startswith(signature):
            return what
    if head[257:262] == b"ustar":
        return "a tar archive; unpack it first, or name it *.sigmf if it is SigMF"
    return "text; expected binary IQ samples" if _is_text(head) else None


def _is_text(head: bytes) -> bool:
    for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(head).lstrip("\ufeff")
        except UnicodeDecodeError:
            continue
        # Weak 16-bit samples on a DC offset can be printable too, but they form no lines.
        plain = encoding == "utf-8" or (text.isascii() and "\n" in text)
        if plain and len(set(text)) > 3 and "".join(text.split()).isprintable():
            return True
    return False


def misfit(raw: bytes, datatype: Datatype) -> list[Datatype]:
    """Return the datatypes to try, if these bytes are surely not of this one."""
    if datatype.real:
        return []
    if floats := _float_type(raw, datatype.big_endian):
        return [] if floats == datatype else [floats]
    if datatype.kind != "f" or not _absurd(raw, datatype):
        return []
    guess = _float_type(raw, not datatype.big_endian) or _integer_type(raw)
    return [guess] if guess else [Datatype.named(name) for name in ("ci16", "ci8", "cu8")]


def likelier_format(raw: bytes, datatype: Datatype) -> Datatype | None:
    """Return an integer datatype that fits these bytes better. An odd signal can mislead this."""
    if datatype.kind == "f" or datatype.bits > 16 or datatype.real or datatype.big_endian:
        return None
    guess = _integer_type(raw, zeros_count=datatype.kind == "u")
    return None if guess == datatype else guess


def _values(raw: bytes, datatype: Datatype) -> NDArray[np.floating]:
    return np.frombuffer(raw[: len(raw) // 8 * 8], datatype.part_type)


def _extremes(values: NDArray[np.floating]) -> tuple[float, float]:
    """Return the shares of the values, other than 0, that are too small and too large for samples."""
    with np.errstate(invalid="ignore"):
        size = np.abs(values[values != 0])
        if len(size) < _FEWEST_VALUES:
            return 0.0, 0.0
        return float(np.mean(size < 1e-15)), float(np.mean(~(size < 1e9)))


def _like_samples(values: NDArray[np.floating]) -> bool:
    with np.errstate(invalid="ignore"):
        values = values[values != 0]
        return (
            sum(_extremes(values)) < 0.01
            and len(np.unique(values)) > _FEWEST_VALUES
            and 0.1 < np.mean(values < 0) < 0.9
        )


def _float_type(raw: bytes, big_endian: bool) -> Datatype | None:
    """Return the floats of this byte order that the bytes surely are, if any."""
    single, double = replace(CF32, big_endian=big_endian), Datatype("f", 64, big_endian)
    words = _values(raw, single)
    # The upper half of a double passes for a float. Its lower half is random, or has no exponent.
    lower = words[big_endian::2]
    if _like_samples(lower) and _like_samples(words):
        return single
    return double if _like_samples(_values(raw, double)) and not _like_samples(lower) else None


def _absurd(raw: bytes, datatype: Datatype) -> bool:
    # An integer's top bits become the exponent, which then lies at both extremes. Floats that are
    # merely damaged, by NaNs or an overflow, go one way only.
    values = _values(raw, datatype)
    with np.errstate(invalid="ignore"):
        values = values[values != 0]
        vanishing = len(values) >= _FEWEST_VALUES and np.mean(np.abs(values) < 1e-30) > 0.99
    return bool(min(_extremes(values)) > 0.1 or vanishing)


def _integer_type(raw: bytes, zeros_count: bool = False) -> Datatype | None:
    # Zeros, as in silence or an unused Q, speak against no datatype but an unsigned one.
    pairs = np.frombuffer(raw, np.uint16, len(raw) // 2)
    pairs = pairs if zeros_count else pairs[pairs != 0]
    if len(pairs) < 8 * _FEWEST_VALUES:
        return None
    signed = pairs.view(np.int8).astype(np.int16)
    unsigned = pairs.view(np.uint8).astype(np.int16) - 128
    low = signed[0::2]
    low_level = np.abs(low).mean()
    for kind, values in (("u", unsigned), ("i", signed)):
        # In 16-bit samples the high byte stays near its zero, and the low one does not do the same.
        level, high_level = np.abs(values[0::2]).mean(), np.abs(values[1::2]).mean()
        sign_extended = np.mean(values[1::2] == low >> 7) > 0.99 and low_level > 1
        if high_level < 32 and (sign_extended or not high_level / 2 <= level <= high_level * 2):
            return Datatype(kind, 16)
        if 0.5 < (level + high_level) / 2 < 32:
            return Datatype(kind, 8)
    return None
