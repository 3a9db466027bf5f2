"""The summaries of a period, each taken from the tier that can give it."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from typing import NamedTuple

from cbs.journal.blocks import ALWAYS, Period, Selection
from cbs.journal.schema import SUMMARY_PERIODS_S
from cbs.journal.store import Store
from cbs.journal.summary.context import Context
from cbs.journal.summary.summariser import Summariser
from cbs.journal.summary.totals import Summary

_FINER = {"days": "hours", "hours": "minutes"}
_MINUTE_S = SUMMARY_PERIODS_S["minutes"]


class _Piece(NamedTuple):
    tier: str
    summary: Summary
    before: Context | None = None


class History:
    """A journal's summaries within a period.

    A summary that lies across an end of the period is replaced by finer ones, and at last by the
    records themselves. Where those are gone it is given whole, so a period is never cut short.
    """

    def __init__(self, store: Store, period: Period = ALWAYS) -> None:
        self._store, self.period = store, period
        summariser = Summariser(store.last_context(), store.last_checkpoint)
        self._unstored = [
            _Piece("minutes", *piece) for piece in summariser.summarise(store.unpacked())
        ]

    def summaries(self, run: int | None = None, longest_s: float = math.inf) -> Iterator[Summary]:
        """Yield the summaries of one run or all, in order. Do not change them.

        None is longer than `longest_s` if finer ones are left. Under a minute, it must divide one.
        """
        days = self._store.summaries("days", Selection(run=run, period=self.period))
        for day in days:
            yield from self._within(_Piece("days", day), longest_s)
        for piece in self._unstored:
            if run in (None, piece.summary.number):
                yield from self._within(piece, longest_s)

    def first_id_after_loss(self) -> int | None:
        """Return where the summaries begin, if even the longest-lived ones have lost their oldest."""
        oldest = next(self._store.summaries("days", Selection()), None)
        return oldest.first_id if oldest and self._store.last_dropped_id("days") else None

    def _within(self, piece: _Piece, longest_s: float) -> Iterator[Summary]:
        first_s, last_s = piece.summary.first_s, piece.summary.last_s
        since_s, until_s = self.period
        if first_s >= until_s or (first_s < since_s and last_s <= since_s):
            return
        fits = since_s <= first_s and last_s <= until_s and last_s - first_s <= longest_s
        if fits or not (parts := self._parts(piece, min(longest_s, _MINUTE_S))):
            yield piece.summary
            return
        for part in parts:
            yield from self._within(part, longest_s)

    def _parts(self, piece: _Piece, step_s: float) -> list[_Piece]:
        """Return finer summaries of the same records, or none if some of them are gone."""
        store, whole = self._store, piece.summary
        wanted = Selection(first_id=whole.first_id, last_id=whole.last_id)
        if whole.first_id <= store.last_dropped_id(_FINER.get(piece.tier, "details")):
            return []
        if finer := _FINER.get(piece.tier):
            return [_Piece(finer, summary) for summary in store.summaries(finer, wanted)]
        if piece.tier != "minutes":
            return []
        if not (before := piece.before or store.context_before(whole.first_id)):
            return []
        summariser = Summariser(before, store.last_checkpoint, self._cuts(step_s), strict=False)
        pieces = summariser.summarise(store.blocks(wanted), whole.last_s)
        return [_Piece("records", summary) for summary, _ in pieces]

    def _cuts(self, step_s: float) -> Callable[[float], float]:
        ends_s = (*self.period, math.inf)
        return lambda time_s: min(
            (time_s // step_s + 1) * step_s, ends_s[bisect_right(ends_s, time_s)]
        )
