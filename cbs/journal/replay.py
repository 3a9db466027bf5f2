"""Feeding a journal's events to the Learner again, and comparing its decisions."""

from dataclasses import dataclass, field

import numpy as np

from cbs.arrays import Vector
from cbs.errors import InputError
from cbs.journal.blocks import Row
from cbs.journal.reader import Journal
from cbs.policy.method import METHODS
from cbs.registry import is_class_path, look_up
from cbs.station.records import heard_events
from cbs.station.state import PersistentState, method_of

_TOLERANCE = 1e-6
"""On the machine that ran it, a replay is exact. Another processor may round differently."""


@dataclass
class Replayed:
    """The outcome for one run."""

    run: int
    events: int = 0
    decisions: int = 0
    differing: int = 0
    first_difference: str = ""
    limits_dbm: dict[str, float] = field(default_factory=dict)


def replay(journal: Journal, run: int | None = None, trusted: str = "") -> list[Replayed]:
    """Replay one run or all, each from the first checkpoint that the journal still holds.

    A method that is named as "module:Class" is imported only if it is `trusted`.
    """
    outcomes: dict[int, Replayed] = {}
    states: dict[int, PersistentState] = {}
    last_id = 0
    with journal.reading():
        for row in journal.rows(run=run, after_id=journal.store.last_dropped_id("details")):
            kind, data = row.record.kind, row.record.data
            broken, last_id = row.id != last_id + 1 or kind == "lost", row.id
            if broken or kind == "start":
                _conclude(states, outcomes)
            state = states.get(row.run)
            method = _method(journal, row, trusted) if kind == "checkpoint" else ""
            try:
                # A routine checkpoint is skipped: the replay must reach it by itself.
                if kind == "checkpoint" and not (state and data["routine"]):
                    states[row.run] = PersistentState.from_checkpoint(data["memory"], method)
                    outcomes.setdefault(row.run, Replayed(row.run))
                elif state:
                    _compare(state.redo(row.record), row, outcomes[row.run])
            except ValueError as error:
                raise journal.damaged(f"record {row.id}: {error}") from None
    _conclude(states, outcomes)
    return list(outcomes.values())


def _method(journal: Journal, checkpoint: Row, trusted: str) -> str:
    name = method_of(checkpoint.record.data["memory"])
    place = f"{journal.path}: the method of run {checkpoint.run}"
    if is_class_path(name) and name != trusted:
        raise InputError(
            f"{place} is {name!r}, which would be imported; if you trust it, pass it as --method"
        )
    look_up(METHODS, name, place, "methods")
    return name


def _conclude(states: dict[int, PersistentState], outcomes: dict[int, Replayed]) -> None:
    for run, state in states.items():
        limits_dbm = state.learner.limits_dbm.min(axis=0).round(2).tolist()
        outcomes[run].limits_dbm = dict(zip(state.names, limits_dbm, strict=True))
    states.clear()


def _compare(power_mw: Vector | None, row: Row, outcome: Replayed) -> None:
    if row.record.kind == "feedback":
        outcome.events += heard_events(row.record.data) or 1
    if power_mw is None:
        return
    outcome.decisions += 1
    recorded_mw = row.record.data["power_mw"]
    if not np.allclose(power_mw, recorded_mw, rtol=_TOLERANCE, atol=0):
        outcome.differing += 1
        outcome.first_difference = outcome.first_difference or (
            f"record {row.id}: the journal has {recorded_mw} mW, the replay {power_mw.tolist()} mW"
        )
