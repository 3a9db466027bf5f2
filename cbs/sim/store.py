"""Finished runs on disk, so that an experiment goes on from where it was interrupted."""

import hashlib
import os
import tempfile
import zipfile
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from cbs.errors import InputError
from cbs.sim.case import Case
from cbs.sim.trial import Job, Result

_SOURCES = ("learner.py", "learn/*.py", "policy/*.py", "sim/*.py")


@cache
def _code_digest() -> bytes:
    """Researchers edit the methods, and must not be handed the runs of yesterday's code."""
    root = Path(__file__).parent.parent
    paths = sorted(path for pattern in _SOURCES for path in root.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


class Store:
    """One file for each run, named after everything that its result depends on."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "runs"
        self._digests: dict[Case, str] = {}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
        except OSError as error:
            raise InputError(
                f"--out is {folder}, where nothing can be written: {error.strerror}"
            ) from None

    def _path(self, job: Job) -> Path:
        if job.case not in self._digests:
            digest = hashlib.sha256(_code_digest() + repr(job.case).encode())
            self._digests[job.case] = digest.hexdigest()[:16]
        return self._folder / f"{self._digests[job.case]}-{job.method}-{job.run}.npz"

    def load(self, job: Job) -> Result | None:
        """Return a finished run. A damaged file counts as none, and the run is made again."""
        try:
            with self._path(job).open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, job: Job, result: Result) -> None:
        """Keep a run. Its file appears whole or not at all."""
        path = self._path(job)
        draft = path.with_suffix(f".{os.getpid()}.part")
        try:
            with draft.open("wb") as file:
                np.savez(file, **cast("dict[str, Any]", result))
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
