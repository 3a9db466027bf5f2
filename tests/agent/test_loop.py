"""The public Agent class, against a station that the test plays over a real socket."""

import json
import queue
import re
import subprocess
import threading

import pytest
import zmq

import cbs
from hw.transmitter import Capabilities
from tests.support import CBS, ROOT, wait_for


@pytest.fixture
def station():
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger, router.rcvtimeo = 0, 30_000
        router.bind("tcp://127.0.0.1:*")
        yield router


def grant(station, power_mw, lease_s):
    route, raw = station.recv_multipart()
    report = json.loads(raw)
    command = {
        "version": 1,
        "type": "command",
        "su": report["su"],
        "epoch": "e",
        "seq": report["serial"],
    }
    command |= {"token": report["token"], "power_mw": power_mw, "lease_s": lease_s}
    station.send_multipart([route, b"not json"])
    station.send_multipart([route, json.dumps(command).encode()])
    return report


def grant_until(station, **fields):
    """Answer every report with 3 mW, until one has these fields."""
    wait_for(lambda: grant(station, 3.0, 30.0).items() >= fields.items(), fields)


def next_report(station, **fields):
    while not (report := json.loads(station.recv_multipart()[1])).items() >= fields.items():
        pass
    return report


def test_a_program_reads_its_power_and_reports_its_link(station):
    with cbs.Agent("SU1", 10, connect=station.last_endpoint.decode()) as agent:
        assert agent.power_mw == 0
        agent.link_snr_db = 17
        wait_for(
            lambda: grant(station, 3.0, 30.0)["link_snr_db"] == 17 and agent.power_mw == 3.0,
            "power",
        )
    assert agent.power_mw == 0
    wait_for(lambda: json.loads(station.recv_multipart()[1])["leaving"], "the farewell")


def test_the_power_ends_with_the_lease(station):
    with cbs.Agent("su1", 10, connect=station.last_endpoint.decode()) as agent:
        wait_for(lambda: grant(station, 3.0, 0.5)["power_mw"] == 3.0, "a confirmation")
        wait_for(lambda: agent.power_mw == 0, "the end of the lease")
        assert agent.running


def test_a_crash_in_the_users_transmitter_closes_it_and_is_raised(station):
    class Buggy:
        capabilities, interruptions, closed = Capabilities(), 0, False

        def apply(self, power_mw, valid_for_s):
            return 1 / 0 if power_mw else 0.0

        def close(self):
            self.closed = True

    radio = Buggy()
    agent = cbs.Agent(
        "su1", 10, connect=station.last_endpoint.decode(), transmitter=radio
    ).__enter__()
    grant(station, 3.0, 30.0)
    wait_for(lambda: not agent.running, "the crash")
    assert radio.closed
    assert agent.power_mw == 0
    with pytest.raises(ZeroDivisionError):
        agent.__exit__()


def test_a_radio_that_stays_on_at_the_end_is_reported_and_logged(station, caplog):
    class Stuck(list):
        """Empty, and so false, as any radio with a queue of packets may be."""

        capabilities, interruptions, close = Capabilities(dead_man=False), 0, list.clear

        def apply(self, power_mw, valid_for_s):
            return 50.0

    with cbs.Agent("su1", 10, connect=station.last_endpoint.decode(), transmitter=Stuck()):
        station.recv_multipart()
    assert next_report(station, leaving=True)["power_mw"] == 50.0
    assert "su1 leaves, and its radio may still be on" in caplog.text


def test_the_documented_example_is_idle_between_its_packets(station):
    code = re.search(
        r"import cbs\n\nwith .*?(?=```)", (ROOT / "docs/python-api.md").read_text(), re.S
    )[0]
    code = code.replace("tcp://127.0.0.1:5570", station.last_endpoint.decode())
    outbox, sent = queue.Queue(), []
    names = {"outbox": outbox, "send_one_burst": lambda *burst: sent.append(burst)}
    program = threading.Thread(target=exec, args=[code, names], daemon=True)
    program.start()
    for packet in ("first", "second"):
        grant_until(station, idle=True, power_mw=0)
        outbox.put(packet)
        grant_until(station, idle=False, power_mw=3.0)
        wait_for(lambda: (packet, 3.0) in sent, "the burst")  # noqa: B023 (it is called at once)
    outbox.put("unsent")
    next_report(station, idle=False, power_mw=0)
    names["agent"].__exit__()
    program.join()
    assert sent == [("first", 3.0), ("second", 3.0)]


def test_a_program_that_stops_reading_its_power_is_idle_until_it_reads_again(station):
    with cbs.Agent("su1", 10, connect=station.last_endpoint.decode()) as agent:
        grant_until(station, power_mw=3.0)
        grant_until(station, idle=True, power_mw=0, breaks=1)
        assert agent.power_mw == 0
        wait_for(lambda: grant(station, 3.0, 30.0) and agent.power_mw == 3.0, "power")


class Radio:
    capabilities, interruptions, power_mw = Capabilities(), 0, 0.0

    def apply(self, power_mw, valid_for_s):
        self.power_mw = power_mw
        return power_mw

    def close(self):
        pass


def test_the_shortest_pause_gives_up_the_power_and_is_reported(station):
    radio = Radio()
    with cbs.Agent("su1", 10, connect=station.last_endpoint.decode(), transmitter=radio) as agent:
        grant(station, 3.0, 30.0)
        assert agent.wait_for_power(30) == 3.0
        agent.idle = True
        agent.idle = False
        assert agent.power_mw == 0
        assert next_report(station, idle=True)["breaks"] == 1
        assert next_report(station, idle=False)["power_mw"] == radio.power_mw == 0
        assert agent.wait_for_power(0.01) == 0
    assert agent.wait_for_power() == 0


def test_the_agent_of_a_driven_radio_follows_its_idle_file(station, tmp_path):
    (tmp_path / "su1.toml").write_text(
        'name = "su1"\nmax_power_dbm = 10\nbandwidth_hz = 1e3\nidle_file = "su1.idle"\n'
        f'control.connect = "{station.last_endpoint.decode()}"\n'
        'transmitter = {driver = "stdout", dead_man = true}\n'
    )
    with (tmp_path / "lines").open("w") as lines:
        agent = subprocess.Popen([*CBS, "agent", "--config", tmp_path / "su1.toml"], stdout=lines)
    try:
        grant_until(station, power_mw=3.0)
        (tmp_path / "su1.idle").touch()
        grant_until(station, idle=True)
        assert json.loads((tmp_path / "lines").read_text().splitlines()[-1])["power_mw"] == 0
        (tmp_path / "su1.idle").unlink()
        grant_until(station, idle=False, power_mw=3.0)
    finally:
        agent.terminate()
        agent.wait()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "<b>"}, "name is '<b>'"),
        ({"max_power_dbm": float("nan")}, "max_power_dbm is nan"),
        ({"connect": "127.0.0.1:5570"}, "expected tcp://HOST:PORT"),
        ({"key_file": "su1.key"}, "give both or neither"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(cbs.InputError, match=message):
        cbs.Agent(**{"name": "su1", "max_power_dbm": 10} | arguments)
