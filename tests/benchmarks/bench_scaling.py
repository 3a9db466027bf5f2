"""Step time and memory of the methods with a horizon, against users and against probes."""

import pickle

from tests.benchmarks.bench_paper import steps
from tests.benchmarks.figure import Figure

METHODS = ("ep", "mcmc", "mve", "bisect")


def figures(method, users, probes):
    learner, times_s, _ = steps(method, users, probes)
    name = f"{method}: {users} users, after {probes} probes"
    yield Figure(f"{name}: step", 1e3 * times_s[-probes // 5 :].mean(), "ms")
    yield Figure(f"{name}: all that the learner holds", len(pickle.dumps(learner)) / 1e3, "kB")


def run():
    for method in METHODS:
        for users in (2, 8, 32, 128):
            yield from figures(method, users, 200)
    for method in METHODS:
        for probes in (50, 200, 800, 3200):
            yield from figures(method, 10, probes)
    yield from figures("ep", 128, 20 * 128)
