"""The closed loop on Wi-Fi, in lockstep: every packet is modulated, interfered with and decoded."""

import numpy as np
import pytest

from cbs.emulator.channel import oracle_share
from cbs.emulator.lockstep import Lockstep
from cbs.emulator.scenario import EmulatedReceiver, EmulatedSu, Scenario

LIMITS_DBM = [-10.0, 0.0, 12.0]


def test_the_station_learns_the_limits_and_keeps_the_budget():
    sus = tuple(EmulatedSu(name=f"su{i}", limit_dbm=dbm) for i, dbm in enumerate(LIMITS_DBM))
    # The station first listens for a whole window, so it is as short as the reserve allows.
    loop = Lockstep(Scenario(link="wifi", su=sus, window=2000), timing={"command_latency_s": 0.002})
    loop.run(1.3)
    earlier, estimates_dbm = loop.channel.truth(), []
    for _ in range(7):
        loop.run(0.1)
        estimates_dbm.append([su.limit_dbm for su in loop.status().sus])
    truth = loop.channel.truth()

    assert np.median(estimates_dbm, axis=0) == pytest.approx(LIMITS_DBM, abs=2.5)
    assert 0 < truth["worst_window_nacks"] <= truth["window_budget"] == 200
    assert oracle_share(earlier, truth) > 0.6


def test_two_receivers_are_protected_by_their_replies_and_the_preambles_alone():
    limits_dbm = {"near_su1": (-5.0, 10.0), "near_su2": (10.0, -5.0)}
    pus = tuple(EmulatedReceiver(name=name, limits_dbm=dbm) for name, dbm in limits_dbm.items())
    sus = EmulatedSu(name="su1"), EmulatedSu(name="su2")
    loop = Lockstep(
        Scenario(link="wifi", vht=True, pu=pus, su=sus, window=800),
        timing={"command_latency_s": 0.002, "max_lag_s": 0.002},
    )
    loop.run(1.0)
    earlier = loop.channel.truth()
    loop.run(0.4)
    truth, status = loop.channel.truth(), loop.status()

    assert set(status.radio.not_understood) == {"802.11ac (VHT)"}
    for receiver in truth["receivers"]:
        assert 0 < receiver["worst_window_nacks"] <= truth["window_budget"]
    assert oracle_share(earlier, truth) > 0.5
