"""The steps that docs/radios.md gives for Companion, through its own compiler and XML-RPC block."""

import json
import subprocess
from contextlib import closing, suppress
from itertools import pairwise

import numpy as np
import pytest

from hw.errors import RadioError
from hw.transmitter import Channel
from hw.xmlrpc_radio import XmlRpcSettings
from hw.zmq_iq import ZmqReceiverSettings
from tests.hw.flowgraphs import EXAMPLE, gnuradio
from tests.support import free_port, wait_for


def design(iq_address, xmlrpc_port):
    """A carrier through the dead-man block to a ZeroMQ sink. Companion's YAML may be JSON."""
    source_code = (EXAMPLE / "dead_man.py").read_text()
    blocks = {
        "su1": ("variable", {"value": "[0, 0]"}),
        "server": ("xmlrpc_server", {"addr": "127.0.0.1", "port": str(xmlrpc_port)}),
        "carrier": ("analog_const_source_x", {"type": "complex", "const": "1"}),
        "throttle": ("blocks_throttle", {"type": "complex", "samples_per_second": "2e5"}),
        "timer": ("epy_block", {"_source_code": source_code, "command": "su1"}),
        "sink": ("zeromq_pub_sink", {"type": "complex", "address": iq_address}),
    }
    options = {"id": "su", "generate_options": "no_gui", "run_options": "run"}
    return {
        "options": {"parameters": options, "states": {}},
        "blocks": [
            {"name": name, "id": kind, "parameters": parameters, "states": {"state": "enabled"}}
            for name, (kind, parameters) in blocks.items()
        ],
        "connections": [
            [a, "0", b, "0"] for a, b in pairwise(["carrier", "throttle", "timer", "sink"])
        ],
        "metadata": {"file_format": 1},
    }


def opened(open_):
    def attempt():
        with suppress(RadioError):
            return open_()

    return closing(wait_for(attempt, "the flowgraph"))


def test_a_companion_flowgraph_takes_a_power_and_drops_it_by_itself(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    address, port = f"tcp://127.0.0.1:{free_port()}", free_port()
    (tmp_path / "su.grc").write_text(json.dumps(design(address, port)))
    with gnuradio("/usr/bin/grcc", "-o", tmp_path, tmp_path / "su.grc") as compiler:
        assert compiler.wait(120) == 0
    keys = {"variable": "su1", "full_scale_dbm": 20, "dead_man": True, "timeout_s": 5}
    transmitter = XmlRpcSettings(url=f"http://127.0.0.1:{port}", **keys)
    with (
        gnuradio(tmp_path / "su.py", stderr=subprocess.DEVNULL),
        opened(ZmqReceiverSettings(address=address, sample_rate_hz=2e5).open) as antenna,
        opened(lambda: transmitter.open(Channel("su1", 0, 1e4, 20))) as radio,
    ):

        def level():
            return np.abs(wait_for(lambda: antenna.read(1), "samples").samples).max()

        assert level() == 0
        radio.apply(25.0, 2.0)
        assert wait_for(level, "the carrier") == pytest.approx(0.5)
        wait_for(lambda: level() == 0, "the timer", 10)
