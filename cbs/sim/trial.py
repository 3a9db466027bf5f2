"""One run of one method against a simulated primary user."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Vector, from_db
from cbs.learner import Learner
from cbs.sim.baselines import Oracle, Staircase
from cbs.sim.case import Case

Result = dict[str, Vector]
"""A run's curves over time, and its single figures as arrays without dimensions."""

_MOST_POINTS = 1000
_SMOOTHING_STEPS = 20
_JAMMING_DB = 3.0
"""A step that is further over the threshold than this earns no throughput."""
_FURTHEST_DBM = 300.0


@dataclass(frozen=True)
class Job:
    """One run. Runs of the same number meet the same channel and luck, whatever their method."""

    case: Case
    method: str
    run: int


def contender(job: Job, oracle: Oracle) -> Learner | Staircase | Oracle:
    """Return what chooses the powers. Only the oracle ever sees the truth."""
    case = job.case
    if job.method == "oracle":
        return oracle
    if job.method == "staircase":
        return Staircase(case)
    return Learner(
        max_power_dbm=[case.max_power_dbm] * case.users,
        limit_range_dbm=case.limit_range_dbm,
        protection=case.protection,
        method=job.method,
        horizon=case.horizon,
        window=case.window,
        link_snr_db=case.link_snr_db,
        seed=int(np.random.SeedSequence([case.seed, job.run, 1]).generate_state(1)[0]),
        samples=case.samples if job.method == "mcmc" else None,
    )


def run_trial(job: Job) -> Result:
    """Play one run."""
    case, primary = job.case, job.case.primary
    rng = np.random.default_rng([case.seed, job.run])
    limits_dbm = case.draw_limits_dbm(rng)
    oracle = Oracle(case)
    player = contender(job, oracle)
    share, rate, lost, heard, charged = np.zeros((5, case.steps))
    error = np.full(case.steps, np.nan)
    for step in range(case.steps):
        if step == case.jump_at:
            limits_dbm[limits_dbm.argmax()] -= case.jump_db
        if step and case.drift_db:
            limits_dbm += case.drift_db * rng.standard_normal(case.users)
        if step in (0, case.jump_at) or case.drift_db:
            gains = from_db(-limits_dbm.clip(-_FURTHEST_DBM, _FURTHEST_DBM))
            oracle.see(gains)
        power_mw = player.ask()
        load = float(gains @ power_mw)
        load_db = 10 * math.log10(load) if load else -math.inf
        to_lose, to_miss, to_mishear = rng.random(3).tolist()
        lost[step], heard[step] = to_lose < primary.loss(load_db), to_miss >= primary.unheard
        nack = bool(lost[step]) != (to_mishear < primary.misheard)
        player.tell(power_mw, not nack if heard[step] else None)
        charged[step] = nack and load > 0
        if load_db <= _JAMMING_DB or player is oracle:
            share[step], rate[step] = oracle.share(power_mw), oracle.throughput(power_mw)
        if isinstance(player, Learner):
            error[step] = np.linalg.norm(player.gains - gains) / np.linalg.norm(gains)
    in_window = np.append(0, _trailing_sums(charged[heard > 0], case.window))
    window_nacks = in_window[heard.cumsum().astype(int)]
    limit_error_db = np.nan
    if isinstance(player, Learner):
        limit_error_db = float(np.median(np.abs(player.limits_dbm - limits_dbm)))
    ends, late = curve_steps(case.steps), case.steps // 2
    span = max(_SMOOTHING_STEPS, int(ends[0]))
    return {
        "error": error[ends - 1],
        "share": _trailing_sums(share, span)[ends - 1] / np.minimum(ends, span),
        "window_nacks": np.maximum.reduceat(window_nacks, np.append(0, ends[:-1])),
        "oracle_share": np.array(share[late:].mean()),
        "throughput_bps_hz": np.array(rate[late:].mean()),
        "delivered": np.array(1 - lost.mean()),
        "worst_window_nacks": np.array(window_nacks.max()),
        "final_error": np.array(error[-1]),
        "limit_error_db": np.array(limit_error_db),
    }


def curve_steps(steps: int) -> NDArray[np.int64]:
    """Return the steps, counted from 1, at which curves are kept: all, unless the run is long."""
    stride = math.ceil(steps / _MOST_POINTS)
    return np.append(np.arange(stride, steps, stride), steps)


def _trailing_sums(values: Vector, span: int) -> Vector:
    sums = values.cumsum()
    sums[span:] = sums[span:] - sums[:-span]
    return sums
