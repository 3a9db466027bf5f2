"""Who gets through to the state machine."""

import json
from contextlib import ExitStack, closing

import pytest
import zmq

from cbs.control import keys
from cbs.control.server import MAX_MESSAGES_PER_S, ControlServer
from cbs.errors import BusyError
from tests.control.samples import REPORT
from tests.support import free_port, wait_for


class Bench:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.taken = folder, stack, []
        keys.create(folder, ["su1", "su2"])
        self.address = f"tcp://127.0.0.1:{free_port()}"
        self.server = stack.enter_context(
            closing(ControlServer(self.address, keys.load_station_keys(folder)))
        )
        self.context = stack.enter_context(zmq.Context())

    def dealer(self, secret):
        dealer = self.stack.enter_context(self.context.socket(zmq.DEALER))
        dealer.linger, dealer.sndhwm, dealer.sndtimeo = 0, 0, 30_000
        if secret:
            dealer.curve_secretkey, dealer.curve_publickey = secret, zmq.curve_public(secret)
            dealer.curve_serverkey = keys.read_key(self.folder / "station.pub")
        dealer.connect(self.address)
        return dealer

    def agent(self, name):
        return self.dealer(keys.read_secret(self.folder / f"{name}.key"))

    def until(self, condition):
        def served():
            while self.server.receive(
                lambda report: self.taken.append(report.su) or True, now_s=0.0
            ):
                pass
            return condition()

        wait_for(served, "the server")

    def refusal(self, dealer):
        self.until(lambda: dealer.poll(0))
        return dealer.recv_json()["reason"]


@pytest.fixture
def bench(tmp_path):
    with ExitStack() as stack:
        yield Bench(tmp_path, stack)


def test_strangers_get_nothing_through(bench):
    for secret in (None, zmq.curve_keypair()[1]):
        bench.dealer(secret).send_json(REPORT)
    bench.until(lambda: bench.server.refused)
    bench.agent("su2").send_json(REPORT | {"su": "su2"})
    bench.until(lambda: bench.taken)
    assert bench.taken == ["su2"]


def test_the_key_decides_which_su_a_peer_is(bench):
    impostor = bench.agent("su2")
    impostor.send_json(REPORT)
    assert bench.refusal(impostor) == "this key belongs to su2, not to su1"
    assert bench.taken == []


def test_a_revoked_key_is_refused_on_its_open_connection(bench):
    agent = bench.agent("su1")
    agent.send_json(REPORT)
    bench.until(lambda: bench.taken)
    bench.server.allowed = {}
    agent.send_json(REPORT)
    assert bench.refusal(agent) == "this key is revoked"
    assert bench.taken == ["su1"]


@pytest.mark.parametrize(
    ("frames", "reason"),
    [
        ([b"{"], "Invalid JSON"),
        ([b"", json.dumps(REPORT).encode()], "several frames"),
        ([b"{}"], "version is missing"),
    ],
)
def test_a_malformed_message_is_answered_and_the_next_one_is_taken(bench, frames, reason):
    agent = bench.agent("su1")
    agent.send_multipart(frames)
    assert reason in bench.refusal(agent)
    agent.send_json(REPORT)
    bench.until(lambda: bench.taken == ["su1"])


def test_an_oversized_message_never_arrives(bench):
    agent = bench.agent("su1")
    with agent.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        agent.send_json(REPORT | {"padding": "x" * 5000})
        bench.until(lambda: monitor.poll(0))
        agent.disable_monitor()
    assert bench.taken == []


def test_the_rate_is_limited_by_key_however_many_connections_it_has(bench):
    for agent in (bench.agent("su1"), bench.agent("su1")):
        for _ in range(MAX_MESSAGES_PER_S):
            agent.send_json(REPORT)
    bench.agent("su2").send_json(REPORT | {"su": "su2"})
    bench.until(lambda: bench.server.refused == MAX_MESSAGES_PER_S and "su2" in bench.taken)
    assert bench.taken.count("su1") == MAX_MESSAGES_PER_S


def test_a_port_in_use_is_named(bench):
    with pytest.raises(
        BusyError, match=f"control.bind is '{bench.address}', and that port is in use"
    ):
        ControlServer(bench.address, None)
