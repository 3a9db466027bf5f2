import json
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import closing
from ctypes.util import find_library

import pytest

from cbs.config.loading import load_station
from cbs.errors import InputError
from tests.feedback.pcap.sources import opened, read_events, read_fault, read_until
from tests.links.wifi.air import AP, STATION
from tests.links.wifi.captured import exchanges, pcap
from tests.support import ROOT, require

STATION_FILE = f"""
receiver = {{ driver = "pcap", KEYS }}
link = {{ name = "wifi", pu_transmitter = "{AP}", pu_receiver = "{STATION}" }}
su = [{{ name = "su1", max_power_dbm = 20 }}]
"""


@pytest.fixture
def load(tmp_path):
    def load(keys, observe_only=False, text=STATION_FILE):
        (tmp_path / "station.toml").write_text(text.replace("KEYS", keys))
        return load_station(tmp_path / "station.toml", observe_only)

    return load


def test_a_plain_file_is_only_for_observing_and_standard_input_is_no_path(load, tmp_path):
    assert load('path = "-"').receiver.path == "-"
    assert load('path = "air.pcap"').receiver.path == tmp_path / "air.pcap"
    (tmp_path / "air.pcap").write_bytes(pcap([]))
    with pytest.raises(InputError, match="observe_only"):
        load('path = "air.pcap"')
    assert not load('path = "air.pcap"', observe_only=True).receiver.live


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("frequency_hz = 5e9", "either path or interface"),
        ('path = "-", interface = "mon0"', "either path or interface"),
        ('path = "."', "is the folder"),
        ('interface = "a b"', "interface is 'a b'"),
    ],
)
def test_bad_keys_are_refused(load, keys, message):
    with pytest.raises(InputError, match=message):
        load(keys)


def test_a_capture_needs_the_wifi_link(load):
    text = re.sub("link = .*", 'link = { name = "fsk" }', STATION_FILE)
    with pytest.raises(InputError, match=r'station\.toml: receiver.*needs link\.name = "wifi"'):
        load('path = "-"', text=text)


def test_a_plain_file_is_read_to_its_end_and_never_vouches_for_the_present(tmp_path):
    (tmp_path / "air.pcap").write_bytes(pcap(exchanges(900, round(1e6 * time.time()) - 200_000)))
    with closing(opened(path=tmp_path / "air.pcap")) as source:
        batches = read_until(source, lambda batches: sum(len(b.events) for b in batches) == 900)
        assert {batch.through_s for batch in batches} == {None}
        with pytest.raises(EOFError):
            read_until(source, lambda _: False)


def test_a_fifo_may_come_late_and_outlives_its_writers_good_and_bad(tmp_path):
    fifo = tmp_path / "air.pcap"

    def write(content):
        pipes = []

        def connected(_):
            try:
                pipes.append(os.open(fifo, os.O_WRONLY | os.O_NONBLOCK))
            except OSError:
                return False
            return True

        read_until(source, connected)
        os.write(pipes[0], content)
        os.close(pipes[0])

    with closing(opened(path=fifo)) as source:
        assert "mkfifo" in source.status().fault
        os.mkfifo(fifo)
        write(pcap([(0, bytes(60))], link_type=1))
        assert read_fault(source, "Ethernet").startswith(f"{fifo}: holds")
        for _ in range(2):
            write(pcap(exchanges(3, round(1e6 * time.time()) - 1000)))
            assert [(e.outcome, e.timed) for e in read_events(source, 3)] == [("ack", True)] * 3
            assert source.status().fault == ""
            read_fault(source, "its writer has stopped")
            assert source.read(0.01) is None


def test_the_source_after_a_reload_goes_on_with_the_same_writer(tmp_path):
    os.mkfifo(fifo := tmp_path / "air.pcap")
    content, source = pcap(exchanges(4, round(1e6 * time.time()) - 1000)), opened(path=fifo)
    with fifo.open("wb", buffering=0) as pipe:
        pipe.write(content[:250])
        assert len(read_events(source, 1)) == 1
        source.close()
        pipe.write(content[250:])
        with closing(opened(path=fifo)) as successor:
            assert len(read_events(successor, 3)) == 3


def in_a_namespace(*words):
    """Only root may open /dev/net/tun everywhere, and tcpdump changes its user."""
    isolated = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    tried = subprocess.run(["env", *isolated, "test", "-w", "/dev/net/tun"], capture_output=True)
    require(tried.returncode == 0, "a way to make network namespaces and tun devices (root)")
    command = [*isolated, sys.executable, "-m", "tests.feedback.pcap.monitor", *words]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


HEARD = [["nack", 1500, True], ["ack", 1500, True], ["ack", 1500, True]]


def test_an_interface_through_libpcap_that_comes_late_overflows_and_goes_away():
    require(find_library("pcap"), "libpcap")
    found = in_a_namespace()
    assert "lo: holds Ethernet packets" in found["loopback"]
    assert "iw dev" in found["missing"]
    assert found["first"] == found["again"] == HEARD
    assert found["flooded"] == [None, 1]


def test_an_interface_through_tcpdump_and_a_fifo(tmp_path):
    require(shutil.which("tcpdump"), "tcpdump")
    assert in_a_namespace(tmp_path / "air.pcap") == HEARD
