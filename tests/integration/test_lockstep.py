"""The sample-level loop on the emulator's own clock: seeded, so each figure repeats exactly."""

import numpy as np
import pytest

from cbs.emulator.channel import oracle_share
from cbs.emulator.lockstep import Lockstep
from cbs.emulator.scenario import EmulatedSu, Scenario


def share_over(loop, seconds):
    earlier = loop.channel.truth()
    loop.run(seconds)
    return oracle_share(earlier, loop.channel.truth())


def test_the_station_learns_and_then_recovers_from_a_jump_of_15_db_within_the_budget():
    loop = Lockstep(Scenario(seed=1))
    loop.run(20)
    assert share_over(loop, 10) >= 0.8
    loop.channel.jump(int(np.argmax(loop.emitters.power_mw())), 15.0)
    loop.run(20)
    assert share_over(loop, 15) >= 0.8
    assert loop.channel.truth()["worst_window_nacks"] <= 10


def test_the_same_seed_gives_the_same_run():
    first, second = (Lockstep(Scenario(seed=2)) for _ in range(2))
    assert first.run(6) == second.run(6)
    assert first.status().probes > 20


@pytest.mark.parametrize("deafens_at_dbm", [40.0, -45.0], ids=["heard", "deafening"])
def test_an_su_that_starts_30_db_over_its_limit_is_backed_off(deafens_at_dbm):
    others = [EmulatedSu(name=f"su{i}", limit_dbm=10) for i in range(2)]
    first_dbm = 10 * np.log10(first_powers_mw([EmulatedSu(name="loud"), *others])[0])
    loud = EmulatedSu(name="loud", limit_dbm=first_dbm - 30, deafens_at_dbm=deafens_at_dbm)
    loop = Lockstep(Scenario(su=(loud, *others)))
    loop.run(45)
    before = loop.channel.truth()
    loop.run(20)
    truth = loop.channel.truth()
    assert before["unanswered"] > 0
    assert truth["unanswered"] - before["unanswered"] <= 2
    assert oracle_share(before, truth) > 0.5
    assert truth["worst_window_nacks"] <= 10


def first_powers_mw(sus):
    loop = Lockstep(Scenario(su=tuple(sus)))
    return next(record.data["power_mw"] for record in loop.run(5) if record.kind == "ask")


def test_an_su_that_deafens_only_the_station_is_backed_off():
    sus = (
        EmulatedSu(name="near", limit_dbm=35, deafens_at_dbm=-5),
        EmulatedSu(name="far", limit_dbm=10),
    )
    loop = Lockstep(Scenario(su=sus))
    loop.run(40)
    jams, probes = loop.status().jams, loop.status().probes
    records = loop.run(20)
    assert jams <= 4
    assert loop.status().jams == jams
    assert loop.status().probes - probes > 300
    near_mw, far_mw = np.median([r.data["power_mw"] for r in records if r.kind == "ask"], axis=0)
    assert near_mw < 1
    assert far_mw > 1
    assert loop.channel.truth()["worst_window_nacks"] <= 10
