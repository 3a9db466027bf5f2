"""Finding and putting blocks and summaries in the journal's tables, in either schema."""

import sqlite3
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from cbs.journal.blocks import Block, Row, Selection, in_order
from cbs.journal.schema import SUMMARY_PERIODS_S, tiers_of
from cbs.journal.summary.context import Context
from cbs.journal.summary.totals import Summary

_OLD_ROWS_PER_BLOCK = 500
_EVERYTHING = Selection()
# A time that is no number reads as infinite, which every user of it refuses.
_OLD_COLUMNS = """id, CAST(run AS INTEGER), CASE typeof(time_s) WHEN 'real' THEN time_s ELSE 9e999 END,
    CAST(replace('["' || kind || '",' || data || ']', char(10), ' ') AS BLOB)"""


class Store:
    """The tables of an open database. Its owner begins and ends the transactions."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db
        self.tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}

    # Records.

    def blocks(self, wanted: Selection) -> Iterator[Block]:
        """Yield the records that are wanted, in order."""
        packed = in_order([self._blocks_in(tier, wanted) for tier in tiers_of(wanted.kinds)])
        return chain(packed, self.unpacked(wanted))

    def unpacked(self, wanted: Selection = _EVERYTHING) -> Iterator[Block]:
        """Yield the records that no stored summary covers yet. They follow all the others."""
        return chain(self._old_blocks(wanted), self._blocks_in("recent", wanted))

    def _blocks_in(self, table: str, wanted: Selection, order: str = "ASC") -> Iterator[Block]:
        frames = self._frames(table, wanted, order)
        return filter(None, (Block.unpack(frame).select(wanted) for frame in frames))

    def _frames(self, table: str, wanted: Selection, order: str = "ASC") -> Iterator[bytes]:
        """Yield the frames that may hold something that is wanted."""
        if table not in self.tables:
            return
        query = f"""
            SELECT frame FROM {table}
            WHERE first_id >= (SELECT coalesce(max(first_id), 0) FROM {table} WHERE first_id <= ?1)
            AND last_id >= ?1 AND first_id <= ?2 AND latest_s >= ?3 AND earliest_s <= ?4
            AND (?5 IS NULL OR ?5 BETWEEN first_run AND last_run)
            {"AND has_checkpoint" * (set(wanted.kinds) == {"checkpoint"})} ORDER BY first_id {order}"""
        values = (wanted.first_id, wanted.last_id, *wanted.period, wanted.run)
        for (frame,) in self.db.execute(query, values):
            yield frame

    def _old_blocks(self, wanted: Selection, order: str = "ASC") -> Iterator[Block]:
        if "records" not in self.tables:
            return
        # The kinds are spelt out, or SQLite would not use the index of starts and checkpoints.
        kinds = " OR ".join(f"kind = '{kind}'" for kind in wanted.kinds) or "1"
        query = f"""
            SELECT {_OLD_COLUMNS} FROM records
            WHERE id BETWEEN ?1 AND ?2 AND (?3 IS NULL OR run = ?3) AND ({kinds}) ORDER BY id {order}"""
        cursor = self.db.execute(query, (wanted.first_id, wanted.last_id, wanted.run))
        while found := cursor.fetchmany(_OLD_ROWS_PER_BLOCK if order == "ASC" else 1):
            ids, runs, times_s, lines = zip(*found, strict=True)
            block = Block(np.array(ids), np.array(runs), np.array(times_s), list(lines))
            if block := block.select(Selection(period=wanted.period)):
                yield block

    def last_checkpoint(self, wanted: Selection = _EVERYTHING) -> Row | None:
        """Return the newest checkpoint among these records."""
        wanted = wanted._replace(kinds=["checkpoint"])
        newest_first = chain(
            self._blocks_in("recent", wanted, "DESC"),
            self._old_blocks(wanted, "DESC"),
            self._blocks_in("details", wanted, "DESC"),
        )
        return next((row for block in newest_first for row in block[-1:].rows()), None)

    def ends(self) -> tuple[int, int, int]:
        """Return the first run, the last run and the last id, or zeros if there is no record."""
        first_runs: list[int] = []
        lasts: list[tuple[int, int]] = []
        for table in self.tables & {"records", "recent", "days", *tiers_of(())}:
            key, first, last = (
                ("id", "run", "run, id")
                if table == "records"
                else ("first_id", "first_run", "last_run, last_id")
            )
            first_runs += self._one(f"SELECT {first} FROM {table} ORDER BY {key}") or ()
            lasts.append(self._one(f"SELECT {last} FROM {table} ORDER BY {key} DESC") or (0, 0))
        return min(first_runs, default=0), *max(lasts, default=(0, 0))

    def last_block(self, tier: str) -> Block | None:
        """Return the newest block of a tier of records."""
        return next(self._blocks_in(tier, _EVERYTHING, "DESC"), None)

    def put_block(self, table: str, block: Block) -> None:
        """Store a block, in place of any that begins with the same record."""
        ids, runs, times_s = block.ids, block.runs, block.times_s
        self._put(
            table,
            (int(ids[0]), int(ids[-1]), int(runs[0]), int(runs[-1])),
            (times_s.min(), times_s.max()),
            block.pack(quickly=table == "recent"),
            has_checkpoint=block.has_checkpoint,
        )

    def check_ends(self) -> None:
        """Read all that packing will go on from, so that damage to it shows at once."""
        self.last_context()
        for tier in tiers_of(()):
            self.last_block(tier)
        for tier in SUMMARY_PERIODS_S:
            self.last_summary(tier)

    def last_dropped_id(self, tier: str) -> int:
        """Return the id after which a tier is whole."""
        if "tiers" not in self.tables:
            return 0
        return int(self._one("SELECT last_dropped_id FROM tiers WHERE name = ?", tier)[0])

    # Summaries.

    def summaries(self, tier: str, wanted: Selection) -> Iterator[Summary]:
        """Yield the summaries that touch these records."""
        return map(Summary.unpack, self._frames(tier, wanted))

    def last_summary(self, tier: str) -> Summary | None:
        """Return the newest summary of a tier."""
        return next(map(Summary.unpack, self._frames(tier, _EVERYTHING, "DESC")), None)

    def put_summary(self, tier: str, summary: Summary) -> None:
        """Store a summary, in place of any that begins with the same record."""
        ends = (summary.first_id, summary.last_id, summary.number, summary.number)
        self._put(tier, ends, (summary.first_s, summary.last_s), summary.pack())

    def context_before(self, first_id: int) -> Context | None:
        """Return what is needed to summarise the records from this one on, if it is kept."""
        frames = self._frames("contexts", Selection(first_id=first_id, last_id=first_id))
        return next(map(Context.unpack, frames), None)

    def last_context(self) -> Context:
        """Return what is needed to summarise the records that are not packed yet."""
        return next(map(Context.unpack, self._frames("contexts", _EVERYTHING, "DESC")), Context())

    def put_context(self, context: Context) -> None:
        """Store a context."""
        ends = (context.next_id, context.next_id, context.run, context.run)
        self._put("contexts", ends, (context.time_s, context.time_s), context.pack())

    def _put(
        self,
        table: str,
        ends: tuple[int, int, int, int],
        times_s: tuple[float, float],
        frame: bytes,
        has_checkpoint: bool = False,
    ) -> None:
        values = (*ends, *times_s, has_checkpoint, frame)
        self.db.execute(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)

    def _one(self, query: str, *values: object) -> Any:
        return self.db.execute(f"{query} LIMIT 1", values).fetchone()
