"""The throughput of `track` and the honesty of its intervals, away from the usual conditions."""

import csv

import numpy as np

from tests.benchmarks.figure import Figure
from tests.policy.field import Field, play
from tests.support import shared

RUNS = 12
CASES = {
    "usual": Field(),
    "1 SU": Field(users=1, limits_dbm=(-10, 18)),
    "2 SUs": Field(users=2, limits_dbm=(-10, 25)),
    "16 SUs": Field(users=16, asks=3000),
    "protection 0.5": Field(learner={"protection": 0.5}),
    "limits outside the range": Field(learner={"limit_range_dbm": (0, 15)}),
    "sharp curve, no own loss": Field(width_db=0.1, own_loss=0.0, flips=0.0),
    "curve 2 dB wide": Field(width_db=2.0),
    "own loss 7%": Field(own_loss=0.07, asks=2000),
    "drift 0.25 dB a probe": Field(drift_db=0.25),
    "a limit rises 15 dB": Field(jump_db=-15.0, asks=1800),
    "weak links, 10 dB": Field(learner={"link_snr_db": 10.0}),
    "steps of 6 dB": Field(learner={"power_step_db": 6.0}),
    "minimum power 0 dBm": Field(learner={"min_power_dbm": 0.0}),
    "reserve 3, late ACKs": Field(
        limits_dbm=(-15, 25), width_db=0.7, own_loss=0.0, unlearned=0.35, learner={"reserve": 3}
    ),
    "40 events a probe": Field(
        asks=400, events=40, own_loss=0.01, unlearned=0.35, learner={"window": 5000, "reserve": 300}
    ),
}


def powder_limits_dbm():
    """Return levels measured at one fixed receiver, as limits whose median is 10 dBm."""
    with shared("measurements/powder_462mhz_rss.csv").open() as file:
        cells = [row["cbrssdr1-honors-comp"] for row in csv.DictReader(file)]
    levels_db = np.array([float(cell) for cell in cells if cell])
    return tuple(10 + np.median(levels_db) - levels_db)


def measure(name, case):
    """Yield the figures of one case, and return how often its intervals held."""
    runs = [play(case, seed) for seed in range(RUNS)]
    coverage = np.mean([held for run in runs for held in run.covered])
    yield Figure(f"{name}: oracle share", np.mean([run.share for run in runs]))
    yield Figure(f"{name}: 90% intervals hold", coverage)
    return coverage


def run():
    coverages = []
    for name, case in CASES.items():
        coverages.append((yield from measure(name, case)))
    # One case has only about 40 independent limits, so the target is on their mean.
    yield Figure("all cases: 90% intervals hold", np.mean(coverages), at_least=0.8, at_most=0.97)
    # This case needs the optional measurements, and all that follows a skip is left out.
    yield from measure("measured gains", Field(pool_dbm=powder_limits_dbm()))
