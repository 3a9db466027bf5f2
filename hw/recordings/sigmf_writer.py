"""Writes blocks as a SigMF pair, which is valid from its first block on.

A recorder that is killed leaves a pair that can be read, but has no annotations and no marks at its
gaps.
"""

import hashlib
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import sigmf

from hw.receiver import Block
from hw.recordings.sigmf_reader import DATA, GAP_KEY, META

SAMPLE_BYTES = 8


@dataclass(frozen=True, slots=True, order=True)
class Annotation:
    """A labelled stretch of the file."""

    start_sample: int
    end_sample: int
    label: str
    comment: str


def pair(path: Path) -> tuple[Path, Path]:
    """Return the metadata and data files that a path names, with either extension or none."""
    stem = path.with_suffix("") if path.suffix.lower() in (META, DATA) else path
    return Path(f"{stem}{META}"), Path(f"{stem}{DATA}")


class SigmfWriter:
    """Stores cf32, which keeps every driver's samples exactly. Each gap starts a new capture."""

    def __init__(
        self,
        path: Path,
        sample_rate_hz: float,
        frequency_hz: float | None,
        recorder: str,
        overwrite: bool = False,
    ) -> None:
        self.meta_path, self.data_path = pair(path)
        self.sample_rate_hz = sample_rate_hz
        self.samples = 0
        self._info: dict[str, Any] = {
            "core:datatype": "cf32_le",
            "core:sample_rate": sample_rate_hz,
            "core:recorder": recorder,
            "core:extensions": [{"name": "cbs", "version": "1.0.0", "optional": True}],
        }
        self._tuning = {} if frequency_hz is None else {"core:frequency": frequency_hz}
        self._captures: list[dict[str, Any]] = []
        self._first_sample = self._next_sample = 0
        self._file = self.data_path.open("wb" if overwrite else "xb", buffering=0)

    def write(self, block: Block) -> None:
        """Append a block. After an OSError, such as a full disk, `close` keeps those before it."""
        first = not self._captures
        if first:
            self._first_sample = block.start_sample
        raw = np.ascontiguousarray(block.samples, "<c8").view(np.uint8).data
        while raw:
            raw = raw[self._file.write(raw) :]
        if first or block.gap or block.start_sample != self._next_sample:
            age_s = time.monotonic() - block.arrival_s + len(block.samples) / self.sample_rate_hz
            began = datetime.fromtimestamp(time.time() - age_s, UTC)
            capture = {
                "core:sample_start": self.samples,
                "core:global_index": block.start_sample - self._first_sample,
                "core:datetime": began.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
            }
            self._captures.append(capture | self._tuning | ({} if first else {GAP_KEY: True}))
        self.samples += len(block.samples)
        self._next_sample = block.start_sample + len(block.samples)
        if first:
            # Now, so that even a killed recorder leaves a pair that can be read.
            self.describe()

    @property
    def gaps(self) -> int:
        return max(0, len(self._captures) - 1)

    def close(self) -> None:
        """Finish the samples, and describe them. An empty pair is not valid, so it goes."""
        with self._file:
            self._file.truncate(self.samples * SAMPLE_BYTES)
        if self.samples:
            self.describe()
        else:
            self.data_path.unlink()
            self.meta_path.unlink(missing_ok=True)

    def describe(self, annotations: Iterable[Annotation] = (), checksum: bool = False) -> None:
        """Replace the metadata in one step. A checksum reads all the samples again."""
        info = dict(self._info)
        if checksum:
            with self.data_path.open("rb") as file:
                info["core:sha512"] = hashlib.file_digest(file, "sha512").hexdigest()
        notes = []
        for note in sorted(annotations):
            # A decoder may place the edges of a frame that was cut outside the file.
            start, end = (
                min(max(i, 0), self.samples) for i in (note.start_sample, note.end_sample)
            )
            notes.append(
                {
                    "core:sample_start": start,
                    "core:sample_count": end - start,
                    "core:label": note.label,
                    "core:comment": note.comment,
                }
            )
        # All at once: the package's add_annotation sorts the whole list at every call.
        metadata = sigmf.SigMFFile(
            metadata={"global": info, "captures": self._captures, "annotations": notes}
        )
        draft = self.meta_path.with_name(f".{self.meta_path.name}.part")
        try:
            with draft.open("w", encoding="utf-8") as text:
                metadata.dump(text)
            draft.replace(self.meta_path)
        finally:
            draft.unlink(missing_ok=True)
