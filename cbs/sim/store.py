"""Finished runs on disk, so that an experiment goes on from where it was interrupted."""

import hashlib
import os
import re
import tempfile
import zipfile
from pathlib import Path
from typing import Any, cast

import numpy as np

from cbs.errors import InputError
from cbs.sim.case import Case
from cbs.sim.sources import code_digest
from cbs.sim.trial import Job, Result


class Store:
    """One file for each run, named after everything that its result depends on."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "runs"
        self._digests: dict[tuple[Case, str], str] = {}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
        except OSError as error:
            raise InputError(
                f"--out is {folder}, where nothing can be written: {error.strerror}"
            ) from None

    def _path(self, job: Job) -> Path:
        key = (job.case, job.method)
        if key not in self._digests:
            digest = hashlib.sha256(code_digest(job.method) + repr(key).encode())
            self._digests[key] = digest.hexdigest()[:16]
        method = re.sub(r"\W", "_", job.method)[-60:]
        return self._folder / f"{self._digests[key]}-{method}-{job.run}.npz"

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
