"""Faults of real processes, with CURVE and the journal on, one after another on one testbed.

In each, the SUs that it touches are silent within a lease, the budget holds but for that lease, and
the loop recovers by itself.
"""

import json
import signal
import subprocess
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest
import zmq

from cbs.control import keys
from cbs.daemon.operator import ask_status
from cbs.emulator.scenario import EmulatedSu, Scenario
from cbs.emulator.testbed import free_ports
from cbs.journal.reader import Journal
from tests.integration.bed import LEASE_S, Bed
from tests.integration.relay import Relay
from tests.support import require, run_cbs, wait_for

SCENARIO = Scenario(
    su=tuple(EmulatedSu(name=f"su{i + 1}", limit_dbm=limit) for i, limit in enumerate([3, 8, 12])),
    protection=0.8,
    window=60,
)


def journal_of(bed, kind):
    with Journal(bed.folder / "state") as journal:
        return [row.record.data for row in journal.rows([kind])]


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    feed = {"bind": f"tcp://127.0.0.1:{free_ports(1)[0]}"}
    with Bed(tmp_path_factory.mktemp("faults"), SCENARIO, with_keys=True, feed=feed) as bed:
        port = int(bed.tables["station"]["control"]["bind"].rpartition(":")[2])
        with closing(Relay(port)) as bed.relay:
            bed.tables["su1"]["control"]["connect"] = f"tcp://127.0.0.1:{bed.relay.port}"
            bed.write()
            bed.start("station", "emulator")
            wait_for(bed.status, "the station")
            bed.start(*bed.names)
            yield bed


@pytest.fixture
def bed(running):
    running.wait_on_air()
    yield running
    running.wait_on_air()
    running.assert_budget_held(excused_s=LEASE_S)
    assert "Traceback" not in running.log("station")


@pytest.mark.parametrize("victim", ["station", "su2"])
def test_kill(bed, victim):
    bed.stop(victim, how=signal.SIGKILL)
    bed.assert_silent_within_a_lease(*(bed.names if victim == "station" else [victim]))
    if victim == "su2":
        bed.wait_on_air("su1", "su3")
    bed.start(victim)


@pytest.mark.parametrize("victim", ["station", "su2"])
def test_freeze(bed, victim):
    bed.processes[victim].send_signal(signal.SIGSTOP)
    bed.assert_silent_within_a_lease(*(bed.names if victim == "station" else [victim]))
    bed.processes[victim].send_signal(signal.SIGCONT)


def test_a_frozen_sample_source(bed):
    bed.processes["emulator"].send_signal(signal.SIGSTOP)
    frozen_s = time.monotonic()
    wait_for(lambda: (bed.status().feedback.age_s or 0) > LEASE_S + 0.5, "a long deafness")
    bed.processes["emulator"].send_signal(signal.SIGCONT)
    # It now makes the samples of the time it missed, with the powers that the agents applied then.
    bed.truth_after(frozen_s + LEASE_S + 0.4)
    truth = next(t for t in bed.truths if t["clock_s"] > frozen_s + LEASE_S + 0.2)
    assert max(truth["last_on_clock_s"]) <= frozen_s + LEASE_S


def test_a_killed_sample_source(bed):
    bed.assert_budget_held(excused_s=LEASE_S)
    bed.stop("emulator", how=signal.SIGKILL)
    wait_for(lambda: bed.status().reason == "no_samples", "deafness")
    assert all(su.silent for su in bed.status().sus)
    assert bed.cbs("status").returncode == 1
    bed.start("emulator")


def test_a_partition(bed):
    bed.relay.cut = True
    bed.assert_silent_within_a_lease("su1")
    bed.wait_on_air("su2", "su3")
    bed.relay.cut = False


@pytest.mark.parametrize("key", ["a stranger's", "su3's", "another station's"])
def test_a_wrong_key(bed, tmp_path, key):
    keys.create(tmp_path, ["su2"])
    control, refused = bed.tables["su2"]["control"], bed.status().refused_messages
    wrong, logged = {
        "a stranger's": ({"key_file": str(tmp_path / "su2.key")}, "the right keys"),
        "su3's": ({"key_file": "keys/su3.key"}, "belongs to su3, not to su2"),
        "another station's": (
            {"station_key_file": str(tmp_path / "station.pub")},
            "the right keys",
        ),
    }[key]
    bed.stop("su2")
    stopped_s, earlier = time.monotonic(), len(bed.log("su2"))
    bed.tables["su2"]["control"] = control | wrong
    bed.write()
    bed.start("su2")
    wait_for(lambda: logged in bed.log("su2")[earlier:], "the agent's complaint")
    bed.wait_on_air("su1", "su3")
    assert bed.truths[-1]["last_on_clock_s"][1] <= stopped_s
    assert bed.status().refused_messages > refused or key == "another station's"
    bed.stop("su2")
    bed.tables["su2"]["control"] = control
    bed.write()
    bed.start("su2")


def test_a_revoked_key(bed):
    (junk := bed.folder / "keys/allowed/new.pub").write_text("an unreadable key beside it")
    assert "Revoked keys are refused" in bed.cbs("keys", "revoke", "su2").stderr
    bed.assert_silent_within_a_lease("su2")
    junk.unlink()
    assert "revoked" in bed.log("su2")
    assert "taken this up" in bed.cbs("keys", "create").stdout
    bed.stop("su2")
    bed.start("su2")


def test_a_flood_of_oversized_and_malformed_messages(bed):
    keys.create(bed.folder / "keys", ["flooder"])
    bed.processes["station"].send_signal(signal.SIGHUP)
    wait_for(lambda: "reloaded" in bed.log("station"), "the new key")
    secret, done = keys.read_secret(bed.folder / "keys/flooder.key"), threading.Event()

    def flood(payload):
        with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
            dealer.linger, dealer.sndtimeo, dealer.sndhwm = 0, 100, 100
            dealer.curve_secretkey, dealer.curve_publickey = secret, zmq.curve_public(secret)
            dealer.curve_serverkey = keys.read_key(bed.folder / "keys/station.pub")
            dealer.connect(bed.tables["station"]["control"]["bind"])
            for _ in range(1_000_000):
                if done.is_set():
                    return
                if dealer.poll(100, zmq.POLLOUT):
                    dealer.send(payload)

    floods = [
        threading.Thread(target=flood, args=[p]) for p in (b"x" * 100_000, b'{"version": [' * 9)
    ]
    refused, log_lines = bed.status().refused_messages, bed.log("station").count("\n")
    for thread in floods:
        thread.start()
    try:
        wait_for(lambda: bed.status().refused_messages > refused + 20_000, "the flood")
        bed.wait_on_air()
    finally:
        done.set()
        for thread in floods:
            thread.join()
    assert "malformed message" in bed.log("station")
    assert bed.log("station").count("\n") - log_lines < 500


def test_a_mute_reports_confirmations_and_survives_a_crash(bed):
    assert json.loads(bed.cbs("mute", "su3", "--json").stdout)["sus"] == {"su3": "confirmed"}
    bed.wait_on_air("su1", "su2")
    bed.processes["su2"].send_signal(signal.SIGSTOP)
    done = bed.cbs("mute", "--json")
    muted_s = time.monotonic()
    assert json.loads(done.stdout)["sus"] == {
        "su1": "confirmed",
        "su2": "lease ended",
        "su3": "confirmed",
    }
    bed.processes["su2"].send_signal(signal.SIGCONT)
    bed.stop("station", how=signal.SIGKILL)
    assert bed.cbs("status").returncode == 3
    bed.start("station")
    wait_for(lambda: (status := bed.status()) and status.feedback.acks > 80, "a whole window")
    assert "cbs resume" in bed.cbs("status").stdout
    assert max(bed.truths[-1]["last_on_clock_s"]) <= muted_s
    assert bed.cbs("resume").returncode == 0
    wait_for(lambda: journal_of(bed, "operator")[-1]["action"] == "resume", "the journal")


def test_reloads_change_the_sus_and_a_bad_one_changes_nothing(bed):
    def reload(expected):
        earlier = len(bed.log("station"))
        bed.write()
        bed.processes["station"].send_signal(signal.SIGHUP)
        wait_for(lambda: expected in bed.log("station")[earlier:], expected)

    station = bed.tables["station"]
    leaver = station["su"].pop()
    reload("reloaded")
    bed.assert_silent_within_a_lease("su3")
    assert [su.name for su in bed.status().sus] == ["su1", "su2"]
    station["su"].append(leaver)
    reload("reloaded")
    bed.wait_on_air()

    station["budget"]["protection"] = 80
    reload("the old configuration and keys stay")
    station["budget"]["protection"] = 0.85
    reload("resumed")
    assert wait_for(bed.status, "the station").budget.allowed == 9

    feed, station["feed"] = station["feed"], {"bind": f"tcp://127.0.0.1:{bed.relay.port}"}
    reload("the old configuration stays")
    wait_for(lambda: "in use" in journal_of(bed, "operator")[-1].get("error", ""), "the journal")
    station["feed"], station["budget"]["protection"] = feed, 0.8
    reload("ready")


def test_forgetting_keeps_the_budget_and_a_second_station_is_refused(bed):
    assert "did you mean" in bed.cbs("forget", "su9").stderr
    assert bed.cbs("forget", "su1").returncode == 0
    wait_for(lambda: journal_of(bed, "forget") == [{"su": "su1"}], "the journal")
    second = bed.cbs("run")
    assert (second.returncode, "another station is using" in second.stderr) == (2, True)
    assert (bed.folder / "state/operator.sock").stat().st_mode & 0o777 == 0o660


def test_the_feed_tells_of_powers_feedback_and_state(bed):
    seen = {}
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.rcvtimeo = 30_000
        subscriber.subscribe(b"")
        subscriber.connect(bed.tables["station"]["feed"]["bind"])
        subscriber.recv_multipart()
        bed.cbs("mute")
        bed.cbs("resume")
        while len(seen) < 4:
            topic, message = subscriber.recv_multipart()
            seen[topic] = json.loads(message)
    assert seen[b"powers"]["power_mw"].keys() <= set(bed.names)
    assert seen[b"feedback"]["outcome"] in ("ack", "nack")
    assert seen[b"state"]["state"] in ("silent", "transmitting")
    assert len(seen[b"status"]["sus"]) == 3


def test_every_run_so_far_replays_exactly(bed):
    done = run_cbs("replay", bed.folder / "state")
    assert (done.returncode, "all reproduced" in done.stdout) == (0, True)


def test_a_full_disk(tmp_path):
    (tmp_path / "state").mkdir()
    mount = f'mount -t tmpfs -o size=4m tmpfs {tmp_path / "state"} && exec "$@"'
    on_a_small_disk = ("unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh")
    tried = subprocess.run(["env", *on_a_small_disk, "true"], capture_output=True)
    require(tried.returncode == 0, "a private mount namespace")
    with Bed(tmp_path, SCENARIO) as bed:
        bed.start("emulator", *bed.names)
        bed.start("station", prefix=on_a_small_disk)
        wait_for(lambda: "ready" in bed.log("station"), "the station")
        state = Path(f"/proc/{bed.processes['station'].pid}/root{tmp_path}/state")
        bed.status = lambda: ask_status(state)
        bed.wait_on_air()
        with pytest.raises(OSError, match="No space"):
            (state / "filler").write_bytes(bytes(5 << 20))
        wait_for(lambda: bed.status().reason == "journal", "the reason")
        bed.assert_silent_within_a_lease()
        assert run_cbs("mute", "su1", "--state-dir", state).returncode == 0
        (state / "filler").unlink()
        bed.wait_on_air("su2", "su3")
        bed.assert_budget_held()
