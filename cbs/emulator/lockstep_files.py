"""The files and the journal of a run in lockstep, as a run in real time leaves them."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import tomli_w

from cbs.daemon.start import start_record
from cbs.daemon.state_dir import StateDir
from cbs.emulator.lockstep import Lockstep
from cbs.journal.writer import JournalWriter
from cbs.station.records import Record, snapshot_of

_FLUSH_S = 10.0


@contextmanager
def kept(loop: Lockstep, folder: Path) -> Iterator[Callable[[list[Record]], None]]:
    """Write the files, and yield a function that journals records along with a snapshot.

    The journal's times run from now at the emulator's pace, not at the wall clock's.
    """
    scenario = loop.channel.scenario.model_dump(mode="json", exclude_none=True)
    for name, tables in (("station", loop.tables), ("emulator", scenario)):
        (folder / f"{name}.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    settings, origin_s = loop.config.settings, time.monotonic()
    with StateDir(folder / settings.state_dir.name, create=True) as state:
        state.lock()
        with closing(JournalWriter(state.journal_path, settings.journal.max_mb)) as journal:

            def append(records: list[Record]) -> None:
                shifted = [each._replace(time_s=origin_s + each.time_s) for each in records]
                journal.append(shifted, time.monotonic())

            def keep(records: list[Record]) -> None:
                append([*records, Record("snapshot", loop.now_s, snapshot_of(loop.status()))])

            append([start_record(loop.config, loop.now_s)])
            try:
                yield keep
            finally:
                # The emulated SUs stop with the loop, so no packet is at risk.
                append([Record("stop", loop.now_s, {"at_risk": 0})])
                if not journal.flush(_FLUSH_S):
                    raise OSError(f"{state.journal_path}: cannot be written: {journal.error}")
