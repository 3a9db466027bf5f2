"""The closed loop on the emulated NR cell, in lockstep."""

import pytest

from cbs.emulator.channel import oracle_share
from cbs.emulator.lockstep import Lockstep
from cbs.emulator.scenario import EmulatedSu, Scenario


@pytest.mark.parametrize("link", ["nr-pucch0", "nr-pucch1"])
def test_the_loop_learns_the_limits_and_keeps_the_budget(link):
    limits_dbm = {"near": -8.0, "middle": 2.0, "far": 11.0}
    sus = tuple(EmulatedSu(name=name, limit_dbm=limit) for name, limit in limits_dbm.items())
    # The station is given no frame timing: it has to find the slots before it may transmit.
    loop = Lockstep(Scenario(link=link, su=sus, window=1200))
    loop.run(4.0)
    learned = loop.channel.truth()
    loop.run(1.5)
    truth, status = loop.channel.truth(), loop.status()
    assert 0 < truth["worst_window_nacks"] <= truth["window_budget"]
    assert [su.limit_dbm for su in status.sus] == pytest.approx(list(limits_dbm.values()), abs=2)
    assert oracle_share(learned, truth) > 0.8
