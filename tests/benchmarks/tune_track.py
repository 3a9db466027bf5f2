"""Score `track` with some of its constants changed, on the cases that it is tuned on.

    python -m tests.benchmarks.tune_track PAYBACK_EVENTS=170 CAUTION=1.2 --runs 40

Run it again with no change and the same seeds, and compare. A difference under 0.005 needs about
100 runs. Then confirm on `track_field` and `track_receivers`, whose other cases are held out.
"""

import argparse
import os
import sys
import tempfile
from importlib import import_module

import numpy as np

from tests.policy.cell import Cell, play

CASES = {
    "1 receiver": Cell(5, (1,), 1000),
    "2 receivers": Cell(5, (1, 1), 3000),
    "4 receivers": Cell(10, (1,) * 4, 10_000),
    "8 receivers": Cell(10, (1,) * 8, 20_000),
    "uneven traffic": Cell(6, (0.8, 0.15, 0.05), 16_000),
    "3 SUs": Cell(3, (1,) * 3, 4500),
    "4 receivers, the start": Cell(10, (1,) * 4, 1600),
    "8 receivers, the start": Cell(10, (1,) * 8, 3200),
    "one receiver has 2%": Cell(6, (0.98, 0.02), 10_000),
    "4 receivers, drift": Cell(10, (1,) * 4, 10_000, drift_db=0.04),
    "4 receivers, strong links": Cell(10, (1,) * 4, 10_000, learner={"link_snr_db": 55.0}),
}


def change(name, value):
    """Set a constant wherever it has been imported, and return whether it exists."""
    import_module("cbs.policy.track")
    modules = [m for key, m in sys.modules.items() if key.startswith(("cbs.learn.", "cbs.policy."))]
    holders = [module for module in modules if type(vars(module).get(name)) in (int, float)]
    for module in holders:
        setattr(module, name, type(getattr(module, name))(value))
    return bool(holders)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("changes", nargs="*", metavar="CONSTANT=VALUE")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    args = parser.parse_args()
    # Constants are built into the kernels, which must not end up in the usual cache.
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        for name, _, value in (each.partition("=") for each in args.changes):
            if not change(name, value):
                parser.error(
                    f"{name} is not a number that track defines; see cbs/learn and cbs/policy"
                )
        for name, case in CASES.items():
            runs = [play(case, args.first_seed + run) for run in range(args.runs)]
            shares, whole = [run.share for run in runs], np.mean([run.shares for run in runs])
            print(
                f"{name:<28} {np.mean(shares):.3f}, worst {min(shares):.2f}, whole run {whole:.3f}"
            )


if __name__ == "__main__":
    main()
