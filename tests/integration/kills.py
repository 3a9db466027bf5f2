"""Kill the station at random moments: `python -m tests.integration.kills 200`, or `make soak`.

One SU's limit lies far under the station's range, and the station is made to forget it, so the
budget is spent again and again. After each kill the journal must open, and a restart must never
have more room than the PU's receiver has left.
"""

import random
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from cbs.emulator.scenario import EmulatedSu, Scenario
from cbs.journal.reader import Journal
from cbs.journal.replay import replay
from cbs.journal.resume import recall
from tests.integration.bed import Bed

WINDOW, BUDGET, RATE_HZ, LEASE_S = 16, 8, 25, 0.2


def room_after_restart(folder):
    old = recall(folder / "state/journal.sqlite", time.time())
    if old is None or old.state.receivers[0].to_listen:
        return 0
    return BUDGET - old.state.learner.budget.spent


def worst_window_across_runs(journal):
    """Return the most charged NACKs in any window of the journal, whichever runs it spans."""
    events = [row.record.data for row in journal.rows(["feedback"])]
    charged = [event["exposed"] and event["outcome"] != "ack" for event in events]
    return max(sum(charged[start : start + WINDOW]) for start in range(len(charged)))


def main(kills):
    rng, moments = random.Random(0), Counter()
    scenario = Scenario(su=(EmulatedSu(name="su1", limit_dbm=-60),), protection=0.5, window=WINDOW)
    changes = {"control": {"lease_s": LEASE_S}, "timing": {"max_lag_s": 0.02}}
    with tempfile.TemporaryDirectory() as name, Bed(Path(name), scenario, **changes) as bed:
        bed.start("emulator", "su1")
        start_s = time.monotonic()
        bed.start("station")
        bed.wait_on_air()
        lifetime_s = time.monotonic() - start_s + 1
        for kill in range(kills):
            status = bed.status()
            bed.stop("station", how=signal.SIGKILL)
            moments[(status.reason or status.state) if status else "starting"] += 1
            assert room_after_restart(bed.folder) == 0, f"kill {kill} refilled the budget"
            # A belief from before another range is dropped, so the next run starts loud again.
            bed.tables["station"]["learner"]["limit_range_dbm"] = [-30, 40 + kill % 2]
            bed.write()
            bed.start("station")
            time.sleep(rng.uniform(0, lifetime_s))
        bed.stop("station")
        worst = bed.truths[-1]["worst_window_nacks"]
        with Journal(bed.folder / "state") as journal:
            journal.check()
            heard, differing = (
                worst_window_across_runs(journal),
                sum(r.differing for r in replay(journal)),
            )
    print(f"{kills} kills, in the states {dict(moments)}; the journal opened after each.")
    print(f"Worst window: {heard} in the journal and {worst} at the PU, of {BUDGET}.")
    print(f"The PU lost {bed.truths[-1]['nacks']} packets in all.")
    assert heard <= BUDGET
    assert worst <= BUDGET + RATE_HZ * LEASE_S, "more than the one lease that a dead station leaves"
    assert differing == 0


if __name__ == "__main__":
    main(int(sys.argv[1]))
