"""Polytopes for the tests and benchmarks of the beliefs."""

import numpy as np

from cbs.learn.ep import EpGaussian

LOW, HIGH = 1e-3, 1.0


def probe(belief, gains, probes, rng, ack_share=0.7):
    """Probe by the paper's rule with exact feedback, and return the events."""
    events = []
    for _ in range(probes):
        direction = np.abs(rng.standard_normal(len(gains)))
        power_mw = direction / belief.load_quantile(direction, ack_share)
        events.append((power_mw, bool(gains @ power_mw > 1)))
        belief.observe(*events[-1])
    return events


def probed(users, probes, seed=0):
    """Return an EP belief after some probes, the true gains, and the events."""
    rng = np.random.default_rng(seed)
    gains = rng.uniform(LOW, HIGH, users)
    belief = EpGaussian(users, LOW, HIGH)
    return belief, gains, probe(belief, gains, probes, rng)


def mismatch(mean, cov, points):
    """Compare moments with those of points: Mahalanobis distance, and extreme ratios of spread."""
    whiten = np.linalg.inv(np.linalg.cholesky(np.cov(points.T)))
    ratios = np.sqrt(np.linalg.eigvalsh(whiten @ cov @ whiten.T))
    return np.linalg.norm(whiten @ (mean - points.mean(axis=0))), ratios.min(), ratios.max()


def hopsy_chain(hopsy, cuts, inside, proposal):
    """Return a hopsy chain on the polytope, rounded by hopsy itself."""
    # Its rounding has absolute tolerances, so it is handed a polytope of about unit size.
    size = np.min(cuts.slack(inside) / np.linalg.norm(cuts.normals, axis=1))
    lengths = np.linalg.norm(cuts.normals, axis=1)
    problem = hopsy.Problem(cuts.normals / lengths[:, None], cuts.slack(inside) / lengths / size)
    problem = hopsy.round(problem)
    start = hopsy.compute_chebyshev_center(problem)
    chain = hopsy.MarkovChain(problem, proposal=proposal, starting_point=start)
    rng = hopsy.RandomNumberGenerator(1)

    def draw(count):
        points = hopsy.sample(chain, rng, n_samples=count, thinning=len(inside))[1][0]
        return inside + size * points

    return draw
