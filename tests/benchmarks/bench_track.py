"""The cost of a step of `track`, and that it stays flat."""

import gc
import json
import sys
import time

import numpy as np
from scipy.special import ndtr

from cbs import Learner
from tests.benchmarks.figure import Figure


class Loop:
    """A learner and its primary user. Only the learner's calls are timed."""

    def __init__(self, users, receivers=1, **arguments):
        self.rng = np.random.default_rng(users)
        self.gains = 10 ** (-self.rng.uniform(-20, 30, (receivers, users)) / 10)
        self.learner = Learner([20.0] * users, receivers=receivers, **arguments)

    def step_s(self, steps):
        """Return the mean CPU time of the steps that transmit, or NaN if none does."""
        times_s = []
        heard = self.rng.integers(len(self.gains), size=steps).tolist()
        for k, draw in zip(heard, self.rng.random(steps), strict=True):
            start_s = time.thread_time()
            power_mw = self.learner.ask()
            asked_s = time.thread_time()
            load = self.gains[k] @ power_mw
            ack = draw > 0.02 + 0.98 * ndtr(10 * np.log10(load + 1e-30))
            told_s = time.thread_time()
            self.learner.tell(power_mw, ack, receiver=k)
            if load > 0:
                times_s.append(time.thread_time() - told_s + asked_s - start_s)
        return np.mean(times_s or np.nan)


def run():
    for users, most_ms in ((5, 0.3), (32, 0.3), (128, 5.0), (256, None)):
        yield Figure(f"step, {users} SUs", 1e3 * Loop(users).step_s(1500), "ms", at_most=most_ms)
    fair = Loop(32, objective="proportional-fair", power_step_db=1.0)
    yield Figure("step, 32 SUs, proportional-fair, 1 dB steps", 1e3 * fair.step_s(1500), "ms")

    loops = {receivers: Loop(10, receivers) for receivers in (4, 16, 64)}
    for receivers, loop in loops.items():
        loop.step_s(200 * receivers)
    # In turns, so that all meet the same machine.
    turns = np.nanmean([[loop.step_s(400) for loop in loops.values()] for _ in range(5)], axis=0)
    for receivers, step_s in zip(loops, turns, strict=True):
        most_ms = 0.35 if receivers == 4 else None
        yield Figure(f"step, 10 SUs, {receivers} receivers", 1e3 * step_s, "ms", at_most=most_ms)
    yield Figure("step with 64 receivers, over that with 4", turns[-1] / turns[0], "x", at_most=16)

    learner, start_s = Loop(32).learner, time.thread_time()
    for _ in range(200):
        power_mw = learner.ask()
        for _ in range(100):
            learner.tell(power_mw, True)
    yield Figure("event, at 100 a probe, 32 SUs", (time.thread_time() - start_s) / 0.02, "µs")

    old, young = Loop(5), Loop(5)
    old.step_s(10_000)
    young.step_s(10_000)
    gc.collect()
    blocks, saved = sys.getallocatedblocks(), len(json.dumps(old.learner.state()))
    old.step_s(990_000)
    gc.collect()
    growth = sys.getallocatedblocks() - blocks
    yield Figure("objects gained from step 10,000 to a million", growth, at_most=200)
    ratio = len(json.dumps(old.learner.state())) / saved
    yield Figure("size of the state, over that at step 10,000", ratio, "x", at_most=1.2)
    # In turns, so that both meet the same machine.
    old_s, young_s = np.sum([(old.step_s(500), young.step_s(500)) for _ in range(20)], axis=0)
    yield Figure("time of a step, over that at step 10,000", old_s / young_s, "x", at_most=1.15)
