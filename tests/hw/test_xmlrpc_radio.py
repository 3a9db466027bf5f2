import socket
import threading
import time
from contextlib import suppress
from xmlrpc.server import SimpleXMLRPCServer

import pytest

from cbs.errors import InputError
from cbs.settings import validate
from hw.errors import RadioError, SettingError
from hw.transmitter import Channel
from hw.xmlrpc_radio import XmlRpcSettings
from tests.support import free_port

CHANNEL = Channel("su1", 0, 10e3, 30.0)


def settings(port, **keys):
    table = {"variable": "su1", "full_scale_dbm": 20, "dead_man": True, "timeout_s": 5}
    return validate(XmlRpcSettings, {"url": f"http://localhost:{port}", **table, **keys})


@pytest.fixture
def flowgraph():
    values = []
    with SimpleXMLRPCServer(("127.0.0.1", 0), allow_none=True, logRequests=False) as server:
        server.register_function(values.append, "set_su1")
        server.register_function(float, "set_scalar")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server.server_address[1], values
        server.shutdown()


@pytest.mark.parametrize(
    ("dead_man", "expected"),
    [(True, [[0, 0], [0.1, 15], [1, 15], [0, 0]]), (False, [0, 0.1, 1, 0])],
)
def test_a_power_becomes_an_amplitude_of_at_most_one(flowgraph, dead_man, expected):
    port, values = flowgraph
    radio = settings(port, dead_man=dead_man).open(CHANNEL)
    assert radio.capabilities.max_power_dbm == 20
    assert [radio.apply(1.0, 20.0), radio.apply(500.0, 20.0)] == [1, 100]
    radio.close()
    assert values == expected


def test_a_missing_variable_and_one_that_takes_no_validity_are_named(flowgraph):
    with pytest.raises(SettingError, match="has no set_su2"):
        settings(flowgraph[0], variable="su2").open(CHANNEL)
    with pytest.raises(RadioError, match="as dead_man is true"):
        settings(flowgraph[0], variable="scalar").open(CHANNEL)


def test_a_stopped_flowgraph_is_a_fault_that_may_pass():
    with pytest.raises(RadioError, match="is the flowgraph running"):
        settings(free_port()).open(CHANNEL)


def drip():
    while True:
        yield b"H"
        time.sleep(0.01)


OK = b"HTTP/1.0 200 OK\r\n\r\n"


@pytest.mark.parametrize(
    ("pieces", "timeout_s", "message"),
    [
        (drip(), 0.1, "no reply in 0.1 s"),
        ([], 5, "does not answer in XML-RPC"),
        ([b"HTTP/1.0 404 Not Found\r\n\r\n"], 5, "404"),
        ([OK, b"<html>hello</html>"], 5, "does not answer in XML-RPC"),
        ([OK, b"<methodResponse><params></params></methodResponse>"], 5, "no result"),
        ([OK, b"<methodResponse><par"], 5, "does not answer in XML-RPC"),
        ([OK, bytes(100_000)], 5, "over 65,536 bytes"),
    ],
)
def test_anything_but_a_timely_result_is_no_confirmation(pieces, timeout_s, message):
    def serve():
        with suppress(OSError), server.accept()[0] as connection:
            connection.recv(4096)
            for piece in pieces:
                connection.sendall(piece)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        with pytest.raises(RadioError, match=message):
            settings(server.getsockname()[1], timeout_s=timeout_s).open(CHANNEL)


@pytest.mark.parametrize(
    "url", ["localhost:8080", "https://localhost:1", "http://localhost", "http://[:]:1"]
)
def test_other_urls_are_refused(url):
    with pytest.raises(InputError, match="url is"):
        settings(0, url=url)


def test_another_full_scale_is_another_calibration():
    assert settings(1).calibration_id() == settings(2).calibration_id()
    assert settings(1).calibration_id() != settings(1, full_scale_dbm=19).calibration_id()
