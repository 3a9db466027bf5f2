from importlib.util import find_spec

import numpy as np
import pytest
from scipy.stats import beta, kstest

from cbs.learn.polytope import PolytopeSamples
from tests.learn.polytopes import HIGH, LOW, hopsy_chain, mismatch, probed
from tests.support import require


def sampled(users, events, count, low=LOW):
    belief = PolytopeSamples(users, low, HIGH, count, np.random.default_rng(0))
    for event in events:
        belief.observe(*event)
    return belief


@pytest.mark.parametrize("power_mw", [[1, 1, 1, 1], [1, 1e5, 10, 2]], ids=["round", "thin"])
def test_samples_of_a_simplex_have_the_dirichlet_marginals(power_mw):
    power_mw = np.array(power_mw, dtype=float)
    shares = sampled(4, [(power_mw, False)], 40_000, low=1e-12).samples[::10] * power_mw
    for share in shares.T:
        assert kstest(share, beta(1, 4).cdf).statistic < 0.035
    assert kstest(shares.sum(axis=1), beta(4, 1).cdf).statistic < 0.035


def test_the_probe_sits_at_the_asked_quantile():
    # Two gains uniform on (0, 1) sum to less than s with probability s²/2.
    belief = sampled(2, [], 50_000, low=1e-12)
    assert belief.load_quantile(np.ones(2), 0.32) == pytest.approx(0.8, abs=0.01)


def test_every_sample_stays_inside_a_very_thin_polytope():
    belief = sampled(5, probed(5, 190)[2], None)
    assert belief.samples.std(axis=0).max() < 1e-5
    assert len(belief.cuts) == 10 + 190
    assert np.all(belief.samples @ belief.cuts.normals.T <= belief.cuts.bounds)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("users", "probes"), [(5, 60), (10, 100)])
def test_samples_agree_with_hopsy(users, probes):
    require(find_spec("hopsy"), "hopsy (the 'peers' extra)")
    import hopsy

    _, gains, events = probed(users, probes)
    belief = sampled(users, events, None)
    belief._count = 50_000
    belief._redraw()
    theirs = hopsy_chain(hopsy, belief.cuts, gains, hopsy.UniformCoordinateHitAndRunProposal)(
        50_000
    )
    distance, least, most = mismatch(belief.centre, np.cov(belief.samples.T), theirs)
    assert distance < 0.1
    assert 0.95 < least <= most < 1.05
