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
"""A run's curves over time, its figures for each user, and single figures without dimensions."""

_MOST_POINTS = 1000
_SMOOTHING_STEPS = 20
_JAMMING_LOAD = 10**0.3
"""A step that is more than 3 dB over any receiver's threshold earns no throughput."""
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
        receivers=case.receivers,
        find_ranges=case.find_ranges,
    )


def run_trial(job: Job) -> Result:
    """Play one run."""
    case, primary = job.case, job.case.primary
    rng = np.random.default_rng([case.seed, job.run])
    users, limits_dbm = case.draw(rng)
    traffic_rng = np.random.default_rng([case.seed, job.run, 2])
    receivers = traffic_rng.choice(case.receivers, case.steps, p=case.traffic)
    oracle = Oracle(case)
    player = contender(job, oracle)
    share, lost, heard, charged = np.zeros((4, case.steps))
    error = np.full(case.steps, np.nan)
    late, (mean_mw, mean_rates) = case.steps // 2, np.zeros((2, case.users))
    for step, receiver in enumerate(receivers.tolist()):
        if step == case.jump_at:
            limits_dbm.flat[limits_dbm.argmax()] -= case.jump_db
        if step and case.drift_db:
            limits_dbm += case.drift_db * rng.standard_normal(limits_dbm.shape)
        if step in (0, case.jump_at) or case.drift_db:
            gains = from_db(-limits_dbm.clip(-_FURTHEST_DBM, _FURTHEST_DBM))
            oracle.see(gains)
        power_mw = player.ask()
        loads = gains @ power_mw
        load_db = 10 * math.log10(loads[receiver]) if loads[receiver] else -math.inf
        to_lose, to_miss, to_mishear = rng.random(3).tolist()
        lost[step], heard[step] = to_lose < primary.loss(load_db), to_miss >= primary.unheard
        nack = bool(lost[step]) != (to_mishear < primary.misheard)
        player.tell(power_mw, not nack if heard[step] else None, receiver=receiver)
        charged[step] = nack and loads[receiver] > 0
        rates = oracle.rates(power_mw) * (loads.max() <= _JAMMING_LOAD or player is oracle)
        share[step] = rates.sum() / oracle.sum_rate
        if step >= late:
            mean_mw += power_mw / (case.steps - late)
            mean_rates += rates / (case.steps - late)
        if isinstance(player, Learner):
            error[step] = np.linalg.norm(player.gains - gains) / np.linalg.norm(gains)
    window_nacks = np.zeros(case.steps)
    for receiver in range(case.receivers):
        own = (receivers == receiver) & (heard > 0)
        in_window = np.append(0, _trailing_sums(charged[own], case.window))
        np.maximum(window_nacks, in_window[own.cumsum()], out=window_nacks)
    learned_dbm = player.limits_dbm if isinstance(player, Learner) else limits_dbm * np.nan
    ends = curve_steps(case.steps)
    span = max(_SMOOTHING_STEPS, int(ends[0]))
    return {
        "error": error[ends - 1],
        "share": _trailing_sums(share, span)[ends - 1] / np.minimum(ends, span),
        "window_nacks": np.maximum.reduceat(window_nacks, np.append(0, ends[:-1])),
        "oracle_share": np.array(share[late:].mean()),
        "throughput_bps_hz": np.array(mean_rates.sum()),
        "delivered": np.array(1 - max(lost[receivers == k].mean() for k in set(receivers))),
        "worst_window_nacks": np.array(window_nacks.max()),
        "final_error": np.array(error[-1]),
        "limit_error_db": np.array(np.median(np.abs(learned_dbm - limits_dbm))),
        "user_index": users.astype(float),
        "user_power_mw": mean_mw,
        "user_throughput_bps_hz": mean_rates,
        "user_true_limit_dbm": limits_dbm.T,
        "user_limit_dbm": learned_dbm.T,
    }


def curve_steps(steps: int) -> NDArray[np.int64]:
    """Return the steps, counted from 1, at which curves are kept: all, unless the run is long."""
    stride = math.ceil(steps / _MOST_POINTS)
    return np.append(np.arange(stride, steps, stride), steps)


def _trailing_sums(values: Vector, span: int) -> Vector:
    sums = values.cumsum()
    sums[span:] = sums[span:] - sums[:-span]
    return sums
