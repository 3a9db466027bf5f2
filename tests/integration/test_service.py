"""Life under systemd, with a stand-in for its socket; and agents that others write."""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest

from cbs.config.loading import load_agent, load_station
from cbs.emulator.scenario import EmulatedSu, Scenario
from tests.integration.bed import LEASE_S, Bed
from tests.support import ROOT, require, run_cbs, wait_for

SCENARIO = Scenario(su=(EmulatedSu(name="su1", limit_dbm=5),), protection=0.5, window=20)
UNITS = ["cbs.service", "cbs-agent@.service"]


@pytest.fixture(params=["path", "abstract"])
def manager(request, tmp_path):
    """Return the environment for a service, and a function that waits for its next message."""
    name = str(tmp_path / "notify") if request.param == "path" else f"@cbs-{secrets.token_hex(8)}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as stand_in:
        stand_in.bind(name.replace("@", "\0"))
        stand_in.settimeout(120)
        environment = os.environ | {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "400000"}
        yield environment, lambda: stand_in.recv(4096).decode()


@pytest.mark.parametrize("name", ["station", "su1"])
def test_ready_watchdog_and_stopping_even_when_deaf_or_alone(tmp_path, manager, name):
    environment, next_message = manager
    with Bed(tmp_path, SCENARIO) as bed:
        bed.start(name, env=environment)
        assert next_message() == "READY=1"
        for _ in range(3):
            wait_for(lambda: next_message() == "WATCHDOG=1", "the watchdog")
        bed.processes[name].terminate()
        wait_for(lambda: next_message() == "STOPPING=1", "the stop")
        assert bed.processes[name].wait(60) == 0


def test_a_port_in_use_is_bad_input_but_no_reason_for_systemd_to_give_up(tmp_path):
    with Bed(tmp_path, SCENARIO) as bed:
        port = int(bed.tables["station"]["control"]["bind"].rpartition(":")[2])
        with socket.create_server(("127.0.0.1", port)):
            by_hand = bed.cbs("run")
            bed.start("station", env=os.environ | {"NOTIFY_SOCKET": str(tmp_path / "nobody")})
            assert bed.processes["station"].wait(120) == 1
    assert (by_hand.returncode, "that port is in use" in by_hand.stderr) == (2, True)


SABOTAGES = {
    "a NaN in a command": "Learner.ask = lambda self, cap_mw, *_: cap_mw * float('nan')",
    "a crashed decoder": "BlockDecoder.decode = None",
    "a crashed task": "StatusLogger.take = None",
}


@pytest.mark.parametrize("sabotage", ["SIGTERM", *SABOTAGES])
def test_stopping_begins_by_silencing_the_sus(tmp_path, sabotage):
    program = (
        "import signal, sys; from cbs.cli.main import main; from cbs import Learner\n"
        "from cbs.feedback.iq import BlockDecoder; from cbs.daemon.status_log import StatusLogger\n"
        f"signal.signal(signal.SIGUSR1, lambda *_: exec({SABOTAGES.get(sabotage)!r}, globals()))\n"
        "sys.exit(main(sys.argv[4:]))"
    )
    # The lease is long, so that only a command can explain the silence.
    with Bed(tmp_path, SCENARIO, control={"lease_s": 3.0}) as bed:
        bed.start("emulator", "su1")
        bed.start("station", prefix=(sys.executable, "-c", program))
        bed.wait_on_air()
        station = bed.processes["station"]
        station.send_signal(signal.SIGTERM if sabotage == "SIGTERM" else signal.SIGUSR1)
        assert station.wait(60) == (0 if sabotage == "SIGTERM" else 1)
        ended_s = time.monotonic()
        assert bed.truth_after(ended_s + 0.5)["last_on_clock_s"][0] < ended_s + 0.2
    faults = run_cbs("export", tmp_path / "state", "--kind", "fault").stdout
    assert (",the station," in faults) == (sabotage != "SIGTERM")


def test_the_example_agent_gets_power_and_drops_it_with_its_lease(tmp_path):
    with Bed(tmp_path, SCENARIO, with_keys=True) as bed, (tmp_path / "radio").open("w") as radio:
        bed.start("emulator", "station")
        address = bed.tables["station"]["control"]["bind"]
        bed.processes["example"] = subprocess.Popen(
            [
                sys.executable,
                ROOT / "examples/minimal_agent.py",
                "su1",
                address,
                "keys/su1.key",
                "keys/station.pub",
            ],
            cwd=tmp_path,
            stdout=radio,
        )

        def settings():
            return [json.loads(line) for line in (tmp_path / "radio").read_text().split("\n")[:-1]]

        wait_for(lambda: (status := bed.status()) and status.probes > 20, "probes", timeout_s=120)
        bed.stop("station", how=signal.SIGKILL)
        wait_for(lambda: settings()[-1]["power_mw"] == 0, "the end of the lease")
    assert 0 < max(setting["power_mw"] for setting in settings()) <= 10
    assert max(setting["valid_for_s"] for setting in settings()) <= LEASE_S


@pytest.fixture
def unit(request, tmp_path):
    """The unit as shipped, but for the path of the command, which systemd wants to exist."""
    require(shutil.which("systemd-analyze"), "Debian's systemd")
    text = (ROOT / "deploy" / request.param).read_text()
    path = tmp_path / request.param.replace("@", "@su1")
    path.write_text(text.replace("/opt/cbs/bin/cbs", shutil.which("true")))
    return path


@pytest.mark.parametrize("unit", UNITS, indirect=True)
@pytest.mark.parametrize(
    "check", [["verify", "--recursive-errors=no"], ["security", "--offline=true", "--threshold=25"]]
)
def test_systemd_accepts_the_unit_and_scores_it_at_most_2_5(unit, check):
    done = subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_example_configurations_load():
    assert load_station(ROOT / "deploy/station.toml").bounds.observe_only
    assert load_agent(ROOT / "deploy/su1.toml").driver == "xmlrpc"
