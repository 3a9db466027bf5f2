"""One user at a time: the baseline that the paper lacks.

The user whose interval is widest in linear gain transmits alone, at the power that splits that
interval in dB at the paced protection. A user is passed over once its maximum, its minimum or its
power steps let it show no more.
"""

import numpy as np

from cbs.arrays import Vector
from cbs.learn.cuts import RESOLUTION
from cbs.learn.intervals import Intervals
from cbs.policy.allocation import round_down
from cbs.policy.horizon import HorizonMethod, only
from cbs.policy.method import Radios


class Bisect(HorizonMethod[Intervals]):
    """Take the user whose interval is widest in linear gain, and split it in dB at the paced α."""

    def _prior(self, low: float, high: float) -> Intervals:
        return Intervals(self.setup.users, low, high)

    def _probe(self, radios: Radios, ack_share: float) -> Vector | None:
        least, most = self.belief.least, self.belief.most
        # A power teaches only if it lies between the highest known ACK and the lowest known NACK.
        passes_mw, fails_mw = (1 + 2 * RESOLUTION) / most, (1 - 2 * RESOLUTION) / least
        wanted_mw = np.maximum(1 / self.belief.gain_quantiles(ack_share), radios.min_mw)
        power_mw = round_down(wanted_mw, radios)
        step_up_mw = round_down(wanted_mw * 10 ** (radios.step_db / 10), radios)
        power_mw = np.where(power_mw > passes_mw, power_mw, step_up_mw)
        useful = (power_mw > passes_mw) & (power_mw < fails_mw)
        if not useful.any():
            return None
        return only(np.where(useful, most - least, -1.0).argmax(), power_mw)
