"""What the records so far leave to those after them, so that summarising can stop and go on."""

import json
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, SkipValidation

from cbs.journal.blocks import MalformedError, compress, decompress, pack_columns, unpack_columns
from cbs.journal.summary.checked import BudgetLimit
from cbs.journal.summary.time_by_cause import UNRECORDED
from cbs.journal.summary.windows import Events


class Context(BaseModel):
    """Its dictionaries are replaced and never changed, so a shallow copy is safe to keep."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    next_id: int = 1
    run: int = 0
    time_s: float = 0.0
    broken: bool = False
    """Some records are missing before the next."""
    offline: bool = False
    observing: bool = False
    cause: str = UNRECORDED
    listened_s: tuple[float, float] | None = None
    timed: dict[str, tuple[int, int]] = {}
    probes: int = 0
    unprotected: dict[str, tuple[int, int, int, int]] = {}
    """These four are the running counts of the last snapshot."""
    budgets: dict[str, BudgetLimit] = {}
    """Those of this run."""
    window_budgets: dict[str, BudgetLimit] = {}
    """Those of the last run that had any. A new budget does not judge the old one's NACKs."""
    windows: SkipValidation[dict[str, Events]] = Field({}, exclude=True)
    """Each receiver's last window, since a restart does not renew the budget."""

    def pack(self) -> bytes:
        """Return the bytes to store: a line of JSON, and then the columns of each window."""
        lengths = {name: len(events.flags) for name, events in self.windows.items()}
        line = json.dumps([self.model_dump(), lengths]).encode() + b"\n"
        return compress(b"".join([line, *(pack_columns(*each) for each in self.windows.values())]))

    @classmethod
    def unpack(cls, frame: bytes) -> Self:
        """Return the context that `pack` made these bytes of."""
        line, _, content = decompress(frame).partition(b"\n")
        try:
            fields, lengths = json.loads(line)
            windows, offset = {}, 0
            for name, length in lengths.items():
                times, flags, counts = unpack_columns(content, 3, length, offset)
                windows[name] = Events(
                    times.view(np.float64), flags.astype(np.uint8), counts.astype(np.uint32)
                )
                offset += 3 * 8 * length
            return cls(**fields, windows=windows)
        except ValueError as error:
            raise MalformedError(f"a summary's context is malformed: {error!s:.200}") from None
