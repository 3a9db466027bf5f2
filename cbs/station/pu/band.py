"""All the receivers that are heard: whose each event is, and the counts of those not protected."""

from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

from cbs.config.bounds import SafetyBounds
from cbs.feedback.events import Event, FeedbackBatch
from cbs.station.outputs import Step
from cbs.station.pu.activity import Activity
from cbs.station.pu.counts import Counts
from cbs.station.pu.runs import Place, Run, runs_of
from cbs.station.reasons import Reason, foremost
from cbs.station.records import FeedbackData
from cbs.station.source_watch import SourceWatch
from cbs.station.status import FeedbackStatus, UnprotectedStatus

MOST_UNPROTECTED = 64
"""Past this many, the one that has gone unheard for longest is dropped from the list."""

_OUTCOME = attrgetter("outcome")

Address = tuple[str, str]


class Band:
    """The activity of each protected receiver, in the learner's order, and the source of it all."""

    def __init__(
        self, activities: Sequence[Activity], source: SourceWatch, bounds: SafetyBounds, step: Step
    ) -> None:
        self.activities = activities
        self.source = source
        self._step = step
        self._longest_gap_s = bounds.command_latency_s
        """No shorter gap is ever overdue."""
        self._listened_s = {True: 0.0, False: 0.0}
        """By whether an SU may have been on the air."""
        self._owners: dict[Address, list[int]] = {}
        self._unprotected: dict[Address, tuple[Counts, dict[bool, float]]] = {}
        """With the time that had been listened when each was first heard."""
        self._all = Counts()

    def on_time(self, elapsed_s: float, exposed: bool) -> None:
        """Count time in which we listened."""
        if self.source.timed:
            self._listened_s[exposed] += elapsed_s

    def take(
        self, batch: FeedbackBatch, place: Callable[[Event], Place]
    ) -> Iterator[tuple[Run, list[int]]]:
        """Count a batch, and yield each of its runs with the protected receivers whose it may be."""
        self.source.on_batch(batch)
        events = self._attempts(batch) if "unheard" in map(_OUTCOME, batch.events) else batch.events
        for run in runs_of(events, place, self._longest_gap_s):
            owners = self._owners_of(run.events[0])
            if run.outcome != "unheard":
                self._count(run, protected=bool(owners))
            yield run, owners

    def _attempts(self, batch: FeedbackBatch) -> Iterator[Event]:
        """Yield the ACKs, the NACKs and the repeats, and count all that is unheard."""
        unheard = [0] * len(self.activities)
        for event in batch.events:
            if event.outcome != "unheard":
                yield event
                continue
            if event.sent and event.sent.repeat:
                yield event
            for index in self._owners_of(event):
                unheard[index] += 1
                if event.blind:
                    self.activities[index].on_unreadable()
        # One record for them all: an idle cell gives thousands a second.
        for activity, count in zip(self.activities, unheard, strict=True):
            if count:
                activity.counts.add_unheard(count)
                self._all.add_unheard(count)
                data = FeedbackData(outcome="unheard", exposed=False, count=count)
                self._step.record("feedback", data, activity.pu)

    def _owners_of(self, event: Event) -> list[int]:
        address = (event.receiver, event.transmitter)
        if (owners := self._owners.get(address)) is None:
            owners = [i for i, each in enumerate(self.activities) if each.pu.may_be(*address)]
            if len(self._owners) > 100 * MOST_UNPROTECTED:
                self._owners.clear()
            self._owners[address] = owners
        return owners

    def _count(self, run: Run, protected: bool) -> None:
        if protected:
            self._all.add(run)
            return
        address = (run.events[0].receiver, run.events[0].transmitter)
        entry = self._unprotected.pop(address, None) or (Counts(), dict(self._listened_s))
        entry[0].add(run)
        self._unprotected[address] = entry
        if len(self._unprotected) > MOST_UNPROTECTED:
            del self._unprotected[next(iter(self._unprotected))]

    def deafness(self) -> Reason | None:
        """Return why no protected receiver is heard at present, if none is."""
        if reason := self.source.reason():
            return reason
        reasons = []
        for activity in self.activities:
            if (reason := activity.deafness()) is None:
                return None
            reasons.append(reason)
        return foremost(reasons)

    def feedback(self, activity: Activity | None = None) -> FeedbackStatus:
        """Return one receiver's counts, or those of all that are protected."""
        heard_s = max(each.heard_s for each in ([activity] if activity else self.activities))
        age_s = self._step.now_s - heard_s
        counts = activity.counts if activity else self._all
        return counts.status(age_s if age_s < float("inf") else None, self._listened_s)

    def unprotected(self) -> list[UnprotectedStatus]:
        """Return the receivers that are heard and not protected."""
        return [
            UnprotectedStatus(
                address=address,
                transmitter=transmitter,
                sus_on=counts.conditions(True, self._listened_s[True] - since_s[True]),
                sus_silent=counts.conditions(False, self._listened_s[False] - since_s[False]),
            )
            for (address, transmitter), (counts, since_s) in sorted(self._unprotected.items())
        ]
