"""Operators' requests to a station that is not running. They take effect when it starts."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from cbs import __version__
from cbs.daemon.operator import NotRunningError, Request, ask, check_su
from cbs.daemon.state_dir import StateDir
from cbs.errors import BusyError, InputError
from cbs.journal.reader import Journal
from cbs.journal.writer import JournalWriter
from cbs.station.records import Record

_STARTING_S = 120.0
"""A station that holds the lock and does not listen yet may be compiling."""


def carry_out(folder: Path, request: Request) -> dict[str, Any] | None:
    """Have the station carry out a request and return its reply, or else do it here and return None."""
    deadline_s = time.monotonic() + _STARTING_S
    while True:
        try:
            return ask(folder, request)
        except NotRunningError:
            pass
        except TimeoutError as error:
            if request.action != "mute":
                raise
            # A frozen station renews no lease. If it is restarted, it must come up muted.
            with StateDir(folder) as state:
                state.save_mutes(state.mutes().adding(request.su))
            raise TimeoutError(f"{error}; the mute is saved, and the leases run out") from None
        with StateDir(folder) as state:
            try:
                state.lock()
            except BusyError:
                if time.monotonic() > deadline_s:
                    raise
            else:
                _do(state, request)
                return None
        time.sleep(0.05)


def _do(state: StateDir, request: Request) -> None:
    # With a mistyped folder or name, a mute would seem to work while the SUs transmit.
    if not state.journal_path.exists():
        raise InputError(
            f"no station runs in {state.path}, and none ever has, so nothing was changed; expected "
            "the state_dir that the station was started with"
        )
    action = {**request.model_dump(), "user_id": os.getuid()}
    try:
        if request.su and (names := _last_names(state)):
            check_su(request, names, state.mutes())
        if request.action == "forget":
            _write_run(state, action, _forgetting(state, request.su))
            return
        state.save_mutes(request.applied_to(state.mutes()))
    except (InputError, OSError) as error:
        _record(state, action | {"error": str(error)})
        raise
    _record(state, action)


def _record(state: StateDir, action: dict[str, Any]) -> None:
    # A mute stands, and a refusal keeps its own message, even if the journal is past writing to.
    with suppress(InputError):
        _write_run(state, action, [])


def _last_names(state: StateDir) -> list[str]:
    """Return the SUs of the last run, if the journal tells."""
    with suppress(InputError), Journal(state.journal_path) as journal, journal.reading():
        if checkpoint := journal.last_checkpoint():
            return list(checkpoint.record.data["memory"]["names"])
    return []


def _forgetting(state: StateDir, name: str | None) -> list[Record]:
    from cbs.journal.resume import recall

    old = recall(state.journal_path, time.time())
    if old is None:
        raise InputError(f"{state.path}: holds nothing learned; expected a station's state_dir")
    old.state.forget([known for known in old.state.names if name in (None, known)])
    checkpoint = dict(old.checkpoint) | {"routine": False, "memory": old.state.checkpoint()}
    return [Record("checkpoint", time.monotonic(), checkpoint)]


def _write_run(state: StateDir, action: dict[str, Any], records: list[Record]) -> None:
    with Journal(state.journal_path) as journal:
        journal.check()
    now_s = time.monotonic()
    writer = JournalWriter(state.journal_path, max_mb=None)
    writer.append(
        [
            Record("start", now_s, {"version": __version__, "offline": True}),
            Record("operator", now_s, action),
            *records,
            Record("stop", now_s, {"at_risk": 0}),
        ],
        now_s,
    )
    written = writer.flush(timeout_s=5)
    writer.close()
    if not written:
        raise BusyError(f"{state.journal_path}: cannot be written: {writer.error}; free some space")
