"""For each SU, the odds that its limit is well above where the Gaussians have it.

A limit believed too high is soon corrected by NACKs. One believed too low causes nothing, and the
Gaussians' thin tails would keep that SU quiet for good. It comes about when the PU's own loss
strikes an early probe, or when a path gets worse. The odds grow with time, and with each ACK to a
probe of that SU, which makes the next probe bolder; a NACK that the SU explains ends them.
"""

import math

from cbs.arrays import Matrix, Vector
from cbs.compiled import kernel
from cbs.learn.evidence import CURVE_WIDTH, MISHEARD
from cbs.learn.log_sum import DB, normal_cdf

DOUBT_PER_TICK = 7e-5
"""The odds that each tick adds."""
DOUBT_PER_SPREAD = 0.06
"""The odds added when the variance falls by DOUBT_SPREAD², for the tail that was cut off."""
DOUBT_SHIFT, DOUBT_SPREAD = 7.0 * DB, 5.5 * DB
"""If the doubt is right, the mean and the standard deviation of the error."""
CONVINCING_ODDS = 0.5
"""At these odds the Gaussians are widened, and the doubt starts again."""
_SHARE_LEFT = 0.1
"""If the doubt is right, the SU causes only this part of the load that it is believed to."""
_MOST_LOG_RATIO = 3.0
"""No one probe, however many events it collects, multiplies the odds by more than 20."""


@kernel()
def _log_likelihood(z: float, own_loss: float, acks: int, nacks: int) -> float:
    lost = own_loss + (1.0 - own_loss - MISHEARD) * normal_cdf(z)
    return nacks * math.log(lost) + acks * math.log(1.0 - lost)


@kernel()
def update_doubts(
    odds: Vector,
    load: float,
    variance: float,
    share: Vector,
    own_loss: float,
    acks: int,
    nacks: int,
) -> None:
    """Multiply the odds, in place, by the likelihood ratio of events under one load."""
    spread = math.sqrt(variance + CURVE_WIDTH**2)
    believed = _log_likelihood(load / spread, own_loss, acks, nacks)
    for i in range(len(odds)):
        if share[i] > 0:
            lighter = load + math.log(1.0 - (1.0 - _SHARE_LEFT) * share[i])
            doubted = _log_likelihood(lighter / spread, own_loss, acks, nacks)
            odds[i] *= math.exp(min(doubted - believed, _MOST_LOG_RATIO))


@kernel()
def age_doubts(odds: Vector, covs: Matrix, ticks: float, most_variance: float) -> None:
    """Let time pass, in place. No variance is widened beyond `most_variance`."""
    for i in range(len(odds)):
        odds[i] += DOUBT_PER_TICK * ticks
        if odds[i] > CONVINCING_ODDS:
            added = odds[i] / (1.0 + odds[i]) * DOUBT_SPREAD**2
            for k in range(len(covs)):
                covs[k, i, i] += max(0.0, min(added, most_variance - covs[k, i, i]))
            odds[i] = 0.0


@kernel()
def allow_for_doubts(odds: Vector, mean: Vector, cov: Matrix) -> None:
    """Shift and widen a Gaussian over ln h, in place."""
    for i in range(len(odds)):
        chance = odds[i] / (1.0 + odds[i])
        mean[i] -= chance * DOUBT_SHIFT
        cov[i, i] += chance * DOUBT_SPREAD**2
