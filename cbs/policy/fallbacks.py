"""What the Learner asks of every method, for those that offer no more than `Method`."""

import math

import numpy as np

from cbs.arrays import Vector
from cbs.learn.curve import CURVE_WIDTH_DB
from cbs.policy.budget import Budget
from cbs.policy.method import Method, Radios

JAM_CREDIBILITY = 0.9
"""A gap in the feedback is learned as a NACK if a jam is at least this likely."""
_ONE_SPREAD = math.erf(math.sqrt(0.5))
"""The credibility of an interval of one standard deviation to each side."""
_MOST_SPREAD_DB = 100.0


class FromEstimates:
    """Answers from a method's estimate and intervals, taking each limit as Gaussian in dB."""

    def __init__(self, method: Method) -> None:
        self._method = method

    def harm_probability(self, power_mw: Vector) -> float:
        """Return the probability that interference under these powers destroys a packet."""
        loads = self._method.gains * power_mw
        if not loads.any():
            return 0.0
        low_dbm, high_dbm = self._method.interval_dbm(_ONE_SPREAD)
        spreads_db = np.minimum((high_dbm - low_dbm) / 2, _MOST_SPREAD_DB)
        spread_db = math.hypot(CURVE_WIDTH_DB, *(spreads_db * loads / loads.sum()))
        return 0.5 * math.erfc(-10 * math.log10(loads.sum()) / spread_db / math.sqrt(2))

    def learn_gap(self, power_mw: Vector, pause_chance: float) -> None:
        """Take a gap in the feedback as a NACK if it was very likely a jam, and else as nothing."""
        harm = self.harm_probability(power_mw)
        jam = (1 - pause_chance) * harm
        if jam >= JAM_CREDIBILITY * (pause_chance + jam):
            self._method.learn(power_mw, nack=True)


def propose_around(method: Method, radios: Radios, budget: Budget, pinned_mw: Vector) -> Vector:
    """Return a method's proposal for the free SUs, scaled into the load that the pinned leave."""
    power_mw = method.propose(radios, budget)
    if pinned_mw.any():
        power_mw = power_mw * max(0.0, 1 - float(method.gains @ pinned_mw))
    return power_mw
