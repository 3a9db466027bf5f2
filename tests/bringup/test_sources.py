"""`cbs doctor` on a source that gives no samples."""

import os
import re
import threading
import time
from contextlib import suppress

import pytest

from cbs.cli.main import main
from tests.links.wifi.air import AP, STATION
from tests.links.wifi.captured import exchanges, pcap, pcap_header, pcap_records


@pytest.fixture
def doctor(tmp_path, capsys):
    def doctor(seconds):
        (path := tmp_path / "station.toml").write_text(f"""
            receiver = {{ driver = "pcap", path = "air.pcap" }}
            link = {{ name = "wifi", pu_transmitter = "{AP}", pu_receiver = "{STATION}" }}
        """)
        return main(["doctor", str(path), "--seconds", str(seconds)]), capsys.readouterr().out

    return doctor


def test_a_saved_capture_is_counted(tmp_path, doctor):
    (tmp_path / "air.pcap").write_bytes(pcap(exchanges(90)))
    code, report = doctor(30)
    assert (code, "90 ACKs and 0 NACKs\n" in report) == (0, True)


def test_a_missing_fifo_is_named(doctor):
    code, report = doctor(0.05)
    assert (code, bool(re.search("PROBLEM Receiver .*mkfifo", report))) == (1, True)


def test_a_writer_that_holds_packets_back_gets_a_longer_lag(tmp_path, doctor):
    os.mkfifo(fifo := tmp_path / "air.pcap")

    def write():
        with suppress(BrokenPipeError), fifo.open("wb", buffering=0) as pipe:
            pipe.write(pcap_header())
            for number in range(3000):
                pipe.write(pcap_records(exchanges(1, round(1e6 * (time.time() - 0.3)), number)))
                time.sleep(0.01)

    threading.Thread(target=write, daemon=True).start()
    code, report = doctor(1)
    assert code == 1
    assert float(re.search(r"\[timing]\nmax_lag_s = (\S+)", report)[1]) == pytest.approx(
        0.5, abs=0.1
    )
