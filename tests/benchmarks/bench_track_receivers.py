"""The throughput of `track` with several receivers, and with SUs that are often idle."""

import numpy as np

from tests.benchmarks import tune_track
from tests.benchmarks.figure import Figure
from tests.policy.cell import Cell, play

RUNS = 6
TARGETS = {
    "2 receivers": 0.91,
    "4 receivers": 0.86,
    "8 receivers": 0.70,
    "uneven traffic": 0.89,
    "3 SUs": 0.82,
}
HELD_OUT = {
    "16 receivers, 5 SUs": Cell(5, (1,) * 16, 16_000),
    "3 receivers, 24 SUs": Cell(24, (1,) * 3, 9000),
    "3 receivers, 1 SU": Cell(1, (1,) * 3, 3000),
    "curve 2 dB wide, own loss 4%": Cell(5, (1,) * 3, 4500, width_db=2.0, own_loss=0.04),
    "steps of 3 dB": Cell(5, (1,) * 3, 4500, learner={"power_step_db": 3.0}),
    "a receiver leaves for good": Cell(5, (1,) * 3, 6000, away=(0.2, 1.0)),
    "a receiver leaves and returns": Cell(5, (1,) * 3, 6000, away=(0.2, 0.6)),
    "3 receivers, SUs idle half the time": Cell(5, (1,) * 3, 4500, busy_share=0.5),
    "1 receiver, SUs idle half the time": Cell(5, (1,), 2000, busy_share=0.5),
    "1 receiver, a fifth of 24 SUs busy": Cell(24, (1,), 4000, busy_share=0.2),
}


def run():
    worst_window = 0
    for name, case in ({name: tune_track.CASES[name] for name in TARGETS} | HELD_OUT).items():
        runs = [play(case, seed) for seed in range(RUNS)]
        shares = [run.share for run in runs]
        yield Figure(f"{name}: oracle share", np.mean(shares), at_least=TARGETS.get(name))
        yield Figure(f"{name}: worst run", min(shares), at_least=0.7 if name in TARGETS else None)
        worst_window = max(worst_window, *(run.worst_window for run in runs))
    yield Figure("all cases: most NACKs in any receiver's window", worst_window, at_most=10)
