"""One pass over a journal, which leaves a summary of each run."""

import itertools
from array import array
from collections import deque
from collections.abc import Iterator
from operator import attrgetter

import numpy as np
from pydantic import ValidationError

from cbs.arrays import Vector
from cbs.journal.reader import Journal, Row
from cbs.policy.arguments import MAX_EVENTS
from cbs.report.records import BudgetLimit, OperatorAction, Snapshot, Start, StateChange
from cbs.report.su_history import SuHistory
from cbs.report.summary import TRANSMITTING, UNRECORDED, Curves, Run
from cbs.report.time_by_cause import TimeByCause
from cbs.report.windows import (
    EXPOSED,
    FLAGS,
    JAM,
    LOST,
    NO_EVENTS,
    REPEAT,
    Events,
    count_windows,
)
from cbs.station.records import Kind, Record

MOST_DETAILED = 10
_KINDS: tuple[Kind, ...] = ("start", "stop", "feedback", "state", "snapshot", "operator", "lost")
_MOST_BINS = 300
_LEAST_BIN_S = 1.0
_LONGEST_PAUSE_S = 60.0
"""A station writes a snapshot every second. After a longer pause it was frozen, or its clock set."""
_DISORDER_S = 1.0
_LAST_TIME_S = 1e11
_NOT_LISTENING = ("no_samples", "starting", "backlog", UNRECORDED)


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
    earlier, budget = NO_EVENTS, None
    for run_number, rows in itertools.groupby(journal.rows(_KINDS), attrgetter("run")):
        first = next(rows)
        reader = _RunReader(journal, first)
        for row in itertools.chain([first], rows):
            reader.take(row.record)
        run = reader.run
        if run.trimmed or (run.budget and run.budget != budget):
            earlier, budget = NO_EVENTS, run.budget
        earlier = reader.finish(earlier)
        if number in (None, run_number):
            yield run
        if number == run_number:
            return


class _RunReader:
    """Takes one run's records. An event is kept in nine bytes until the run ends."""

    def __init__(self, journal: Journal, first: Row) -> None:
        self._journal = journal
        self.run = run = Run(self._count(first.run), first.record.time_s, first.record.time_s)
        self._times_s, self._flags = array("d"), array("B")
        self._breaks: list[int] = []
        """The events before which some are missing."""
        self._time_by_cause, self._su_history = TimeByCause(), SuHistory()
        self._shift_s = 0.0
        self._begun = False
        if first.record.kind == "start":
            run.start = Start.model_validate(first.record.data)
            if not (run.offline or run.observing):
                run.budget = BudgetLimit.model_validate(run.start.rules)
            # Retention spares the last start and checkpoint, so the gap may come after either.
            following = itertools.islice(journal.rows(after_id=first.id), 2)
            run.trimmed = any(row.id > first.id + 2 for row in following)
        else:
            run.trimmed = True
            if kept := next(journal.rows(["checkpoint"], first.run), None):
                run.budget = BudgetLimit.model_validate(
                    kept.record.data["memory"]["learner"]["arguments"]
                )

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
                flags = FLAGS[data["outcome"]] | (EXPOSED if data["exposed"] else 0)
                self._flags.append(flags)
                self._times_s.append(time_s)
                if flags & JAM:
                    repeats = min(self._count(data.get("count", 1)), MAX_EVENTS) - 1
                    self._flags.extend([flags | REPEAT] * repeats)
                    self._times_s.extend([time_s] * repeats)
            case "state":
                change = StateChange.model_validate(data)
                self._time_by_cause.begin(time_s, change.reason or change.state)
            case "snapshot":
                self._su_history.take(time_s, Snapshot.model_validate(data))
            case "operator":
                run.actions.append((time_s, OperatorAction.model_validate(data)))
            case "lost":
                run.lost_records += self._count(data["records"])
                self._breaks.append(len(self._flags))
                self._time_by_cause.begin(run.last_s, UNRECORDED)
            case "stop":
                unconfirmed = data["at_risk"] is None and not run.observing
                run.ending = "stopped unconfirmed" if unconfirmed else "stopped"
        run.last_s = time_s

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

    def finish(self, earlier: Events) -> Events:
        """Complete the run, and return the events that the next one's first window takes in."""
        run, history = self.run, self._su_history
        events = Events(np.frombuffer(self._times_s), np.frombuffer(self._flags, np.uint8))
        spent, earlier = self._count_windows(earlier, events)
        run.time_by_cause = self._time_by_cause.totals(run.last_s)
        self._count_packets(events)
        run.sus, run.probes = dict(history.sus), history.probes
        if history.sus:
            run.rate_bps_per_hz = float(np.mean(history.rates_bps_per_hz))
        if run.last_s > run.first_s and not run.offline:
            run.curves = self._curves(events, spent)
        return earlier

    def _count_windows(self, earlier: Events, events: Events) -> tuple[Vector, Events]:
        run = self.run
        spent = np.full(len(events.flags), np.nan)
        if run.budget:
            for index, (start, stop) in enumerate(
                itertools.pairwise([0, *self._breaks, len(spent)])
            ):
                spent[start:stop], worst, earlier = count_windows(
                    NO_EVENTS if index else earlier, events.part(start, stop), run.budget.window
                )
                if worst and (run.worst is None or worst.charged > run.worst.charged):
                    run.worst = worst
        return spent, earlier

    def _count_packets(self, events: Events) -> None:
        run, packets = self.run, ~events.having(JAM)
        run.jams = int(np.sum(~packets & ~events.having(REPEAT)))
        for on, conditions in ((True, run.sus_on), (False, run.sus_silent)):
            chosen = packets & (events.having(EXPOSED) == on)
            conditions.packets = int(chosen.sum())
            conditions.nacks = int(np.sum(chosen & events.having(LOST)))
        # A packet is exposed for a while after the SUs are told to stop. A rate needs its packets
        # and its seconds split in the same way, so both go by the station's state.
        run.heard_in = {True: 0, False: 0}
        for cause, heard in self._time_by_cause.count(events.time_s[packets]).items():
            if cause not in _NOT_LISTENING and cause in run.time_by_cause:
                on = cause == TRANSMITTING
                run.heard_in[on] += heard
                (run.sus_on if on else run.sus_silent).seconds += run.time_by_cause[cause].total_s

    def _curves(self, events: Events, spent: Vector) -> Curves:
        run, history = self.run, self._su_history
        bins = int(np.clip((run.last_s - run.first_s) / _LEAST_BIN_S, 1, _MOST_BINS))
        edges_s = np.linspace(run.first_s, run.last_s, bins + 1)
        width_s = (run.last_s - run.first_s) / bins

        def split(times_s: Vector, values: Vector) -> list[Vector]:
            return np.split(values, np.searchsorted(times_s, edges_s[1:-1]))

        def per_second(times_s: Vector) -> Vector:
            return np.array([len(part) / width_s for part in split(times_s, times_s)])

        packets = ~events.having(JAM)
        rates = split(np.array(history.times_s), np.array(history.rates_bps_per_hz))
        return Curves(
            edges_s=edges_s,
            shares=self._time_by_cause.shares(edges_s),
            most_spent=np.array(
                [part.max() if len(part) else np.nan for part in split(events.time_s, spent)]
            ),
            packets_per_s=per_second(events.time_s[packets]),
            lost_per_s=per_second(events.time_s[packets & events.having(LOST)]),
            rate_bps_per_hz=np.array([part.mean() if len(part) else np.nan for part in rates]),
            sus=history.curves(),
            widths_db=np.array(history.widths_db).reshape(-1, 4),
        )
