"""The public Agent class, against a station that the test plays over a real socket."""

import json

import pytest
import zmq

import cbs
from hw.transmitter import Capabilities
from tests.support import wait_for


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
    while not (report := json.loads(station.recv_multipart()[1]))["leaving"]:
        pass
    assert report["power_mw"] == 50.0
    assert "su1 leaves, and its radio may still be on" in caplog.text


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
