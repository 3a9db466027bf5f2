"""The paper's methods beside other implementations of their parts (the `peers` extra)."""

import time
import warnings
from functools import partial
from importlib.util import find_spec
from itertools import count, islice

import numpy as np

from cbs import Learner
from cbs.learn.polytope import PolytopeSamples, hit_and_run, rounding_axes
from tests.benchmarks.figure import Figure
from tests.learn.polytopes import HIGH, LOW, hopsy_chain, probed
from tests.support import require

DRAWS = 30_000


def timed(work):
    start_s = time.process_time()
    result = work()
    return time.process_time() - start_s, result


def steps(method, users, probes, seed=0):
    """Play exact feedback through a Learner. Return it, each probe's CPU time, and the events."""
    gains = np.random.default_rng(seed).uniform(LOW, HIGH, users)
    learner = Learner([90.0] * users, (0, 30), 0.7, method, horizon=probes, seed=seed)

    def step():
        power_mw = learner.ask()
        learner.tell(power_mw, ack := bool(gains @ power_mw <= 1))
        return power_mw, ack

    # Silent steps cost next to nothing, and would flatter the mean.
    played = (timed(step) for _ in count())
    probing = (each for each in played if each[1][0].any())
    times_s, events = zip(*islice(probing, probes), strict=True)
    return learner, np.array(times_s), events


def beside_gpy():
    require(find_spec("GPy"), "GPy (the 'peers' extra)")
    import GPy

    ours_s, theirs_s = [], []
    for seed in range(7):
        _, times_s, events = steps("ep", 5, 100, seed)
        ours_s.append(times_s[-20:].mean())
        powers_mw = np.array([power_mw for power_mw, _ in events])
        acks = np.array([[float(ack)] for _, ack in events])
        # A linear kernel with a bias is the same model: the sign of 1 - h·p, by EP.
        kernel = GPy.kern.Linear(5) + GPy.kern.Bias(5)
        theirs_s.append(timed(partial(GPy.models.GPClassification, powers_mw, acks, kernel))[0])
    yield Figure("GPy's EP, refitted on 100 probes of 5 users", 1e3 * np.median(theirs_s), "ms")
    ratio = np.median(theirs_s) / np.median(ours_s)
    yield Figure("that, over our step at the end of the same probes", ratio, "x", at_least=200)


def beside_hopsy(users, probes):
    require(find_spec("hopsy"), "hopsy (the 'peers' extra)")
    import hopsy

    _, gains, events = probed(users, probes)
    rng = np.random.default_rng(0)
    belief = PolytopeSamples(users, LOW, HIGH, None, rng)
    for event in events:
        belief.observe(*event)
    cuts, axes = belief.cuts, rounding_axes(belief.samples)

    def rate(draw):
        """Effective samples a second in the worst coordinate. Rounding is left out for both."""
        spent_s, points = timed(lambda: draw(DRAWS))
        return hopsy.ess(((points - gains) / points.std(axis=0))[None]).min() / spent_s

    ours = rate(partial(hit_and_run, cuts.normals, cuts.bounds, gains, axes, rng=rng))
    walks = (hopsy.UniformCoordinateHitAndRunProposal, hopsy.UniformHitAndRunProposal)
    theirs = max(rate(hopsy_chain(hopsy, cuts, gains, walk)) for walk in walks)
    yield Figure(f"effective samples, {users} users and {probes} probes", ours, "/s")
    yield Figure(
        "that, over the better of hopsy's two hit-and-runs", ours / theirs, "x", at_least=1
    )


def run():
    step_ms = 1e3 * np.mean([steps("ep", 10, 200, seed)[1] for seed in range(10)])
    yield Figure("ep: mean step at 10 users, over 200 probes", step_ms, "ms", at_most=0.3)
    with warnings.catch_warnings(action="ignore"):
        yield from beside_hopsy(5, 100)
        yield from beside_hopsy(10, 200)
        yield from beside_gpy()
