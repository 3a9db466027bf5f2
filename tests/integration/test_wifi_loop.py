"""The closed loop on Wi-Fi, in lockstep: every packet is modulated, interfered with and decoded."""

import numpy as np
import pytest

from cbs.emulator.channel import oracle_share
from cbs.emulator.lockstep import Lockstep
from cbs.emulator.scenario import EmulatedSu, Scenario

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


def test_a_pu_that_adapts_its_rate_keeps_its_throughput_though_its_payloads_are_not_read():
    sus = tuple(EmulatedSu(name=f"su{i}", limit_dbm=dbm) for i, dbm in enumerate(LIMITS_DBM))
    loop = Lockstep(
        Scenario(link="wifi", su=sus, vht=True, adapts_rate=True),
        budget={"protects": "throughput", "window": 2500, "max_feedback_rate_hz": 2500},
        timing={"command_latency_s": 0.002},
    )
    loop.run(0.9)
    alone = loop.channel.truth()
    # Each failed probe of the first climb is followed by a rest of a quarter of a second.
    loop.run(2.7)
    earlier = loop.channel.truth()
    loop.run(0.6)
    truth, status = loop.channel.truth(), loop.status()

    acks, airtime_s = (truth[key] - alone[key] for key in ("acks", "airtime_s"))
    assert 0.89 <= acks / airtime_s / (alone["acks"] / alone["airtime_s"]) < 1
    assert oracle_share(earlier, truth) > 0.6
    assert sum(status.radio.not_understood.values()) >= acks
