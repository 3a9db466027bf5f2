"""One pass over a journal, which leaves a summary of each run."""

import itertools
from collections import deque
from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from pydantic import ValidationError

from cbs.config.bounds import Pu
from cbs.journal.reader import Journal, Row
from cbs.policy.arguments import MAX_EVENTS
from cbs.report.curves import curves_of
from cbs.report.receiver_history import ReceiverHistory
from cbs.report.records import (
    BudgetLimit,
    OperatorAction,
    Snapshot,
    Start,
    StateChange,
    budgets_in_checkpoint,
    budgets_in_rules,
)
from cbs.report.su_history import SuHistory
from cbs.report.summary import MOST_LISTED, UNRECORDED, Run
from cbs.report.time_by_cause import TimeByCause
from cbs.report.windows import NO_EVENTS, Events
from cbs.station.records import JAM_ODDS, Kind, Record
from cbs.station.status import UnprotectedStatus

MOST_DETAILED = 10
_KINDS: tuple[Kind, ...] = (
    "start",
    "stop",
    "feedback",
    "charge",
    "state",
    "snapshot",
    "operator",
    "lost",
)
_LONGEST_PAUSE_S = 60.0
"""A station writes a snapshot every second. After a longer pause it was frozen, or its clock set."""
_DISORDER_S = 1.0
_LAST_TIME_S = 1e11

_Earlier = dict[tuple[str, BudgetLimit | None], Events]
"""Each receiver's last window, by name and budget: a new budget does not judge the old one's NACKs."""


def gather(journal: Journal, number: int | None = None) -> list[Run]:
    """Return every run, or one. Only the last few and the worst keep their curves."""
    runs: list[Run] = []
    detailed: deque[Run] = deque()
    worst: Run | None = None
    with journal.reading():
        try:
            for run in _runs(journal, number):
                runs.append(run)
                if worst is None or run.budget_used > worst.budget_used:
                    worst = run
                if run.curves:
                    detailed.append(run)
                if len(detailed) > MOST_DETAILED:
                    oldest = detailed[1] if detailed[0] is worst else detailed[0]
                    oldest.curves, oldest.sus = None, {}
                    detailed = deque(kept for kept in detailed if kept.curves)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, (error.title.lower(), *first["loc"])))
            raise journal.damaged(f"a record is malformed: {place}: {first['msg']}") from None
    return runs


def _runs(journal: Journal, number: int | None) -> Iterator[Run]:
    # Earlier runs are read even when one is asked for: its first windows reach back into them.
    earlier: _Earlier = {}
    for run_number, rows in itertools.groupby(journal.rows(_KINDS), attrgetter("run")):
        first = next(rows)
        reader = _RunReader(journal, first)
        for row in itertools.chain([first], rows):
            reader.take(row.record)
        run = reader.run
        earlier = reader.finish({} if run.trimmed else earlier)
        if number in (None, run_number):
            yield run
        if number == run_number:
            return


class _RunReader:
    """Takes one run's records."""

    def __init__(self, journal: Journal, first: Row) -> None:
        self._journal = journal
        self.run = run = Run(self._count(first.run), first.record.time_s, first.record.time_s)
        self._receivers: dict[str, ReceiverHistory] = {}
        self._unprotected: dict[tuple[str, str], UnprotectedStatus] = {}
        self._time_by_cause, self._su_history = TimeByCause(), SuHistory()
        self._shift_s = 0.0
        self._begun = False
        if first.record.kind == "start":
            run.start = Start.model_validate(first.record.data)
            if not (run.offline or run.observing):
                self._set_budgets(budgets_in_rules(run.start.rules))
            # Retention spares the last start and checkpoint, so the gap may come after either.
            following = itertools.islice(journal.rows(after_id=first.id), 2)
            run.trimmed = any(row.id > first.id + 2 for row in following)
        else:
            run.trimmed = True
            if kept := next(journal.rows(["checkpoint"], first.run), None):
                protects = "throughput" if any(journal.rows(["charge"], first.run)) else "packets"
                self._set_budgets(budgets_in_checkpoint(kept.record.data, protects))

    def _set_budgets(self, budgets: dict[str, BudgetLimit]) -> None:
        self._receivers = {name: ReceiverHistory(name, budget) for name, budget in budgets.items()}

    def _receiver(self, named: object) -> ReceiverHistory:
        name = str(named)
        if name not in self._receivers:
            self._receivers[name] = ReceiverHistory(name, None)
        return self._receivers[name]

    def take(self, record: Record) -> None:
        """Take the next record."""
        kind, time_s, data = record
        run = self.run
        if not 0 <= time_s < _LAST_TIME_S:
            raise self._journal.damaged(f"a record's time is {time_s}")
        if kind == "start" and run.trimmed:
            return
        time_s = self._advance(time_s)
        match kind:
            case "feedback" if data["outcome"] == "unheard":
                run.unheard += self._count(data.get("count", 1))
            case "feedback":
                self._take_feedback(time_s, data)
            case "charge":
                counts = (self._events(data.get(key, 0)) for key in ("slots", "charged", "owed"))
                self._receiver(data.get("receiver", Pu.UNNAMED)).take_charge(time_s, *counts)
            case "state":
                change = StateChange.model_validate(data)
                self._time_by_cause.begin(time_s, change.reason or change.state)
            case "snapshot":
                self._take_snapshot(time_s, Snapshot.model_validate(data))
            case "operator":
                run.actions.append((time_s, OperatorAction.model_validate(data)))
            case "lost":
                run.lost_records += self._count(data["records"])
                for receiver in self._receivers.values():
                    receiver.note_lost_records()
                self._time_by_cause.begin(run.last_s, UNRECORDED)
            case "stop":
                unconfirmed = data["at_risk"] is None and not run.observing
                run.ending = "stopped unconfirmed" if unconfirmed else "stopped"
        run.last_s = time_s

    def _take_feedback(self, time_s: float, data: Mapping[str, Any]) -> None:
        receiver = self._receiver(data.get("receiver", Pu.UNNAMED))
        count = self._events(data["count"]) if "count" in data else 1
        receiver.take_feedback(time_s, data["outcome"], data["exposed"], count)
        # A gap is charged by the odds that we caused it, and called a jam if we probably did.
        if data["outcome"] == "jam" and data.get("odds", 1) > JAM_ODDS:
            receiver.summary.jams += 1

    def _take_snapshot(self, time_s: float, snapshot: Snapshot) -> None:
        self._su_history.take(time_s, snapshot)
        for name, link in snapshot.throughput.items():
            self._receiver(name).take_throughput(time_s, link)
        for heard in snapshot.unprotected:
            key = (heard.address, heard.transmitter)
            if key in self._unprotected or len(self._unprotected) < MOST_LISTED:
                self._unprotected[key] = heard

    def _events(self, value: object) -> int:
        return min(self._count(value), MAX_EVENTS)

    def _count(self, value: object) -> int:
        if not isinstance(value, int) or not 0 <= value < 1 << 60:
            raise self._journal.damaged(f"a record has {value!r:.40} for a count")
        return value

    def _advance(self, time_s: float) -> float:
        """Return the record's time on a clock that never goes back."""
        run = self.run
        if not self._begun:
            self._begun = True
            run.first_s = run.last_s = time_s
            self._time_by_cause.begin(time_s, UNRECORDED if run.trimmed else "starting")
        step_s = time_s + self._shift_s - run.last_s
        if step_s < -_DISORDER_S:
            run.clock_steps += 1
            self._shift_s -= step_s
        elif step_s > _LONGEST_PAUSE_S:
            self._time_by_cause.interrupt(run.last_s, run.last_s + step_s)
        return run.last_s + max(0.0, step_s)

    def finish(self, earlier: _Earlier) -> _Earlier:
        """Complete the run, and return the events that the next one's first windows take in."""
        run, history = self.run, self._su_history
        receivers = list(self._receivers.values()) or [self._receiver(Pu.UNNAMED)]
        run.time_by_cause = self._time_by_cause.totals(run.last_s)
        carried = {}
        for receiver in receivers:
            key = (receiver.summary.name, receiver.summary.budget)
            carried[key] = receiver.count_windows(earlier.get(key, NO_EVENTS))
            receiver.count_traffic(self._time_by_cause, run.time_by_cause)
            run.add(receiver.summary)
        tightest = max(receivers, key=lambda each: each.summary.budget_used)
        run.budget, run.worst = tightest.summary.budget, tightest.summary.worst
        run.tightest = tightest.summary.name if len(receivers) > 1 else None
        run.unprotected = [heard for _, heard in sorted(self._unprotected.items())]
        run.sus, run.probes = dict(history.sus), history.probes
        if history.sus:
            run.rate_bps_per_hz = float(np.mean(history.rates_bps_per_hz))
        if run.last_s > run.first_s and not run.offline:
            run.curves = curves_of(run, self._time_by_cause, history, receivers, tightest)
        return carried if run.budget else earlier
