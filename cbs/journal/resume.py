"""Picking up where the last run ended, however it ended."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbs.config.bounds import SafetyBounds
from cbs.config.station import LearnerSettings, SuSettings
from cbs.journal.reader import Journal, Row
from cbs.journal.writer import MAX_LAG_S
from cbs.learner import Learner
from cbs.policy.method import METHODS
from cbs.station.state import PersistentState, fresh_state, method_of

_SPREAD_DB_AFTER_A_MINUTE = 1.0
"""Limits are taken to wander as a random walk while the station is down."""
_MOST_SPREAD_DB = 10.0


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
    minutes = math.inf if downtime_s < -1 else max(0.0, downtime_s) / 60
    state.learner.widen(min(_MOST_SPREAD_DB, _SPREAD_DB_AFTER_A_MINUTE * math.sqrt(minutes)))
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
    budget = state.learner.budget
    at_risk = last.record.data["at_risk"] if last and last.record.kind == "stop" else None
    if at_risk is None:
        # Records that had not reached the disk, and the lease that outlived the station.
        blind_s = MAX_LAG_S + checkpoint["lease_s"]
        at_risk = math.ceil(checkpoint["max_feedback_rate_hz"] * blind_s) + budget.reserve
    if last is None or budget.spent + at_risk > budget.allowed:
        state.to_listen = budget.window
        return
    for _ in range(at_risk):
        budget.record(charged=True)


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
    if bounds.window <= old.learner.budget.window and old.basis["protected"] == protected:
        fresh.to_listen = min(old.to_listen, bounds.window)
    changed = [
        key
        for part, facts in fresh.basis.items()
        for key, value in facts.items()
        if old.basis[part].get(key) != value
    ]
    if changed:
        fresh.learner.budget.restore(old.learner.budget.state())
        return fresh, f"the belief is dropped, since {' and '.join(changed)} changed"
    old.to_listen = fresh.to_listen
    old.learner = Learner.from_state(
        old.learner.state(),
        protection=bounds.protection,
        window=bounds.window,
        reserve=bounds.reserve,
        objective=settings.objective,
        method=settings.method,
        find_ranges=True,
    )
    gone = [name for name in old.names if name not in fresh.names]
    for su in sus:
        # At the limit on SUs, one must go first; with a single SU, one must come first.
        if su.name not in old.names:
            if gone and len(old.names) > 1:
                old.remove(gone.pop())
            old.add(su)
    for name in gone:
        old.remove(name)
    return old, "the belief and the budget are resumed"
