"""A recording as a receiver: headerless IQ, SigMF or WAV, streamed with flat memory."""

import logging
import lzma
import math
import tarfile
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from hw.errors import SettingError
from hw.receiver import Block, ReceiverSettings
from hw.recordings import sigmf_reader, sniff, wav
from hw.recordings.dataset import Dataset, Span
from hw.recordings.formats import Datatype

log = logging.getLogger(__name__)

MAX_SAMPLE_RATE_HZ = 1e10
BLOCK_SAMPLES = 1 << 16
PACED_BLOCK_S = 0.005
_SNIFF_BYTES = 4096
_SNIFF_PLACES = 16

# The names that GNU Radio, rtl_433, inspectrum and Universal Radio Hacker give their files.
_EXTENSIONS = {
    "cf32": (".cf32", ".fc32", ".cfile", ".complex"),
    "ci16": (".ci16", ".cs16", ".sc16", ".complex32s"),
    "ci8": (".ci8", ".cs8", ".sc8", ".complex16s"),
    "cu8": (".cu8", ".complex16u"),
}


class RecordingSettings(ReceiverSettings):
    """`driver = "recording"`."""

    live: ClassVar[bool] = False

    path: Path = Field(description="a file of headerless IQ samples, SigMF or two-channel WAV")
    format: Literal["cf32", "ci16", "ci8", "cu8"] | None = Field(
        None, description="the datatype of a headerless file; by default, from its extension"
    )
    sample_rate_hz: float | None = Field(
        None,
        ge=1,
        le=MAX_SAMPLE_RATE_HZ,
        description="samples a second, such as 1e6; SigMF and WAV give their own",
    )
    paced: bool = Field(False, description="deliver samples at their own rate, as a radio would")

    def check(self) -> None:
        # Looking into a pipe would use up its samples.
        with _reading(self.path):
            if not self.path.is_fifo():
                with ExitStack() as stack:
                    self._rate_hz(self._dataset(stack))

    def open(self) -> "Recording":
        with _reading(self.path), ExitStack() as stack:
            dataset = self._dataset(stack)
            rate_hz = self._rate_hz(dataset)
            for warning in dataset.warnings:
                log.warning("%s: %s", self.path, warning)
            return Recording(self.path, dataset, rate_hz, self.paced, stack.pop_all())

    def _dataset(self, stack: ExitStack) -> Dataset:
        if sigmf_reader.is_sigmf(self.path):
            dataset = sigmf_reader.open_dataset(self.path, stack)
        else:
            file = stack.enter_context(self.path.open("rb"))
            head = file.peek(_SNIFF_BYTES)[:_SNIFF_BYTES]
            if not head:
                raise SettingError(f"{self.path}: is empty; expected IQ samples")
            if wav.is_wav(head):
                dataset = wav.open_dataset(self.path, file)
            else:
                dataset = self._headerless(file, head)
        if self.format not in (None, str(dataset.datatype)):
            raise SettingError(
                f"{self.path}: says that it holds {dataset.datatype}, not {self.format}; "
                "leave the format out"
            )
        sizes = [span.size_bytes for span in dataset.spans]
        if all(size is not None and size < dataset.datatype.sample_bytes for size in sizes):
            raise SettingError(f"{self.path}: is empty or truncated: it holds not one whole sample")
        return dataset

    def _headerless(self, file: BufferedReader, head: bytes) -> Dataset:
        if what := sniff.other_file(head):
            raise SettingError(f"{self.path}: is {what}")
        suffix = self.path.suffix.lower()
        implied = next((name for name, ends in _EXTENSIONS.items() if suffix in ends), None)
        name = self.format or implied
        if name is None and suffix == ".wav":
            raise SettingError(f"{self.path}: has no WAV header; if it is bare IQ, give its format")
        if name is None:
            raise SettingError(
                f"{self.path}: its extension does not tell its format; give --format (in a "
                f"configuration, `format`) as one of {', '.join(_EXTENSIONS)}"
            )
        datatype = Datatype.named(name)
        size_bytes = file.seek(0, 2) if file.seekable() else None
        excerpt = head if size_bytes is None else _excerpt(file, size_bytes)
        if reason := sniff.misfit(excerpt, datatype):
            raise SettingError(f"{self.path}: is not in the format {name}: {reason}")
        guess = sniff.likelier_format(excerpt, datatype)
        doubts = [f"is read as {name}, but looks like {guess}; check its format"] if guess else []
        return Dataset(file, datatype, [Span(0, size_bytes)], warnings=doubts)

    def _rate_hz(self, dataset: Dataset) -> float:
        given_hz, own_hz = self.sample_rate_hz, dataset.sample_rate_hz
        if own_hz is None:
            if given_hz is None:
                raise SettingError(
                    f"{self.path}: does not tell its sample rate; give --sample-rate (in a "
                    "configuration, `sample_rate_hz`), such as 1e6"
                )
            return given_hz
        if not 1 <= own_hz <= MAX_SAMPLE_RATE_HZ:
            raise SettingError(
                f"{self.path}: its sample rate is {own_hz:g}; expected 1 to {MAX_SAMPLE_RATE_HZ:g}"
            )
        if given_hz is not None and not math.isclose(given_hz, own_hz, rel_tol=1e-5):
            raise SettingError(
                f"{self.path}: says that its sample rate is {own_hz:.10g} Hz, not "
                f"{given_hz:.10g}; leave the sample rate out"
            )
        return own_hz


def _excerpt(file: BufferedReader, size_bytes: int) -> bytes:
    """Return bytes from all over a file, which may well begin with silence or rubbish."""
    step = max(_SNIFF_BYTES, size_bytes // _SNIFF_PLACES // 8 * 8)
    pieces = []
    for offset in range(0, size_bytes, step):
        file.seek(offset)
        pieces.append(file.read(_SNIFF_BYTES))
    return b"".join(pieces)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn every way in which a file or an archive can fail into a message."""
    try:
        yield
    except (EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        reason = str(error).partition("\n")[0].rstrip(":")
        raise SettingError(f"{path}: is truncated, damaged or no archive: {reason}") from None
    except OSError as error:
        raise SettingError(
            f"{error.filename or path}: cannot be read: {error.strerror or error}"
        ) from None


class Recording:
    """An open recording. Indices count from its first sample, and skip those known lost."""

    def __init__(
        self, path: Path, dataset: Dataset, sample_rate_hz: float, paced: bool, files: ExitStack
    ) -> None:
        self.sample_rate_hz = sample_rate_hz
        self._path = path
        self._paced = paced
        self._files = files
        paced_samples = min(BLOCK_SAMPLES, math.ceil(sample_rate_hz * PACED_BLOCK_S))
        self._blocks = self._read_all(dataset, paced_samples if paced else BLOCK_SAMPLES)
        self._next: Block | None = None
        self._due_s: float | None = None

    def _read_all(self, dataset: Dataset, block_samples: int) -> Iterator[Block]:
        file, datatype, index, gap = dataset.file, dataset.datatype, 0, False
        block_bytes = block_samples * datatype.sample_bytes
        with _reading(self._path):
            for span in dataset.spans:
                if span.size_bytes is not None:
                    file.seek(span.offset_bytes)
                left_bytes = math.inf if span.size_bytes is None else span.size_bytes
                index, gap = index + span.lost_samples, gap or span.gap
                while left_bytes > 0:
                    raw = np.empty(int(min(block_bytes, left_bytes)), np.uint8)
                    count = file.readinto(raw.data)  # type: ignore[attr-defined]
                    left_bytes = left_bytes - count if count == len(raw) else 0
                    if spare := count % datatype.sample_bytes:
                        log.warning(
                            "%s: is truncated, or is not %s: it ends with %d of a sample's %d "
                            "bytes, which are dropped",
                            *(self._path, datatype, spare, datatype.sample_bytes),
                        )
                    if len(samples := datatype.convert(raw[:count])):
                        yield Block(samples, index, time.monotonic(), gap)
                        index, gap = index + len(samples), False

    def read(self, timeout_s: float) -> Block | None:
        block = self._next or next(self._blocks, None)
        if block is None:
            raise EOFError(f"{self._path} has ended")
        if not self._paced:
            return block
        now_s = time.monotonic()
        if self._next is None:
            self._due_s = (self._due_s or now_s) + len(block.samples) / self.sample_rate_hz
        wait_s = (self._due_s or now_s) - now_s
        time.sleep(max(0.0, min(wait_s, timeout_s)))
        self._next = block if wait_s > timeout_s else None
        if self._next:
            return None
        return Block(block.samples, block.start_sample, time.monotonic(), block.gap)

    def close(self) -> None:
        self._files.close()
