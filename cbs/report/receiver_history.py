"""One protected receiver over a run, from its feedback records."""

import itertools
from array import array

import numpy as np

from cbs.report.records import BudgetLimit
from cbs.report.summary import TRANSMITTING, UNRECORDED, CauseTime, ReceiverSummary
from cbs.report.time_by_cause import TimeByCause
from cbs.report.windows import EXPOSED, FLAGS, JAM, LOST, NO_EVENTS, Events, count_windows

_NOT_LISTENING = ("no_samples", "starting", "backlog", UNRECORDED)


class ReceiverHistory:
    """Keeps an event in nine bytes until the run ends."""

    def __init__(self, name: str, budget: BudgetLimit | None) -> None:
        self.summary = ReceiverSummary(name=name, budget=budget)
        self.spent = np.zeros(0)
        """The charged NACKs in the window after each event, once they are counted."""
        self._times_s, self._flags = array("d"), array("B")
        self._breaks: list[int] = []
        """The events before which some are missing."""

    @property
    def events(self) -> Events:
        """All of them. No more can be taken while these are in use."""
        return Events(np.frombuffer(self._times_s), np.frombuffer(self._flags, np.uint8))

    def take(self, time_s: float, outcome: str, exposed: bool, count: int) -> None:
        """Take so many events that move the window."""
        flags = FLAGS[outcome] | (EXPOSED if exposed else 0)
        for _ in range(count):
            self._flags.append(flags)
            self._times_s.append(time_s)

    def note_lost_records(self) -> None:
        """Count no window across this point."""
        self._breaks.append(len(self._flags))

    def count_windows(self, earlier: Events) -> Events:
        """Find the worst window, and return the events that the next run's first one takes in."""
        summary, events = self.summary, self.events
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
        return earlier

    def count_packets(self, causes: TimeByCause, totals: dict[str, CauseTime]) -> None:
        """Count the packets and losses with the SUs on and silent."""
        summary, events = self.summary, self.events
        packets = ~events.having(JAM)
        for on, conditions in ((True, summary.sus_on), (False, summary.sus_silent)):
            chosen = packets & (events.having(EXPOSED) == on)
            conditions.packets = int(chosen.sum())
            conditions.nacks = int(np.sum(chosen & events.having(LOST)))
        # A packet is exposed for a while after the SUs are told to stop. A rate needs its packets
        # and its seconds split in the same way, so both go by the station's state.
        for cause, heard in causes.count(events.time_s[packets]).items():
            if cause not in _NOT_LISTENING and cause in totals:
                on = cause == TRANSMITTING
                summary.heard_in[on] += heard
                (summary.sus_on if on else summary.sus_silent).seconds += totals[cause].total_s
