"""One pass over records, which leaves a summary of each minute of each run."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import ValidationError

from cbs.config.bounds import Pu
from cbs.journal.blocks import Block, MalformedError, Row, Selection
from cbs.journal.summary import checked
from cbs.journal.summary.context import Context
from cbs.journal.summary.snapshots import add_snapshot
from cbs.journal.summary.time_by_cause import OBSERVING, TRANSMITTING, UNRECORDED
from cbs.journal.summary.totals import MOST_LISTED, Heard, Summary
from cbs.journal.summary.windows import CHARGED, EXPOSED, FLAGS, NO_EVENTS, EventLog, count_windows
from cbs.policy.arguments import MAX_EVENTS
from cbs.station.records import JAM_ODDS, Kind

Data = Mapping[str, Any]

_LONGEST_PAUSE_S = 60.0
"""A station writes a snapshot every second. After a longer pause it was frozen, or its clock set."""
_DISORDER_S = 1.0
_LAST_TIME_S = 1e11
_NOT_LISTENING = ("no_samples", "starting", "backlog", UNRECORDED)
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError)


def _next_minute_s(time_s: float) -> float:
    return (time_s // 60 + 1) * 60


class Summariser:
    """Goes on from a context. A summary ends at each time that `next_cut_s` gives, with a run, and
    wherever the clock jumps.

    `last_checkpoint` is asked for the budgets of a run whose start is gone. Unless `strict`, a
    record that makes no sense is counted as lost.
    """

    _summary: Summary
    _now_s: float

    def __init__(
        self,
        context: Context,
        last_checkpoint: Callable[[Selection], Row | None],
        next_cut_s: Callable[[float], float] = _next_minute_s,
        strict: bool = True,
    ) -> None:
        self.context = context.model_copy()
        self._last_checkpoint, self._next_cut_s, self._strict = last_checkpoint, next_cut_s, strict
        self._takers: dict[Kind, Callable[[Data], None]] = {
            "feedback": self._take_feedback,
            "charge": self._take_charge,
            "state": self._take_state,
            "snapshot": self._take_snapshot,
            "start": self._take_start,
            "stop": self._take_stop,
            "operator": self._take_operator,
            "agent": self._take_fault,
            "fault": self._take_fault,
            "lost": self._take_lost,
        }
        self._done: list[tuple[Summary, Context]] = []
        self._logs: dict[str, EventLog] = defaultdict(EventLog)
        """For each receiver, what has moved its window and is not counted yet."""
        self._owed: dict[str, dict[int, int]] = {}
        self._before = context
        self._begin(context.time_s)

    def summarise(
        self, blocks: Iterable[Block], until_s: float = 0.0
    ) -> Iterator[tuple[Summary, Context]]:
        """Yield each summary with the context before it. The last reaches at least to `until_s`."""
        context = self.context
        for block in blocks:
            breaks = np.flatnonzero(np.diff(block.ids) != 1) + 1
            for start, stop in pairwise([0, *breaks.tolist(), len(block)]):
                if block.ids[start] != context.next_id:
                    context.broken, self._cut_s = True, -math.inf
                self._take(block[start:stop])
                context.next_id = int(block.ids[stop - 1]) + 1
            yield from self._done
            self._done = []
        self._pass_to(until_s, context.next_id)
        self._end(context.next_id)
        yield from self._done

    def _take(self, block: Block) -> None:
        takers, wanted = self._takers, block[block.places_of(self._takers)]
        for row_id, run, time_s, (kind, data) in wanted.parsed(self._strict):
            try:
                if self._now_s <= time_s < self._cut_s and run == self._summary.number:
                    self._now_s = time_s
                else:
                    self._move(row_id, run, time_s, kind)
                self._empty = False
                takers[kind](data)
            except _MALFORMED as error:
                if self._strict:
                    raise MalformedError(f"record {row_id} is malformed: {_text(error)}") from None
                self._take_lost({"records": 1})

    # Time.

    def _move(self, row_id: int, run: int, time_s: float, kind: Kind) -> None:
        """Go on to a record that is not simply later within the same summary."""
        context, step_s = self.context, time_s - self._now_s
        if not 0 <= time_s < _LAST_TIME_S:
            raise ValueError(f"its time is {time_s}")
        if run == context.run and not context.broken and -_DISORDER_S <= step_s <= _LONGEST_PAUSE_S:
            self._pass_to(time_s, row_id)
            return
        self._end(row_id)
        new_run, broken = run != context.run, context.broken
        if new_run:
            fresh = Context(run=run, window_budgets=context.window_budgets, windows=context.windows)
            vars(context).update(vars(fresh), next_id=row_id)
        trimmed = kind != "start" and (new_run or broken)
        if trimmed or broken:
            context.broken, context.cause, context.windows = False, UNRECORDED, {}
        self._begin(time_s)
        self._summary.trimmed = trimmed
        self._summary.clock_steps = int(step_s < 0 and not (new_run or broken))
        if new_run and trimmed and (kept := self._last_checkpoint(Selection(run=run))):
            self._set_budgets(checked.budgets_in_checkpoint(kept.record.data))

    def _pass_to(self, time_s: float, next_id: int) -> None:
        while self._now_s < self._cut_s <= time_s:
            self._now_s = self._cut_s
            self._end(next_id)
            self._begin(self._now_s)
        self._now_s = max(self._now_s, time_s)

    def _begin(self, time_s: float) -> None:
        context = self.context
        self._now_s = self._counted_s = time_s
        self._cut_s = -math.inf if context.broken else self._next_cut_s(time_s)
        self._empty = True
        self._summary = Summary(
            number=context.run,
            first_id=context.next_id,
            last_id=context.next_id,
            first_s=time_s,
            last_s=time_s,
            receivers={name: Heard(budget=budget) for name, budget in context.budgets.items()},
        )
        self._set_cause(context.cause)

    def _end(self, next_id: int) -> None:
        context, summary = self.context, self._summary
        self._count_time()
        self._count_windows()
        summary.last_id, summary.last_s = next_id - 1, self._now_s
        summary.offline, summary.observing = context.offline, context.observing
        del summary.actions[:-MOST_LISTED], summary.faults[:-MOST_LISTED]
        if summary.number and (summary.seconds or not self._empty):
            self._done.append((summary, self._before))
        context.next_id, context.time_s = next_id, self._now_s
        self._before = context.model_copy()

    def _set_cause(self, cause: str) -> None:
        self._count_time()
        self.context.cause = cause
        self._on = cause == TRANSMITTING
        # Rates come from the snapshots, as in the status. Those of release 0.1.0 lack the counts,
        # and then both the packets and the seconds go by the station's state.
        self._rating = cause not in _NOT_LISTENING and self.context.listened_s is None

    def _count_time(self) -> None:
        summary, seconds = self._summary, self._now_s - self._counted_s
        summary.causes.extend(self.context.cause, self._counted_s, self._now_s)
        self._counted_s = self._now_s
        if seconds and self._rating:
            summary.listened_on_s += seconds * self._on
            summary.listened_silent_s += seconds * (not self._on)

    # Windows.

    def _set_budgets(self, budgets: dict[str, checked.BudgetLimit]) -> None:
        context = self.context
        self._count_windows()
        context.windows = {
            name: events
            for name, events in context.windows.items()
            if budgets.get(name) == context.window_budgets[name]
        }
        context.budgets = context.window_budgets = budgets
        self._summary.receivers = {name: Heard(budget=budget) for name, budget in budgets.items()}

    def _count_windows(self) -> None:
        context = self.context
        for name, log in self._logs.items():
            if len(log):
                budget, earlier = context.budgets[name], context.windows.get(name, NO_EVENTS)
                owed = self._owed.get(name, {})
                worst, last = count_windows(earlier, log.events(), budget.window, owed)
                self._summary.receivers[name].add(Heard(budget=budget, worst=worst))
                context.windows = context.windows | {name: last}
        self._logs, self._owed = defaultdict(EventLog), {}

    # Records.

    def _take_feedback(self, data: Data) -> None:
        outcome = data["outcome"]
        if outcome == "unheard":
            self._summary.unheard += _count(data.get("count", 1), 1 << 60)
            return
        count = _count(data["count"]) if "count" in data else 1
        name, exposed, flags = (
            str(data.get("receiver", Pu.UNNAMED)),
            data["exposed"],
            FLAGS[outcome],
        )
        receivers = self._summary.receivers
        heard = receivers.get(name) or receivers.setdefault(name, Heard())
        if outcome == "jam":
            # A gap is charged by the odds that we caused it, and called a jam if we probably did.
            heard.jams += data.get("odds", 1) > JAM_ODDS
        else:
            traffic = heard.sus_on if exposed else heard.sus_silent
            traffic.packets += count
            if flags:
                traffic.nacks += count
            if self._rating:
                (heard.sus_on if self._on else heard.sus_silent).rate_packets += count
        if heard.budget and not heard.budget.slot_s:
            self._logs[name].add(self._now_s, flags | EXPOSED if exposed else flags, count)

    def _take_charge(self, data: Data) -> None:
        name = str(data.get("receiver", Pu.UNNAMED))
        slots, charged = _count(data["slots"]), _count(data["charged"])
        if (budget := self.context.budgets.get(name)) and budget.slot_s:
            log = self._logs[name]
            log.add(self._now_s, EXPOSED, max(0, slots - charged))
            log.add(self._now_s, CHARGED, charged)
            if "owed" in data and len(log):
                self._owed.setdefault(name, {})[len(log) - 1] = _count(data["owed"])

    def _take_state(self, data: Data) -> None:
        change = checked.StateChange.model_validate(data)
        if change.state == OBSERVING:
            self.context.observing = True
        self._set_cause(change.reason or change.state)

    def _take_snapshot(self, data: Data) -> None:
        add_snapshot(self._summary, self.context, checked.Snapshot.model_validate(data))

    def _take_start(self, data: Data) -> None:
        context, start = self.context, checked.Start.model_validate(data)
        context.offline, context.observing = start.offline, bool(start.rules.get("observe_only"))
        if "protects" in start.rules:
            # It is later than release 0.1.0, so its snapshots will have the counts for the rates.
            context.listened_s = (0.0, 0.0)
        self._set_cause("starting")
        if not (context.offline or context.observing):
            self._set_budgets(checked.budgets_in_rules(start.rules))

    def _take_stop(self, data: Data) -> None:
        unconfirmed = data["at_risk"] is None and not self.context.observing
        self._summary.ending = "stopped unconfirmed" if unconfirmed else "stopped"

    def _take_operator(self, data: Data) -> None:
        self._summary.actions.append((self._now_s, checked.OperatorAction.model_validate(data)))

    def _take_fault(self, data: Data) -> None:
        self._summary.faults.append((self._now_s, checked.Fault.model_validate(data)))

    def _take_lost(self, data: Data) -> None:
        self._summary.lost_records += _count(data["records"], 1 << 60)
        self._count_windows()
        self.context.windows = {}
        self._set_cause(UNRECORDED)


def _count(value: object, most: int = MAX_EVENTS) -> int:
    if type(value) is not int or value < 0:
        raise ValueError(f"it has {value!r:.40} for a count")
    return value if value < most else most


def _text(error: Exception) -> str:
    if not isinstance(error, ValidationError):
        return repr(error)
    first = error.errors()[0]
    return f"{'.'.join(map(str, (error.title.lower(), *first['loc'])))}: {first['msg']}"
