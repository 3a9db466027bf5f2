"""The `json` driver on real pipes and loopback sockets."""

import itertools
import json
import os
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime

import pytest
import tomli_w
import zmq

from cbs.config.loading import station_config
from cbs.control import keys
from cbs.errors import InputError
from tests.support import CBS, ROOT, free_port, run_cbs, wait_for

# These tests ask what arrives, not how soon.
PATIENT = {"timing": {"max_lag_s": 5}, "observe_only": True}


def config(folder, link=None, more=None, **receiver):
    tables = {
        "receiver": {"driver": "json", **receiver},
        "link": {"name": "external", **(link or {})},
    }
    return station_config({**tables, **PATIENT, **(more or {})}, folder / "station.toml")


def opened(folder, **receiver):
    source = config(folder, **receiver).source()
    source.open()
    return closing(source)


def nack(seq):
    now_s = time.time()
    line = {"version": 1, "seq": seq, "time_s": now_s, "outcome": "nack", "start_s": now_s - 0.01}
    return json.dumps(line).encode()


def next_events(source, send=lambda: None):
    def attempt():
        send()
        batch = source.read(0.02)
        return batch and batch.events

    return wait_for(attempt, "a packet")


@pytest.fixture
def publisher():
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.linger = 0
        yield socket


def test_a_fifos_writers_come_and_go(tmp_path):
    os.mkfifo(fifo := tmp_path / "lines")
    with opened(tmp_path, path="lines") as source:
        assert source.read(0) is None
        assert "lines: sends nothing" in source.status().fault
        for seq in range(2):
            fifo.write_bytes(nack(seq) + b"\n")
            assert [(event.outcome, event.timed) for event in next_events(source)] == [
                ("nack", True)
            ]
        assert (source.status().fault, source.status().gaps) == ("", 0)


def test_a_writer_outlives_a_reload_and_loses_no_line(tmp_path):
    os.mkfifo(fifo := tmp_path / "lines")
    with opened(tmp_path, path="lines") as source:
        writer = fifo.open("wb", buffering=0)
        writer.write(nack(0) + b"\n" + (second := nack(1))[:20])
        assert len(next_events(source)) == 1
    with writer:
        writer.write(second[20:] + b"\n")
        with opened(tmp_path, path="lines") as source:
            assert len(next_events(source)) == 1
            assert source.status().not_understood == {}


def test_a_reload_takes_up_a_fifo_that_was_made_anew(tmp_path):
    for seq in range(2):
        os.mkfifo(fifo := tmp_path / "lines")
        with opened(tmp_path, path="lines") as source:
            os.write(writer := os.open(fifo, os.O_WRONLY | os.O_NONBLOCK), nack(seq) + b"\n")
            os.close(writer)
            assert next_events(source)
        fifo.unlink()


@pytest.mark.parametrize("signer", ["sensor", "other", None])
def test_with_keys_only_the_named_sender_is_heard(signer, publisher, tmp_path):
    keys.create(tmp_path, ["sensor", "other"])
    if signer:
        publisher.curve_server = True
        publisher.curve_secretkey = keys.read_secret(tmp_path / f"{signer}.key")
    monitor, seqs = publisher.get_monitor_socket(zmq.EVENT_DISCONNECTED), itertools.count()
    address = f"tcp://127.0.0.1:{publisher.bind_to_random_port('tcp://127.0.0.1')}"

    def send():
        publisher.send_multipart([b"lines", nack(next(seqs))])

    with monitor, opened(tmp_path, connect=address, sender_key_file="allowed/sensor.pub") as source:
        if signer == "sensor":
            assert next_events(source, send)[0].outcome == "nack"
        else:
            wait_for(lambda: monitor.poll(0), "the handshake to fail")
            send()
            assert source.read(0.1) is None
        publisher.disable_monitor()


def test_an_oversized_frame_does_not_end_the_feed_for_good(publisher, tmp_path):
    address = f"tcp://127.0.0.1:{publisher.bind_to_random_port('tcp://127.0.0.1')}"
    with opened(tmp_path, connect=address) as source:
        next_events(source, lambda: publisher.send_multipart([b"lines", nack(0)]))
        publisher.send_multipart([b"lines", b" " * 70_000])
        wait_for(lambda: source.read(0.02) is None, "the frames before it")
        assert next_events(source, lambda: publisher.send_multipart([b"lines", nack(1)]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either path or connect"),
        ({"path": "-", "connect": "tcp://127.0.0.1:1"}, "either path or connect"),
        ({"path": "nowhere"}, "no FIFO; make one with mkfifo"),
        ({"connect": "tcp://sensor.invalid:5572"}, "with no keys; set sender_key_file"),
        ({"connect": "tcp://*:5572", "sender_key_file": "a.pub"}, "only for binding"),
        ({"path": "-", "sender_key_file": "a.pub"}, "goes with connect"),
        ({"connect": "tcp://127.0.0.1:1", "sender_key_file": "a.pub"}, "a.pub"),
        ({"path": "-", "link": {"pu_receiver": 17921}}, "pu_receiver is 17921.* in quotes"),
        (
            {"path": "-", "more": {"pu": [{"name": "a"}, {"name": "b", "pu_receiver": "1"}]}},
            "each needs one",
        ),
    ],
)
def test_a_mistake_is_named_before_anything_is_opened(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        config(tmp_path, **keys)


def test_the_external_link_decodes_no_samples(tmp_path):
    (path := tmp_path / "air.cf32").write_bytes(bytes(800))
    done = run_cbs("decode", path, "--link", "external", "--sample-rate", "1e6")
    assert (done.returncode, 'receiver.driver = "json"' in done.stderr) == (2, True)


def test_a_gnbs_log_reaches_a_station_through_the_adapter_and_an_observer(tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    tables = {"receiver": {"driver": "json", "path": "-"}, "link": {"name": "external"}, **PATIENT}
    tables |= {"feed": {"bind": address}, "web": {"enabled": False}}
    (tmp_path / "station.toml").write_text(tomli_w.dumps(tables))
    adapter = subprocess.Popen(
        [sys.executable, ROOT / "examples/srsran_log.py", "50", "30"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    observer = subprocess.Popen(
        [*CBS, "run"],
        cwd=tmp_path,
        stdin=adapter.stdout,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )

    def log():
        stamp = datetime.now(UTC).replace(tzinfo=None).isoformat(timespec="microseconds")
        adapter.stdin.write(
            f"{stamp} [SCHED   ] [D] [   970.9] Slot decisions pci=1 t=49us (1 PDSCH):\n"
            "- UE PDSCH: ue=0 c-rnti=0x4601 h_id=3 ss_id=2 rb=[0..25) symb=[1..14) cw[0]: tbs=309\n"
            "- HARQ-ACK: ue=0 rnti=0x4601 pci=1 slot_rx=401.5 h_id=3 ack=2\n".encode()
        )
        adapter.stdin.flush()

    def timed():
        return [event for event in next_events(source, log) if event.timed]

    try:
        with opened(tmp_path, connect=address) as source:
            event = wait_for(timed, "a packet that is on time")[0]
    finally:
        for process in (observer, adapter):
            process.terminate()
            process.communicate()
    assert (event.outcome, event.receiver, event.sent.size_bytes) == ("nack", "0x4601", 309)
    assert (event.sent.airtime_s, event.sent.rate_bps) == pytest.approx((250e-6, 309 * 8 / 250e-6))
