"""`protects = "packets"`: a receiver is charged each NACK that we may have caused."""

import math
from collections.abc import Iterator

from cbs.config.bounds import SafetyBounds
from cbs.station.outputs import Step
from cbs.station.pu.account import Lesson
from cbs.station.pu.activity import Activity
from cbs.station.pu.reference import Reference
from cbs.station.pu.runs import Run
from cbs.station.pu.tally import Tally
from cbs.station.pu.usage import Meter, Usage
from cbs.station.reasons import Reason
from cbs.station.state import PersistentState
from cbs.station.status import ThroughputStatus

SLOWS_HOLD_S = 60.0
_SLOW_BLOCKS = 2
_RECOVERIES = 2
"""A link may slow by itself and recover just as we fall silent, but seldom twice running."""
_BLOCKS_TO_CLEAR = 20


class PacketAccount:
    """See `Account`. Where the feedback shows the PU's rate, this also checks that it keeps it."""

    rest_s = 0.0

    def __init__(
        self,
        index: int,
        activity: Activity,
        state: PersistentState,
        bounds: SafetyBounds,
        step: Step,
    ) -> None:
        self.worst = 0
        self._index, self._activity, self._state, self._step = index, activity, state, step
        self._budget = state.learner.budgets[index]
        self._unaided_nacks = Tally(bounds.window)
        self._lessons: dict[tuple[bool, int, bool], Lesson] = {}
        self._shows_rate = False
        self._meter = Meter()
        self._reference = Reference(activity, state.receivers[index], step)
        self._usage, self._exposed = Usage(), False
        self._slowdown = _Slowdown(activity.pu.protection, self._reference, step)

    def take(self, run: Run, shared: bool) -> list[Lesson]:
        self._shows_rate |= run.events[0].sent is not None
        if self._shows_rate:
            if run.exposed != self._exposed:
                self._measure()
            self._exposed = run.exposed
            self._meter.measure(run, self._activity.overdue_after_s, self._usage)
        if run.outcome == "unheard":
            return []
        count, nack = len(run.events), run.outcome == "nack"
        self._move_window(run.exposed and nack, count)
        if shared:
            return []
        if not run.exposed:
            self._unaided_nacks.add(nack, count)
        lesson = Lesson(run.exposed, run.span, count * (not nack), count * nack, run.events[-1])
        # Near the threshold, ACKs and NACKs alternate, and each is a run. They are learned in sums.
        kind = (run.exposed, id(run.span), nack)
        earlier = self._lessons.pop(kind, None)
        self._lessons[kind] = lesson.after(earlier) if earlier else lesson
        return []

    def end_batch(self) -> list[Lesson]:
        self._measure()
        lessons, self._lessons = self._lessons, {}
        return list(lessons.values())

    def _measure(self) -> None:
        if self._usage.attempts:
            usage, self._usage = self._usage, Usage()
            if block := self._reference.take(usage, self._exposed):
                self._slowdown.take(block, self._exposed)

    def _move_window(self, charged: bool, count: int) -> None:
        self._state.hear(charged, self._index, count)
        if charged:
            self.worst = max(self.worst, self._budget.spent)

    def absorbs(self, gap_s: float) -> bool:
        return False

    def may_wait(self) -> bool:
        return True

    def charge_unheard(self, packets: int) -> None:
        self._move_window(True, packets)

    def unfit(self) -> Iterator[Reason]:
        if self._unaided_nacks.count >= self._budget.allowed:
            yield Reason.PU_LOSS
        if self._step.now_s < self._slowdown.held_until_s:
            yield Reason.PU_SLOWS

    def reasons(self) -> Iterator[Reason]:
        if self._slowdown.suspected and self._reference.measurable:
            yield Reason.MEASURING

    def status(self) -> ThroughputStatus | None:
        return self._reference.status()


class _Slowdown:
    """Finds a PU whose rate falls when the SUs are on, and returns when they stop."""

    def __init__(self, protection: float, reference: Reference, step: Step) -> None:
        self.held_until_s = -math.inf
        self._protection, self._reference, self._step = protection, reference, step
        self._slow_bps: list[float] = []
        """The rates of the latest blocks under power, for as long as they have been slow."""
        self._recoveries = self._sound_blocks = 0

    @property
    def suspected(self) -> bool:
        """The SUs must be silent until the link has been measured."""
        return len(self._slow_bps) >= _SLOW_BLOCKS

    def take(self, block: Usage, exposed: bool) -> None:
        """Take a block that the reference has taken."""
        unaided = self._reference.unaided
        if unaided is None or not block.useful_bits:
            return
        least_bps = self._protection * unaided.rate_bps
        if exposed and block.rate_bps < least_bps:
            self._slow_bps.append(block.rate_bps)
            del self._slow_bps[:-_SLOW_BLOCKS]
            self._sound_blocks = 0
        elif exposed:
            self._slow_bps.clear()
            self._sound_blocks += 1
            self._recoveries *= self._sound_blocks < _BLOCKS_TO_CLEAR
        elif self.suspected and not self._reference.recovering:
            self._recoveries = self._recoveries + 1 if max(self._slow_bps) < least_bps else 0
            self._slow_bps.clear()
            if self._recoveries >= _RECOVERIES:
                self.held_until_s = self._step.now_s + SLOWS_HOLD_S
