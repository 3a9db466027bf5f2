"""Which of a transmitter's waits are charged, and which are also learned from."""

import random

import numpy as np
import pytest

from cbs.station.pu.deferral import Deferral
from cbs.station.pu.usage import Usage

STRETCH_S, AIRTIME_S, PACKETS = 0.005, 2.5e-4, 12


def stretch(packets):
    return Usage(time_s=STRETCH_S, attempts=packets, airtime_s=packets * AIRTIME_S, useful_s=1e-3)


def test_once_deferral_is_confirmed_the_chance_waits_of_shared_airtime_are_still_not_learned():
    rng, deferral = random.Random(0), Deferral()

    def our_half(share=0.5):
        """Another client of the same access point gets the other packets."""
        return stretch(sum(rng.random() < share for _ in range(PACKETS)))

    for _ in range(600):
        deferral.take(our_half(), exposed=False)
    while not deferral.control_due:
        deferral.take(stretch(1), exposed=True)
    while deferral.control_due:
        deferral.take(our_half(), exposed=False)

    usages = [our_half(0.46) for _ in range(2000)]
    waits_s = [deferral.take(usage, exposed=True) for usage in usages]
    assert np.count_nonzero(waits_s) > 100
    # Three standard deviations under six packets are under one packet.
    learned = list(map(deferral.proven_s, waits_s, usages))
    assert np.count_nonzero(learned) <= sum(usage.attempts <= 1 for usage in usages) < 30

    stall = Usage(time_s=0.2, attempts=1, airtime_s=AIRTIME_S)
    assert deferral.proven_s(deferral.take(stall, exposed=True), stall) == pytest.approx(
        0.17, abs=0.03
    )
