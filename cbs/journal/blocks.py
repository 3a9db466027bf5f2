"""Blocks of records, and the bytes that they are stored as.

A packed block is one Zstandard frame. It holds the number of records as four bytes, little-endian;
their ids, runs and times, as `pack_columns` writes them; and a line of JSON, `[kind, data]`, for each.
"""

import json
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Self, get_args

import numpy as np
import zstandard
from numpy.typing import NDArray
from pydantic_core import to_json

from cbs.arrays import Vector
from cbs.station.records import Kind, Record

Integers = NDArray[np.int64]
_LEVEL = 3
_QUICK_LEVEL = -3
_LINES_AT_ONCE = 200
"""The JSON parser keeps the GIL, so it is given no more than about 0.3 ms of work at a time."""
_HEAD_BYTES = max(len(f'["{kind}",') for kind in get_args(Kind))


class MalformedError(ValueError):
    """Stored bytes or a record that make no sense."""


class Row(NamedTuple):
    """A record, with its place in the journal and the number of its run."""

    id: int
    run: int
    record: Record


class Period(NamedTuple):
    """The Unix times from `since_s` up to, and not including, `until_s`."""

    since_s: float = -math.inf
    until_s: float = math.inf


ALWAYS = Period()


class Selection(NamedTuple):
    """Which records are wanted. No `kinds` means all."""

    kinds: Collection[Kind] = ()
    run: int | None = None
    period: Period = ALWAYS
    first_id: int = 0
    last_id: int = (1 << 63) - 1


def compress(content: bytes, level: int = _LEVEL) -> bytes:
    """Return a frame with a checksum, so that damage shows when it is read."""
    return zstandard.ZstdCompressor(level=level, write_checksum=True).compress(content)


def decompress(frame: bytes) -> bytes:
    """Return a frame's content."""
    stream = zstandard.ZstdDecompressor().decompressobj()
    try:
        content = stream.decompress(frame)
    except zstandard.ZstdError as error:
        raise MalformedError(str(error)) from None
    if not stream.eof:
        raise MalformedError("a block is cut short")
    return content


def pack_columns(*columns: NDArray[Any]) -> bytes:
    """Return columns of numbers in a form that compresses well, and loses nothing.

    Each value is taken as a 64-bit integer, a float by its bits, and replaced by its difference
    from the one before. Then come the lowest bytes of a column's differences, the next, and so on.
    """
    table = np.array([c.view(np.int64) if c.dtype.kind == "f" else c for c in columns], "<i8")
    table[:, 1:] -= table[:, :-1].copy()
    return table.view(np.uint8).reshape(len(columns), -1, 8).transpose(0, 2, 1).tobytes()


def unpack_columns(content: bytes, columns: int, length: int, offset: int) -> Integers:
    """Return the columns that begin at `offset`, as rows of integers.

    >>> unpack_columns(pack_columns(np.array([5, 7]), np.array([-1, 300])), 2, 2, 0).tolist()
    [[5, 7], [-1, 300]]
    """
    planes = np.frombuffer(content, np.uint8, 8 * columns * length, offset)
    steps = planes.reshape(columns, 8, length).transpose(0, 2, 1).copy().view("<i8")
    return np.cumsum(steps[:, :, 0], axis=1, dtype=np.int64)


@dataclass(frozen=True)
class Block:
    """Records in the order of their ids. Their JSON is parsed only when it is asked for."""

    ids: Integers
    runs: Integers
    times_s: Vector
    lines: list[bytes]

    @classmethod
    def of(cls, records: Sequence[Record], first_id: int, run: int, offset_s: float) -> Self:
        """Number some records, and add `offset_s` to their times."""
        return cls(
            np.arange(first_id, first_id + len(records)),
            np.full(len(records), run),
            np.array([record[1] for record in records]) + offset_s,
            [to_json((kind, data)) for kind, _, data in records],
        )

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> Self:
        """Return the records of these blocks, one block after another."""
        return cls(
            np.concatenate([block.ids for block in blocks]),
            np.concatenate([block.runs for block in blocks]),
            np.concatenate([block.times_s for block in blocks]),
            list(chain.from_iterable(block.lines for block in blocks)),
        )

    @classmethod
    def unpack(cls, frame: bytes) -> Self:
        """Return the block that `pack` made these bytes of."""
        content = decompress(frame)
        length = int.from_bytes(content[:4], "little")
        lines = content[4 + 3 * 8 * length :].split(b"\n")
        if len(lines) != length:
            raise MalformedError(f"a block of {length} records has {len(lines)} lines")
        ids, runs, times = unpack_columns(content, 3, length, 4)
        return cls(ids, runs, times.view(np.float64), lines)

    def pack(self, quickly: bool = False) -> bytes:
        """Return the bytes to store: as few as is worth it, or else `quickly`."""
        columns = pack_columns(self.ids, self.runs, self.times_s)
        content = len(self).to_bytes(4, "little") + columns + self.text
        return compress(content, _QUICK_LEVEL if quickly else _LEVEL)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, which: slice | NDArray[np.intp]) -> "Block":
        every = self.lines
        lines = every[which] if isinstance(which, slice) else [every[n] for n in which.tolist()]
        return Block(self.ids[which], self.runs[which], self.times_s[which], lines)

    @cached_property
    def text(self) -> bytes:
        """Its lines of JSON."""
        return b"\n".join(self.lines)

    @property
    def has_checkpoint(self) -> bool:
        """Is one of its records a checkpoint?"""
        return self.text.startswith(b'["checkpoint",') or b'\n["checkpoint",' in self.text

    def places_of(self, kinds: Collection[Kind]) -> NDArray[np.intp]:
        """Return where the records of these kinds are."""
        heads = np.array(self.lines, f"S{_HEAD_BYTES}")
        found = [np.strings.startswith(heads, f'["{kind}",'.encode()) for kind in kinds]
        return np.flatnonzero(np.any(found, axis=0))

    def select(self, wanted: Selection) -> "Block":
        """Return the records that are wanted."""
        chosen = (wanted.first_id <= self.ids) & (self.ids <= wanted.last_id)
        if wanted.run is not None:
            chosen &= self.runs == wanted.run
        if wanted.period != ALWAYS:
            chosen &= (wanted.period.since_s <= self.times_s) & (
                self.times_s < wanted.period.until_s
            )
        block = self if chosen.all() else self[np.flatnonzero(chosen)]
        return block[block.places_of(wanted.kinds)] if wanted.kinds else block

    def parsed(self, strict: bool = True) -> Iterator[tuple[int, int, float, list[Any]]]:
        """Yield each record's id, run, time and `[kind, data]`.

        Unless `strict`, a line that is not JSON is given as a record that was lost. Most lines of
        feedback are alike, so equal lines are parsed once, and share their data.
        """
        lines = list(dict.fromkeys(self.lines))
        parts = (lines[n : n + _LINES_AT_ONCE] for n in range(0, len(lines), _LINES_AT_ONCE))
        known = dict(
            zip(lines, (pair for part in parts for pair in _parse(part, strict)), strict=True)
        )
        pairs = map(known.__getitem__, self.lines)
        return zip(self.ids.tolist(), self.runs.tolist(), self.times_s.tolist(), pairs, strict=True)

    def rows(self) -> Iterator[Row]:
        """Yield the records."""
        for row_id, run, time_s, (kind, data) in self.parsed():
            yield Row(row_id, run, Record(kind, time_s, data))


def _parse(lines: list[bytes], strict: bool) -> list[list[Any]]:
    try:
        pairs: list[list[Any]] = json.loads(b"[%b]" % b",".join(lines))
        if list(map(len, pairs)) != [2] * len(lines):
            raise ValueError("a line is not one record")
    except (ValueError, TypeError, RecursionError) as error:
        if strict:
            raise MalformedError(f"a record is malformed: {error}") from None
        if len(lines) == 1:
            return [["lost", {"records": 1}]]
        return [pair for line in lines for pair in _parse([line], strict)]
    return pairs


def in_order(streams: Sequence[Iterator[Block]]) -> Iterator[Block]:
    """Merge streams of blocks, none of them empty, into one that is in the order of the ids."""
    heads = {stream: block for stream in streams if (block := next(stream, None))}
    while heads:
        last_id, parts = min(block.ids[-1] for block in heads.values()), []
        for stream, block in list(heads.items()):
            if cut := int(block.ids.searchsorted(last_id, "right")):
                parts.append(block[:cut])
                if rest := block[cut:] or next(stream, None):
                    heads[stream] = rest
                else:
                    del heads[stream]
        merged = Block.joined(parts)
        yield merged[merged.ids.argsort(kind="stable")] if len(parts) > 1 else merged
