"""Run benchmarks: every `bench_NAME.py` here yields Figures from its `run()`."""

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path

import pytest


def main():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    known = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    missed = 0
    for name in names:
        print(name, flush=True)
        try:
            for figure in import_module(f"tests.benchmarks.bench_{name}").run():
                print(figure, flush=True)
                missed += not figure.met
        except pytest.skip.Exception as skip:
            print(f"  the rest is skipped: {skip.msg}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
