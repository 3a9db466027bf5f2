"""The emulator, the station and five agents, as separate processes."""

import json
import signal

import numpy as np
import pytest

from cbs.emulator.scenario import EmulatedSu, Scenario
from tests.integration.bed import Bed
from tests.support import run_cbs, shared, wait_for


def test_the_limits_are_learned_within_the_budget_and_faults_bring_silence(tmp_path):
    with Bed(tmp_path, Scenario(seed=3)) as bed:
        # The agents start first here, and the station first in the fault tests.
        bed.start(*bed.names, "emulator", "station")
        wait_for(lambda: (status := bed.status()) and status.probes >= 450, "probes", timeout_s=200)
        assert bed.median_error_db() <= 2
        bed.assert_budget_held()

        bed.wait_on_air()
        bed.processes["emulator"].send_signal(signal.SIGSTOP)
        wait_for(lambda: bed.status().reason == "no_samples", "deafness")
        assert all(su.silent and su.agent in ("live", "slow") for su in bed.status().sus)
        bed.processes["emulator"].send_signal(signal.SIGCONT)
        bed.wait_on_air()
        bed.assert_budget_held()

        bed.stop("station", how=signal.SIGKILL)
        bed.assert_silent_within_a_lease()
    replayed = run_cbs("replay", tmp_path / "state", "--json")
    assert replayed.returncode == 0
    assert json.loads(replayed.stdout)["decisions"] >= 450


@pytest.mark.parametrize(
    "culprit",
    [
        EmulatedSu(name="loud", limit_dbm=-40),
        EmulatedSu(name="near", limit_dbm=35, deafens_at_dbm=-35),
    ],
    ids=["30 dB over its limit", "deafening the station"],
)
def test_a_jammer_is_backed_off_and_does_not_jam_again_and_again(tmp_path, culprit):
    scenario = Scenario(
        su=(culprit, EmulatedSu(name="other", limit_dbm=10)), protection=0.8, window=60
    )
    # Told that the limits lie above -5 dBm, the station starts at about -10 dBm.
    with Bed(
        tmp_path, scenario, learner={"limit_range_dbm": [-5, 40]}, timing={"hold_off_s": 0.25}
    ) as bed:
        bed.start()

        def harm():
            status = bed.status()
            return (
                status
                and bed.truths
                and (status.probes, status.jams + bed.truths[-1]["unanswered"])
            )

        def calm_for_150_probes(seen={}):  # noqa: B006 (the default is its memory)
            if now := harm():
                return now[1] > 0 and now[0] - seen.setdefault(now[1], now[0]) >= 150
            return False

        wait_for(calm_for_150_probes, "the jamming to end", timeout_s=200)
        assert bed.status().jams <= 5
        bed.assert_budget_held()


def test_two_receivers_near_different_sus_are_each_protected(tmp_path):
    receivers = [{"name": "one", "limits_dbm": [-8, 14]}, {"name": "two", "limits_dbm": [12, -2]}]
    sus = (EmulatedSu(name="a"), EmulatedSu(name="b"))
    with Bed(tmp_path, Scenario(su=sus, pu=receivers)) as bed:
        bed.start()
        wait_for(lambda: (status := bed.status()) and status.probes >= 200, "probes", timeout_s=200)
        learned = len(bed.truths)
        wait_for(lambda: bed.status().probes >= 300, "more probes", timeout_s=100)
        status, truth = bed.status(), bed.truths[-1]
    assert all(0 < pu["worst_window_nacks"] <= truth["window_budget"] for pu in truth["receivers"])
    assert [su.bound_by for su in status.sus] == ["one", "two"]
    assert [su.limit_dbm for su in status.sus] == pytest.approx([-8, -2], abs=3)
    # The powers, and not the throughput, since a busy machine rightly silences the SUs for a while.
    on_air_mw = [truth["power_mw"] for truth in bed.truths[learned:] if all(truth["power_mw"])]
    assert 10 * np.log10(np.median(on_air_mw, axis=0)) == pytest.approx([-8 - 4, -2 - 4], abs=4)


def test_observing_a_real_recording_reports_its_acks(tmp_path):
    recording = shared("captures/fsk/rwe_exchange.ci8")
    (tmp_path / "station.toml").write_text(
        f"observe_only = true\n[receiver]\ndriver = 'recording'\npath = '{recording}'\n"
        "sample_rate_hz = 1e6\n[link]\nname = 'fsk'\nprofile = 'rwe'\n[web]\nenabled = false\n"
    )
    done = run_cbs("run", "--config", tmp_path / "station.toml")
    assert done.returncode == 0
    assert json.loads(done.stdout)["acks"] == 8


def test_the_demo_ends_with_its_json_line():
    done = run_cbs("demo", "--seconds", 7, "--json")
    result = json.loads(done.stdout)
    assert done.returncode == 0
    assert result["acks"] > 100
    assert result["worst_window_nacks"] <= result["window_budget"] == 10
    assert len(result["limits_dbm"]) == len(result["true_limits_dbm"]) == 5
    assert result.keys() >= {"probes", "nacks", "airtime_s", "oracle_share"}


def test_a_reload_removes_and_adds_a_receiver_and_keeps_what_is_known_of_the_other(tmp_path):
    receivers = [{"name": "one", "limits_dbm": [0]}, {"name": "two", "limits_dbm": [12]}]
    scenario = Scenario(su=[{"name": "su1"}], pu=receivers, protection=0.7, window=30)

    def reload_with(tables):
        bed.tables["station"]["pu"] = tables
        bed.write()
        bed.processes["station"].send_signal(signal.SIGHUP)
        return wait_for(
            lambda: (status := bed.status()) and len(status.receivers) == len(tables) and status,
            "the reload",
        )

    with Bed(tmp_path, scenario) as bed:
        both = bed.tables["station"]["pu"]
        bed.start()
        bed.wait_on_air(probes=60)
        known_dbm = bed.status().receivers[0].limits_dbm[0]
        for tables in (both[:1], both):
            status = reload_with(tables)
            assert status.receivers[0].limits_dbm[0] == pytest.approx(known_dbm, abs=2)
            bed.wait_on_air()
            assert len(bed.status().unprotected) == 2 - len(tables)
    assert known_dbm == pytest.approx(0, abs=3)
