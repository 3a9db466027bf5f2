"""Signs that a headerless file is not what the user took it for."""

import codecs

import numpy as np

from hw.recordings.formats import Datatype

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


def misfit(raw: bytes, datatype: Datatype) -> str | None:
    """Say why these bytes are surely not of this datatype, if so."""
    with np.errstate(invalid="ignore"):
        floats = np.frombuffer(raw, "<f4", len(raw) // 4)
        floats = floats[floats != 0]
        size = np.abs(floats)
        if len(floats) < _FEWEST_VALUES:
            return None
        tiny, wild = np.mean(size < 1e-15), np.mean(~(size < 1e9))
        if datatype.kind == "f":
            # An integer's top bits become the exponent, which then lies at both extremes. Floats
            # that are merely damaged, by NaNs or an overflow, go one way only.
            if min(tiny, wild) > 0.1 or np.mean(size < 1e-30) > 0.99:
                return "as floats its values are absurd; try the format ci16, ci8 or cu8"
        elif (
            tiny + wild < 0.01
            and 0.1 < np.mean(floats < 0) < 0.9
            and len(np.unique(floats)) > _FEWEST_VALUES
        ):
            return "its values are 32-bit floats; try the format cf32"
    return None


def likelier_format(raw: bytes, datatype: Datatype) -> str | None:
    """Name an integer format that fits these bytes better. An odd signal can mislead this."""
    if datatype.kind == "f" or len(raw) < 16 * _FEWEST_VALUES:
        return None
    signed = np.frombuffer(raw, np.int8, len(raw) // 2 * 2).astype(np.int16)
    unsigned = np.frombuffer(raw, np.uint8, len(signed)).astype(np.int16) - 128
    levels = {"ci8": np.abs(signed).mean(), "cu8": np.abs(unsigned).mean()}
    low, high = signed[0::2], signed[1::2]
    low_level, high_level = np.abs(low).mean(), np.abs(high).mean()
    # In 16-bit samples the low byte is far busier than the high one, or is unused.
    lopsided = not high_level / 2 <= low_level <= high_level * 2
    sign_extended = np.mean(high == low >> 7) > 0.99 and low_level > 1
    if lopsided or sign_extended:
        guess = "ci16"
    else:
        guess = min(levels, key=levels.__getitem__)
        if not 0.5 < levels[guess] < 32:
            return None
    return None if guess == str(datatype) else guess
