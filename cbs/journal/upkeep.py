"""The writer's work between batches: packing and dropping, in steps that are each a transaction."""

import time

from cbs.journal.packing import pack_some
from cbs.journal.retention import drop_some
from cbs.journal.schema import transaction
from cbs.journal.store import Store

_STEP_BYTES = 1_000_000
"""Records are packed once they make so much JSON, or `_PACKING_S` after the last time."""
_PACKING_S = 60.0
_UPKEEP_S = 0.05
"""So much of each batch's time may go on a backlog, such as an old journal to be packed."""


class Upkeep:
    """Keeps nothing in memory that a crash could lose: each step starts from the tables."""

    def __init__(self, store: Store, max_mb: float) -> None:
        self._store, self._max_bytes = store, max_mb * 1e6
        self._step_bytes = int(min(_STEP_BYTES, self._max_bytes / 20))
        self._unpacked_bytes, self._packed_s = 0, time.monotonic()
        self._to_pack, self._to_drop = True, False

    def keep_up(self, written_bytes: int) -> None:
        """Take the size of a batch that was just written, and do what is due."""
        now_s = time.monotonic()
        self._unpacked_bytes += written_bytes
        if self._unpacked_bytes >= self._step_bytes or now_s - self._packed_s >= _PACKING_S:
            self._unpacked_bytes, self._packed_s, self._to_pack = 0, now_s, True
        # However short the time, it must pack as much as is written.
        least_steps = written_bytes // self._step_bytes
        while self.step() and (least_steps > 0 or time.monotonic() < now_s + _UPKEEP_S):
            least_steps -= 1

    def finish(self) -> None:
        """Pack every record, and drop what does not fit, however long that takes."""
        self._to_pack = True
        while self.step():
            pass

    def step(self) -> bool:
        """Do one step, and say if more is due."""
        store = self._store
        if self._to_pack:
            with transaction(store.db):
                more = pack_some(store, self._step_bytes)
            if "records" in store.tables and not more:
                store.db.execute("DROP TABLE records")
                store.tables.remove("records")
            # An old journal shrinks as it is packed, so nothing of it is dropped until then.
            self._to_pack, self._to_drop = more, "records" not in store.tables
        if self._to_drop:
            with transaction(store.db):
                more = drop_some(store.db, self._max_bytes)
            self._to_drop = more
        return self._to_pack or self._to_drop
