"""Sharing a load among the secondary users when their gains are taken as known."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import wrightomega

from cbs.arrays import Vector
from cbs.policy.method import Radios
from hw.power_steps import round_down_mw


def allocate(gains: Vector, radios: Radios, load: float = 1.0) -> Vector:
    """Return the powers in mW that maximise the objective under `gains·p <= load` and the caps.

    With rates `r = ln(1 + p/noise)`, the objective is `Σ weight·r` (capped water-filling) or,
    proportional-fair, `Σ weight·ln r`. The gains are positive. Steps and minimum powers are left to
    `round_down`.
    """
    if gains @ radios.cap_mw <= load:
        return radios.cap_mw.copy()
    if load <= 0:
        return np.zeros(len(gains))
    fair = radios.objective == "proportional-fair"
    # The multiplier of the constraint is exp(-level), and each SU's rate depends on level + offset.
    offset = np.log(radios.weight) - np.log(gains) - np.log(radios.noise_mw)
    top_rate = np.log1p(radios.cap_mw / radios.noise_mw)

    def fill(level: float) -> Vector:
        rate = wrightomega(level + offset) if fair else level + offset
        power_mw = radios.noise_mw * np.expm1(np.clip(rate, 0.0, top_rate))
        return np.asarray(np.minimum(power_mw, radios.cap_mw))

    def excess(level: float) -> float:
        return float(gains @ fill(level)) - load

    # Under either objective p <= exp(level)·weight/gain, so the load at `low` is too small.
    low = np.log(load) - np.log(radios.weight.sum()) - 1.0
    high = max(low, np.max(top_rate + np.log1p(top_rate) - offset)) + 1.0
    power_mw = fill(brentq(excess, low, high, xtol=1e-14) if excess(high) > 0 else high)
    return power_mw * (load / max(load, float(gains @ power_mw)))


def round_down(power_mw: Vector, radios: Radios) -> Vector:
    """Return the highest powers, up to those given, that the radios can send under their caps."""
    power_mw = np.minimum(np.maximum(power_mw, 0.0), radios.cap_mw)
    if np.count_nonzero(radios.step_db) or np.count_nonzero(radios.min_mw):
        columns = (
            each.tolist() for each in (power_mw, radios.min_mw, radios.max_mw, radios.step_db)
        )
        power_mw = np.minimum(list(map(round_down_mw, *columns)), radios.cap_mw)
    return power_mw
