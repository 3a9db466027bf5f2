"""Keeping the journal within its size. Whatever is in a tier of records has been summarised."""

import sqlite3

from cbs.journal.schema import TIERS

_FULL_AT = 0.9
"""The rest is for the write-ahead log, and for what comes between two rounds of dropping."""
_SAFE_PART = 0.7
"""A tier within this part of its share is left alone. If the journal is full even so, the cause is
something that cannot be dropped, such as a huge checkpoint, and that must not wipe out months."""
_SPARE_SHARE = 0.01
_ROWS_PER_STEP = 50
_PAGES_PER_STEP = 500


def drop_some(db: sqlite3.Connection, max_bytes: float) -> bool:
    """Drop a few of the oldest rows if the journal is full, and say if there may be more to do."""
    for _ in range(_ROWS_PER_STEP):
        used_bytes, free_bytes = _sizes(db)
        if used_bytes <= _FULL_AT * max_bytes or not _drop_one(db, max_bytes):
            break
    else:
        return True
    # Free pages are used again. The file has to shrink only after an upgrade or a lower limit.
    if free_bytes <= _SPARE_SHARE * max_bytes:
        return False
    # Python steps a statement that gives no columns just once, and each step frees one page.
    for _ in range(min(_PAGES_PER_STEP, _pragma(db, "freelist_count"))):
        db.execute("PRAGMA incremental_vacuum(1)").close()
    return _sizes(db)[1] < free_bytes


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


def _sizes(db: sqlite3.Connection) -> tuple[int, int]:
    """Return the file's bytes that are used, and those that are free."""
    pages, free, size = (
        _pragma(db, name) for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size, free * size


def _drop_one(db: sqlite3.Connection, max_bytes: float) -> bool:
    """Drop a row for the tier that is furthest over its share, and say if there was one."""
    sizes = db.execute("SELECT name, bytes FROM tiers")
    fills = {name: size / (TIERS[name].share * max_bytes) for name, size in sizes}
    for name in sorted(fills, key=fills.__getitem__, reverse=True):
        if fills[name] > _SAFE_PART and (found := _first_to_go(db, name)):
            tier, first_id, last_id = found
            db.execute(f"DELETE FROM {tier} WHERE first_id = ?", [first_id])
            db.execute(
                "UPDATE tiers SET last_dropped_id = max(last_dropped_id, ?) WHERE name = ?",
                [last_id, tier],
            )
            return True
    return False


def _first_to_go(db: sqlite3.Connection, tier: str) -> tuple[str, int, int] | None:
    """Return a tier's oldest row, or a row of a shorter-lived tier that must go before it."""
    # A restart needs the last checkpoint, and the newest row to see if any after that is missing.
    spared = f"SELECT max(first_id) FROM {tier}"
    if tier == "details":
        spared += """ UNION SELECT * FROM
            (SELECT first_id FROM details WHERE has_checkpoint ORDER BY first_id DESC LIMIT 1)"""
    query = (
        f"SELECT first_id, last_id FROM {tier} WHERE first_id NOT IN ({spared}) ORDER BY first_id"
    )
    if not (oldest := db.execute(f"{query} LIMIT 1").fetchone()):
        return None
    first_id, last_id = oldest
    sooner = (shorter := TIERS[tier].outlives) and _first_to_go(db, shorter)
    return sooner if sooner and sooner[1] <= last_id else (tier, first_id, last_id)
