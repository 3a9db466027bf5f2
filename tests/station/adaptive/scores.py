"""What the PU and the SUs really got, against the same PU left alone and against known gains."""

from dataclasses import replace
from functools import cache
from math import inf

import numpy as np
from scipy.optimize import minimize

from tests.station.adaptive.access_point import AccessPoint
from tests.station.adaptive.loop import MAX_MW, NOISE_MW, STEP_S


@cache
def _unaided(link, seed, steps):
    pu, delivered = AccessPoint(link, seed), [0]
    for step in range(1, steps + 1):
        pu.run_until(step * STEP_S, 0.0, 0.0)
        delivered.append(pu.delivered)
    return np.array(delivered)


def pu_shares(loop, seed=0):
    """Return the PU's share since the first transmission, and in its worst two busy seconds."""
    ours = np.array(loop.delivered)
    alone = _unaided(loop.pu.link, seed, len(ours) - 1)
    first, span = np.flatnonzero(np.any(loop.powers_mw, axis=1))[0], round(2 / STEP_S)
    ours_2s, alone_2s = ours[span:] - ours[:-span], alone[span:] - alone[:-span]
    busy = alone_2s > alone_2s.max() / 2
    return (ours[-1] - ours[first]) / (alone[-1] - alone[first]), min(
        ours_2s[busy] / alone_2s[busy]
    )


@cache
def _tolerated(link, protection):
    """Bisect for the interference at the receiver under which a busy link just keeps its share."""

    def delivered(interference):
        pu = AccessPoint(replace(link, offered_hz=inf, spell_s=inf))
        pu.run_until(1.0, interference, 0.0)
        before = pu.delivered
        pu.run_until(2.0, interference, 0.0)
        return pu.delivered - before

    low_db, high_db, least = -20.0, 44.0, protection * delivered(0.0)
    while high_db - low_db > 0.25:
        middle_db = (low_db + high_db) / 2
        kept = delivered(10 ** (middle_db / 10)) >= least
        low_db, high_db = (middle_db, high_db) if kept else (low_db, middle_db)
    return 10 ** (low_db / 10)


def su_share(loop):
    """Return the SUs' sum rate in the second half, over that of the best fixed powers."""
    return loop.su_rate(loop.now_s / 2) / best_su_rate(loop)


def best_su_rate(loop):
    link = loop.pu.link
    gains = np.array(
        [
            loop.to_receiver / _tolerated(link, loop.bounds.protection),
            loop.to_transmitter / min(link.loses_acks_at, link.defers_at, 1e30),
        ]
    )
    best = minimize(
        lambda x: -np.log2(1 + np.exp(x) / NOISE_MW).sum(),
        np.log(np.minimum(0.2 / gains.max(axis=0), MAX_MW)),
        bounds=[(-20, np.log(MAX_MW))] * gains.shape[1],
        constraints={"type": "ineq", "fun": lambda x: -np.log(gains @ np.exp(x))},
    )
    return -best.fun
