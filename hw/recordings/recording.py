"""A recording as a receiver, whatever its container, streamed with flat memory."""

import logging
import lzma
import math
import tarfile
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from hw.datatypes import DatatypeName
from hw.errors import SettingError
from hw.receiver import Block, ReceiverSettings
from hw.recordings import containers
from hw.recordings.bytestream import STANDARD_INPUT, ByteStream
from hw.recordings.containers import MAX_SAMPLE_RATE_HZ, Contents
from hw.recordings.dataset import Span

log = logging.getLogger(__name__)

BLOCK_SAMPLES = 1 << 16
PACED_BLOCK_S = 0.005


class RecordingSettings(ReceiverSettings):
    """A recording, for a station that only observes."""

    live: ClassVar[bool] = False

    path: Path = Field(description="A file of IQ samples.")
    format: DatatypeName | None = Field(
        None,
        description="The datatype, if the file's own is absent or wrong. Default: the file's own.",
    )
    sample_rate_hz: float | None = Field(
        None,
        ge=1,
        le=MAX_SAMPLE_RATE_HZ,
        description="Samples a second, if the file's own rate is absent or wrong. Default: the "
        "file's own.",
    )
    paced: bool = Field(False, description="Deliver samples at their own rate, as a radio would.")

    def check(self) -> None:
        with reading(self.path), ExitStack() as stack:
            # Looking into a pipe would use up its samples.
            if self.path != STANDARD_INPUT and not self.path.is_fifo():
                list(containers.doubts(self._contents(None, stack)))

    def open(self, stream: ByteStream | None = None, trusted: bool = False) -> "Recording":
        """Open the file, or take it over as `stream`. If `trusted`, its values are not judged."""
        with reading(self.path), ExitStack() as stack:
            contents = self._contents(stream, stack)
            for doubt in () if trusted else containers.doubts(contents):
                log.warning("%s: %s", contents.dataset.stream.name, doubt)
            return Recording(contents, self.paced, stack.pop_all())

    def _contents(self, stream: ByteStream | None, stack: ExitStack) -> Contents:
        dataset = containers.open_dataset(self.path, stream, stack)
        return containers.settle(dataset, self.datatype, self.sample_rate_hz)


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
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


def _pieces(contents: Contents, block_samples: int) -> Iterator[NDArray[np.uint8] | Span]:
    """Yield the bytes of whole samples, joined across spans, and each span that follows a gap."""
    stream, sample_bytes = contents.dataset.stream, contents.datatype.sample_bytes
    raw, filled = np.empty(block_samples * sample_bytes, np.uint8), 0

    def take() -> NDArray[np.uint8]:
        """Hand over the whole samples, and keep the start of the next."""
        nonlocal raw, filled
        whole, filled = filled - filled % sample_bytes, filled % sample_bytes
        full, raw = raw, np.empty_like(raw)
        raw[:filled] = full[whole : whole + filled]
        return full[:whole]

    for span in contents.spans:
        if span.gap:
            yield take()
            filled = 0
            yield span
        left_bytes = wanted_bytes = 2**64 if span.size_bytes is None else span.size_bytes
        while left_bytes and (count := stream.readinto(raw.data[filled:][:left_bytes])):
            filled, left_bytes = filled + count, left_bytes - count
            # A pipe may be live, so what has come does not wait for more.
            if filled == len(raw) or stream.is_pipe:
                yield take()
        # A program that writes to a pipe cannot go back to put the true size in its header.
        if left_bytes and span.size_bytes and not stream.is_pipe:
            log.warning(
                "%s: is truncated: it holds %s of %s bytes of samples",
                *(stream.name, f"{wanted_bytes - left_bytes:,}", f"{wanted_bytes:,}"),
            )
    yield take()
    if filled and not stream.is_pipe:
        log.warning(
            "%s: is truncated, or is not %s: it ends with %d of a sample's %d bytes, which are dropped",
            *(stream.name, contents.datatype, filled, sample_bytes),
        )


class Recording:
    """An open recording. Indices count from its first sample, and skip those known lost."""

    def __init__(self, contents: Contents, paced: bool, files: ExitStack) -> None:
        self.sample_rate_hz = contents.sample_rate_hz
        self.datatype = contents.datatype
        self.dataset = contents.dataset
        self.name = contents.dataset.stream.name
        self._paced = paced
        self._files = files
        paced_samples = min(BLOCK_SAMPLES, math.ceil(self.sample_rate_hz * PACED_BLOCK_S))
        self._blocks = self._read_all(contents, paced_samples if paced else BLOCK_SAMPLES)
        self._next: Block | None = None
        self._due_s: float | None = None

    def _read_all(self, contents: Contents, block_samples: int) -> Iterator[Block]:
        index, gap = 0, False
        gain = self.dataset.gain if self.datatype == self.dataset.datatype else 1.0
        with reading(self.name):
            for piece in _pieces(contents, block_samples):
                if isinstance(piece, Span):
                    index, gap = index + piece.lost_samples, True
                elif len(samples := self.datatype.convert(piece)):
                    if gain != 1:
                        samples *= np.float32(gain)
                    yield Block(samples, index, time.monotonic(), gap)
                    index, gap = index + len(samples), False
        if not index:
            raise SettingError(f"{self.name}: {containers.NO_SAMPLES}")

    def read(self, timeout_s: float) -> Block | None:
        block = self._next or next(self._blocks, None)
        if block is None:
            raise EOFError(f"{self.name} has ended")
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
