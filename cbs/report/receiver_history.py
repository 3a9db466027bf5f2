"""One protected receiver over a run, from its records."""

import itertools
import math
from array import array

import numpy as np

from cbs.arrays import Matrix
from cbs.report.records import BudgetLimit, Throughput
from cbs.report.summary import TRANSMITTING, UNRECORDED, CauseTime, ReceiverSummary
from cbs.report.time_by_cause import TimeByCause
from cbs.report.windows import (
    CHARGED,
    EXPOSED,
    FLAGS,
    JAM,
    LOST,
    NO_EVENTS,
    EventLog,
    Events,
    count_windows,
)

_NOT_LISTENING = ("no_samples", "starting", "backlog", UNRECORDED)
_LINK_FIGURES = tuple(Throughput.model_fields)


class ReceiverHistory:
    """Keeps its events until the run ends."""

    def __init__(self, name: str, budget: BudgetLimit | None) -> None:
        self.summary = ReceiverSummary(name=name, budget=budget)
        self.heard = EventLog()
        self.window = EventLog() if budget and budget.slot_s else self.heard
        """What moves its window: slots of time if its throughput is protected, and else feedback."""
        self.spent = np.zeros(0)
        """What was spent after each entry of `window`, once that is counted."""
        self._breaks: list[int] = []
        """The entries of `window` before which some are missing."""
        self._owed: dict[int, int] = {}
        """By entry, the slots that were lost and did not fit into the window."""
        self._link = array("d")

    def take_feedback(self, time_s: float, outcome: str, exposed: bool, count: int) -> None:
        """Take so many like events."""
        self.heard.add(time_s, FLAGS[outcome] | (EXPOSED if exposed else 0), count)

    def take_charge(self, time_s: float, slots: int, charged: int, owed: int) -> None:
        """Take so many slots, of which the last were charged."""
        if self.window is not self.heard:
            self.window.add(time_s, EXPOSED, max(0, slots - charged))
            self.window.add(time_s, CHARGED, charged)
            if owed:
                self._owed[len(self.window) - 1] = owed

    def take_throughput(self, time_s: float, link: Throughput) -> None:
        """Take its link's figures from a snapshot."""
        figures = (getattr(link, name) for name in _LINK_FIGURES)
        self._link.extend([time_s, *(math.nan if value is None else value for value in figures)])

    def note_lost_records(self) -> None:
        """Count no window across this point."""
        self._breaks.append(len(self.window))

    @property
    def link(self) -> Matrix:
        """Rows of time and the fields of `Throughput`. NaN is unknown."""
        return np.array(self._link).reshape(-1, 1 + len(_LINK_FIGURES))

    def count_windows(self, earlier: Events) -> Events:
        """Find the worst window, and return the events that the next run's first one takes in."""
        summary, events = self.summary, self.window.events()
        self.spent = np.full(len(events.flags), np.nan)
        if summary.budget is None:
            return earlier
        parts = itertools.pairwise([0, *self._breaks, len(self.spent)])
        for index, (start, stop) in enumerate(parts):
            self.spent[start:stop], worst, earlier = count_windows(
                NO_EVENTS if index else earlier, events.part(start, stop), summary.budget.window
            )
            if worst and (summary.worst is None or worst.charged > summary.worst.charged):
                summary.worst = worst
        if summary.worst and self._owed:
            self.spent[list(self._owed)] += list(self._owed.values())
            summary.worst.charged = round(self.spent.max())
        return earlier

    def count_traffic(self, causes: TimeByCause, totals: dict[str, CauseTime]) -> None:
        """Count the packets and losses with the SUs on and silent, and average the link's figures."""
        summary, events = self.summary, self.heard.events()
        for conditions, flags, without in (
            (summary.sus_on, EXPOSED, JAM),
            (summary.sus_silent, 0, JAM | EXPOSED),
        ):
            conditions.packets = int(events.having(flags, without).sum())
            conditions.nacks = int(events.having(flags | LOST, without).sum())
        # A packet is exposed for a while after the SUs are told to stop. A rate needs its packets
        # and its seconds split in the same way, so both go by the station's state.
        for cause, heard in causes.count(events.time_s, events.having(0, without=JAM)).items():
            if cause not in _NOT_LISTENING and cause in totals:
                on = cause == TRANSMITTING
                summary.heard_in[on] += heard
                (summary.sus_on if on else summary.sus_silent).seconds += totals[cause].total_s
        for name, column in zip(_LINK_FIGURES, self.link.T[1:], strict=True):
            if len(known := column[~np.isnan(column)]):
                summary.link[name] = float(known.mean())
                if name == "share":
                    summary.link["least_share"] = float(known.min())
