"""Picking up where the last run ended, however it ended."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbs.config.bounds import SafetyBounds
from cbs.config.station import LearnerSettings, SuSettings
from cbs.journal.blocks import Row
from cbs.journal.reader import Journal
from cbs.journal.writer import MAX_LAG_S
from cbs.learner import Learner
from cbs.policy.method import METHODS
from cbs.station.state import PersistentState, fresh_state, method_of, widening_db


@dataclass
class Recalled:
    """The last run's state, with what that run may have lost counted against its budget."""

    state: PersistentState
    checkpoint: Mapping[str, Any]
    downtime_s: float


def recall(path: Path, unix_time_s: float, method: str = "track") -> Recalled | None:
    """Return the state in a journal, or None if it has none. Raises InputError if it is unfit.

    No plug-in is loaded but `method`. Of a run with another, only the belief is lost.
    """
    if not path.exists():
        return None
    with Journal(path) as journal, journal.reading():
        journal.check()
        checkpoint = journal.last_checkpoint()
        if checkpoint is None:
            return None
        try:
            state = _opened(checkpoint.record.data["memory"], method)
            last, whole = _redo_after(checkpoint, journal, state)
        except ValueError as error:
            raise journal.damaged(error) from None
        _charge_lost(state, checkpoint.record.data, last if whole else None)
    downtime_s = unix_time_s - last.record.time_s
    # A clock that went back says nothing of the downtime, so assume a long one.
    state.learner.widen(widening_db(math.inf if downtime_s < -1 else max(0.0, downtime_s)))
    return Recalled(state, checkpoint.record.data, downtime_s)


def _opened(memory: dict[str, Any], method: str) -> PersistentState:
    if (saved := method_of(memory)) in (*METHODS, method):
        return PersistentState.from_checkpoint(memory, saved)
    # Another method stands in to hold the budget. Its belief rests on nothing, and is dropped.
    state = PersistentState.from_checkpoint(memory, "track")
    state.basis["formed"]["method"] = None
    return state


def _redo_after(checkpoint: Row, journal: Journal, state: PersistentState) -> tuple[Row, bool]:
    """Bring the state up to the run's last record. Return that, and whether none was missing."""
    last = checkpoint
    for row in journal.rows(after_id=checkpoint.id):
        if row.id != last.id + 1 or row.record.kind == "lost":
            return last, False
        if row.run != checkpoint.run:
            break
        state.redo(row.record)
        last = row
    return last, True


def _charge_lost(state: PersistentState, checkpoint: Mapping[str, Any], last: Row | None) -> None:
    at_risk = last.record.data["at_risk"] if last and last.record.kind == "stop" else None
    if at_risk is None:
        # Records that had not reached the disk, and the lease that outlived the station.
        blind_s = MAX_LAG_S + checkpoint["lease_s"]
        at_risk = (
            math.ceil(checkpoint["max_feedback_rate_hz"] * blind_s) + state.learner.budget.reserve
        )
    for receiver, budget in zip(state.receivers, state.learner.budgets, strict=True):
        if last is None or receiver.unfit or (at_risk and budget.spent + at_risk > budget.allowed):
            receiver.to_listen = budget.window
            continue
        budget.record(True, at_risk)


def adapt(
    old: PersistentState | None,
    sus: Sequence[SuSettings],
    settings: LearnerSettings,
    bounds: SafetyBounds,
    protected: dict[str, Any],
) -> tuple[PersistentState, str]:
    """Return the state to start from under this configuration, and a line on what was kept."""
    fresh = fresh_state(sus, settings, bounds, protected)
    if old is None:
        return fresh, "nothing is known yet"
    fresh.stuck = old.stuck & set(fresh.names)
    changed = [
        key
        for part, facts in fresh.basis.items()
        for key in facts | old.basis[part]
        if old.basis[part].get(key) != facts.get(key)
    ]
    same_link = old.basis["protected"] == fresh.basis["protected"]
    # For each receiver that is still protected, its new index and its old one.
    kept: dict[int, int] = {}
    for index, saved in enumerate(old.receivers if same_link else ()):
        if same := [new for new, pu in enumerate(bounds.pu) if saved.is_same_as(pu)]:
            kept[same[0]] = index
    for new, index in kept.items():
        saved, receiver = old.receivers[index], fresh.receivers[new]
        receiver.jams, receiver.gaps, receiver.unaided = saved.jams, saved.gaps, saved.unaided
        if bounds.window <= old.learner.budget.window:
            receiver.to_listen = min(saved.to_listen, bounds.window)
        fresh.learner.budgets[new].restore(old.learner.budgets[index].state())
    if changed or not kept:
        for receiver in fresh.receivers:
            receiver.jams = {}
        return (
            fresh,
            f"the belief is dropped, since {' and '.join(changed or ['the receiver'])} changed",
        )
    _adapt_receivers(old, fresh, kept, bounds, settings)
    _adapt_sus(old, sus)
    old.planned_share = fresh.planned_share
    return old, "the belief and the budget are resumed"


def _adapt_receivers(
    old: PersistentState,
    fresh: PersistentState,
    kept: dict[int, int],
    bounds: SafetyBounds,
    settings: LearnerSettings,
) -> None:
    """Give `old` the receivers of `fresh`: those that it has in their order, and then the new."""
    for index in reversed(range(len(old.receivers))):
        if index not in kept.values():
            old.learner.remove_receiver(index)
    order = sorted(kept, key=kept.__getitem__)
    old.learner = Learner.from_state(
        old.learner.state(),
        protection=[bounds.pu[new].protection for new in order],
        window=bounds.window,
        reserve=bounds.reserve,
        objective=settings.objective,
        method=settings.method,
        find_ranges=True,
    )
    for new, pu in enumerate(bounds.pu):
        if new not in kept:
            old.learner.add_receiver(pu.protection)
            order.append(new)
    old.receivers = [fresh.receivers[new] for new in order]


def _adapt_sus(old: PersistentState, sus: Sequence[SuSettings]) -> None:
    gone = [name for name in old.names if name not in {su.name for su in sus}]
    for su in sus:
        # At the limit on SUs, one must go first; with a single SU, one must come first.
        if su.name not in old.names:
            if gone and len(old.names) > 1:
                old.remove(gone.pop())
            old.add(su)
    for name in gone:
        old.remove(name)
