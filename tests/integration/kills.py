"""Kill the station again and again: `python -m tests.integration.kills 1000`, or `make soak`.

One SU's limit lies far under the station's range, and the station is made to forget it, so the
budget is spent again and again. The journal is as small as it can be, and is turned back into one
of schema 1 now and then. Kills are aimed at its upgrade, at packing, at retention, at a station that
transmits, or at nothing. After each, the journal must hold all that it held before, less what
retention may drop, and a restart must never have more room than the PU's receiver has left.
"""

import gc
import mmap
import os
import random
import select
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from cbs.cli.main import main as cbs
from cbs.cli.main import parse
from cbs.config.loading import load_station
from cbs.daemon.main import run_station  # noqa: F401  (so that no station has to import it)
from cbs.emulator.scenario import EmulatedSu, Scenario
from cbs.journal import retention, upkeep
from cbs.journal.reader import FILE_NAME
from cbs.journal.resume import adapt, recall
from cbs.journal.summary.totals import Summary
from tests.integration.bed import Bed
from tests.integration.ledger import Ledger

WINDOW, BUDGET, RATE_HZ, LEASE_S = 16, 8, 25, 0.2
KILLS_PER_UPGRADE = 50
PHASES = ("", "migration", "packing", "retention")
AIMS = {"retention": 3, "packing": 1, "transmitting": 2, "": 4}
_PATIENCE_S = 6


class Station:
    """`cbs run`, forked from this process so that it starts at once. It shows what it is doing."""

    def __init__(self, bed):
        self._phase = mmap.mmap(-1, 1)
        self._news, self._told = os.pipe()
        sys.stdout.flush()
        self._pid = os.fork()
        if self._pid == 0:
            try:
                self._run(bed)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(1)
        os.close(self._told)

    def _run(self, bed):
        log = os.open(bed.folder / "station.log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        os.dup2(log, 1)
        os.dup2(log, 2)
        step, pack_some, drop_one = upkeep.Upkeep.step, upkeep.pack_some, retention._drop_one

        def watched_step(self_):
            more = step(self_)
            self._phase[0] = 0
            return more

        def watched_packing(store, *rest):
            self._enter("migration" if "records" in store.tables else "packing")
            return pack_some(store, *rest)

        def watched_drop(*arguments):
            if dropped := drop_one(*arguments):
                self._enter("retention")
            return dropped

        upkeep.Upkeep.step, upkeep.pack_some = watched_step, watched_packing
        retention._drop_one = watched_drop
        cbs(["run", "--config", str(bed.path("station"))])

    def _enter(self, phase):
        self._phase[0] = PHASES.index(phase)
        os.write(self._told, self._phase[:1])

    def wait_for(self, phase, times=1):
        """Wait until it has entered a phase so many times, or has no more to do."""
        patience_s = _PATIENCE_S / 2
        while times and select.select([self._news], [], [], patience_s)[0]:
            times -= os.read(self._news, 1) in (b"", bytes([PHASES.index(phase)]))
            patience_s = 0.5

    def kill(self):
        """Kill it, and return the phase whose transaction it died in."""
        os.kill(self._pid, signal.SIGKILL)
        _, status = os.waitpid(self._pid, 0)
        os.close(self._news)
        return PHASES[self._phase[0]] if os.WIFSIGNALED(status) else None


def warm_up(bed):
    """Do the slow work that every station would: importing, compiling and building schemas."""
    parse(["run"])
    Summary(number=1, first_id=1, last_id=1, first_s=0, last_s=0).pack()
    config = load_station(bed.path("station"), False)
    config.source()
    state, _ = adapt(None, config.settings.su, config.settings.learner, config.bounds, {})
    state.learner.tell(state.learner.ask(), ack=True)
    # Or each station's first collection would copy all the memory that it shares with this process.
    gc.freeze()


def live_until(aim, station, bed, rng):
    if aim == "transmitting":
        deadline_s = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline_s and not ((status := bed.status()) and status.probes):
            time.sleep(0.05)
        time.sleep(rng.uniform(0, 0.5))
    elif aim:
        station.wait_for(aim, times=rng.randint(1, 6) if aim == "migration" else 1)
        time.sleep(rng.uniform(0, 0.0005 if aim == "retention" else 0.01))
    else:
        time.sleep(rng.uniform(0, 0.5))


def room_after_restart(path):
    old = recall(path, time.time())
    if old is None or old.state.receivers[0].to_listen:
        return 0
    return BUDGET - old.state.learner.budget.spent


def main(kills):
    rng, moments, started_s = random.Random(0), Counter(), time.monotonic()
    scenario = Scenario(su=(EmulatedSu(name="su1", limit_dbm=-60),), protection=0.5, window=WINDOW)
    changes = {
        "control": {"lease_s": LEASE_S},
        "timing": {"max_lag_s": 0.02},
        "journal": {"max_mb": 1},
    }
    with tempfile.TemporaryDirectory() as name, Bed(Path(name), scenario, **changes) as bed:
        bed.start("emulator", "su1")
        warm_up(bed)
        bed.truth_after(0.0)
        ledger = Ledger(bed.folder / "state" / FILE_NAME, rng)
        for kill in range(kills):
            if kill % KILLS_PER_UPGRADE == 0:
                ledger.check_summaries()
                ledger.turn_into_schema_1()
                print(f"{kill} kills so far: {dict(moments)}", flush=True)
            (aim,) = ["migration"] if ledger.upgrading else rng.choices([*AIMS], [*AIMS.values()])
            if aim in ("retention", "packing"):
                ledger.add_filler()
            # A belief from before another range is dropped, so the next run starts loud again.
            bed.tables["station"]["learner"]["limit_range_dbm"] = [-30, 40 + kill % 2]
            bed.write()
            station = Station(bed)
            try:
                live_until(aim, station, bed, rng)
            finally:
                phase = station.kill()
            assert phase is not None, f"the station ended by itself:\n{bed.log('station')}"
            state = ledger.check_records()
            moments[phase or state] += 1
            assert room_after_restart(ledger.path) == 0, f"kill {kill} refilled the budget"
        ledger.check_summaries()
        truth = bed.truth_after(time.monotonic())
    heard, worst = ledger.worst_window(WINDOW), truth["worst_window_nacks"]
    print(f"{kills} kills in {(time.monotonic() - started_s) / 60:.1f} minutes.")
    print(
        *(f"  {count} during {phase}" for phase in PHASES[1:] for count in [moments.pop(phase, 0)]),
        sep="\n",
    )
    print(f"  The others, by the last state that reached the disk: {dict(moments)}")
    print(f"Worst window: {heard} in the journal and {worst} at the PU, of {BUDGET}.")
    print(
        f"The PU lost {truth['nacks']} packets in all; {ledger.replayed} decisions were replayed."
    )
    assert heard <= BUDGET
    assert worst <= BUDGET + RATE_HZ * LEASE_S, "more than the one lease that a dead station leaves"


if __name__ == "__main__":
    main(int(sys.argv[1]))
