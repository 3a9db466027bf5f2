"""Now and then, test an SU that is believed too harmful to be worth using.

The search gives such an SU little or no power, and sees no worth in learning more about it. So if
the belief is wrong, because the PU's own loss struck its first probes, nothing would correct it. An
audit raises its power past the believed limit, step by step, until a NACK confirms the belief or
ACKs overturn it.
"""

import math

import numpy as np

from cbs.arrays import Matrix, Vector
from cbs.compiled import routine
from cbs.learn.evidence import CURVE_WIDTH
from cbs.learn.log_sum import DB, log_load, normal_cdf
from cbs.policy.power_limits import PowerLimits, sendable_mw
from cbs.policy.scoring import HALF_SNR, PRICE, ProbeCosts

AUDIT_AFTER = 100.0
"""The ticks for which a NACK vouches for the belief about the SU that caused it."""
AUDIT_WORTH = 0.025
"""What each further tick adds to the worth of an audit, in ticks of one SU's usual rate."""
AUDIT_SPREADS, AUDIT_MARGIN = 0.5, 2.0 * DB
"""An audit aims above the believed limit by so many standard deviations, and by this much more."""
AUDIT_OTHERS = 0.4
"""The other SUs' powers are scaled by this, so that they do not cause the NACK that ends it."""


@routine()
def audit(
    means: Matrix,
    covs: Matrix,
    untested: Matrix,
    power_mw: Vector,
    limits: PowerLimits,
    costs: ProbeCosts,
) -> Vector:
    """Return the powers with the most overdue SU's raised, or as they are if that costs too much.

    `untested` holds the ticks since each SU last caused a NACK at each receiver. An SU is audited at
    the receiver that it is believed to harm most.
    """
    if limits.fair:  # every SU is served, and so is probed
        return power_mw
    (receivers, users), present = means.shape, limits.weight.sum()
    worth, audited, raised_mw = 0.0, -1, 0.0
    for i in range(users):
        k = int(means[:, i].argmax())
        snr = math.exp(-means[k, i]) / present / limits.noise_mw[i]
        neglect = limits.weight[i] / present * HALF_SNR / (snr + HALF_SNR)
        its_worth = AUDIT_WORTH * (untested[k, i] - AUDIT_AFTER) * neglect
        aim_mw = math.exp(AUDIT_SPREADS * math.sqrt(covs[k, i, i]) + AUDIT_MARGIN - means[k, i])
        if its_worth > worth and aim_mw < limits.cap_mw[i]:
            aim_mw = sendable_mw(aim_mw, i, False, limits)
            if aim_mw > power_mw[i]:
                worth, audited, raised_mw = its_worth, i, aim_mw
    if audited < 0:
        return power_mw
    trial_mw = power_mw.copy()
    for i in range(users):
        trial_mw[i] = limits.pinned_mw[i] or sendable_mw(
            AUDIT_OTHERS * power_mw[i], i, False, limits
        )
    trial_mw[audited] = raised_mw
    cost = 0.0
    for k in range(receivers):
        load, variance = log_load(means[k], covs[k], trial_mw, np.empty(users), np.empty(users))
        harm = normal_cdf(load / math.sqrt(variance + CURVE_WIDTH**2))
        # A NACK forfeits this probe's rate, and that of the silence to come.
        cost += harm * (1.0 + PRICE * costs.silence_per_nack[k]) * costs.pace[k]
    return trial_mw if worth > cost else power_mw
