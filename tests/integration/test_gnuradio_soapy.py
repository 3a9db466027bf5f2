"""A radio with long buffers and no clock, through GNU Radio's own Soapy source."""

import re
import subprocess
import tomllib
from contextlib import closing

import pytest
import tomli_w

from cbs.cli.main import main
from cbs.config.loading import load_station
from cbs.emulator.tables import merged
from hw.buffered import BufferedReceiver
from hw.zmq_iq import ZmqReceiverSettings
from tests.hw.flowgraphs import gnuradio
from tests.hw.soapy.radios import stand_in
from tests.support import ROOT, free_port, wait_for

RATE_HZ = 1e6


@pytest.fixture(scope="module")
def flowgraph(tmp_path_factory):
    fake = stand_in("RTL-SDR", tmp_path_factory.mktemp("radio"), RATE_HZ, stamps=0)
    keys = {"address": f"tcp://127.0.0.1:{free_port()}", "sample_rate_hz": RATE_HZ}
    words = (ROOT / "tests/hw/gnuradio_soapy.py", fake.device, RATE_HZ, keys["address"])
    with gnuradio(*words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert "ready\n" in process.stdout
        yield fake, keys | {"pass_tags": True}


def test_each_overflow_is_counted(flowgraph):
    fake, keys = flowgraph
    with closing(BufferedReceiver(ZmqReceiverSettings(**keys))) as receiver:
        assert receiver.read(30)
        for count in (1, 2):
            fake.inject("read", "once -4")
            wait_for(lambda: receiver.health.overflows >= count, "the overflow", 10)  # noqa: B023
        assert receiver.health.overflows == 2


def test_the_doctors_lines_let_the_station_date_the_bursts(flowgraph, tmp_path, capsys):
    tables = {
        "receiver": {"driver": "zmq", **flowgraph[1]},
        "link": {"name": "fsk"},
        "su": [{"name": "su1", "max_power_dbm": 0}],
    }
    (path := tmp_path / "station.toml").write_text(tomli_w.dumps(tables))
    assert main(["doctor", str(path), "--seconds", "1.5"]) == 1
    report = capsys.readouterr().out
    assert float(re.search(r"PROBLEM Buffer .* (\S+) ms", report)[1]) == pytest.approx(131, abs=30)
    lines = re.search(r"(?s)\n# The station's.*(?=Problems:)", report)[0]
    path.write_text(tomli_w.dumps(merged(tables, tomllib.loads(lines))))
    with closing(source := load_station(path).source()):
        source.open()
        while source.read(30).through_s is None:
            pass
        first_s = through_s = source.read(30).through_s
        while through_s < first_s + 0.5:
            through_s = source.read(30).through_s
            assert through_s is not None
