import struct
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from cbs.errors import InputError
from cbs.settings import validate
from hw import gnuradio_tags
from hw.buffered import BufferedReceiver, Patience
from hw.errors import RadioError, SettingError
from hw.zmq_iq import ZmqReceiverSettings
from tests.hw.flowgraphs import gnuradio
from tests.support import free_port, wait_for


def settings(address, **keys):
    return ZmqReceiverSettings(address=address, sample_rate_hz=1e5, **keys)


def next_block(receiver):
    return wait_for(lambda: receiver.read(0.5), "a block", 20)


@pytest.fixture(scope="module")
def sinks():
    """The address of GNU Radio's sinks, less their names. Socket paths must be short."""
    script, pipes = Path(__file__).with_name("gnuradio_sinks.py"), subprocess.PIPE
    with (
        tempfile.TemporaryDirectory(dir="/tmp") as folder,
        gnuradio(script, folder, stdin=pipes, stdout=pipes) as process,
    ):
        assert "ready\n" in process.stdout
        yield f"ipc://{folder}"


@pytest.mark.parametrize("mode", ["tags", "bare"])
@pytest.mark.parametrize("kind", ["pub", "push", "rep", "keyed"])
def test_gnu_radio_sinks_deliver_every_sample(sinks, kind, mode):
    keys = {"key": "rx10"} if kind == "keyed" else {"sink": kind}
    source = settings(f"{sinks}/{kind}-{mode}", pass_tags=mode == "tags", **keys)
    with closing(source.open()) as receiver:
        blocks = [next_block(receiver) for _ in range(4)]
    samples = np.concatenate([block.samples for block in blocks])
    assert np.array_equal(samples, (samples[0].real + np.arange(len(samples))) % 1000 * (1 - 1j))
    assert blocks[-1].start_sample == len(samples) - len(blocks[-1].samples)
    assert not any(block.gap for block in blocks)


@pytest.mark.parametrize(
    ("name", "keys", "error", "message"),
    [
        ("pub-tags", {}, SettingError, "set pass_tags = true"),
        ("pub-bare", {"pass_tags": True}, SettingError, "pass_tags must match"),
        ("pub-bare", {"sink": "rep"}, RadioError, "is not a ZMQ REP Sink"),
        ("push-bare", {}, RadioError, "is not a ZMQ PUB Sink"),
        ("nobody", {}, RadioError, "start the flowgraph"),
    ],
)
def test_settings_that_do_not_match_the_sink_are_named(sinks, name, keys, error, message):
    with (
        pytest.raises(error, match=message),
        closing(settings(f"{sinks}/{name}", **keys).open()) as r,
    ):
        next_block(r)


@pytest.fixture
def publisher():
    """An XPUB socket, which tells when a subscriber has joined, and its address."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger, socket.rcvtimeo = 0, 20_000
        yield socket, f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"


def tagged(offset, count, *tags):
    header = struct.pack("<HBQQ", 0x5FF0, 1, offset, len(tags))
    return header + b"".join(tags) + np.arange(offset, offset + count, dtype=np.complex64).tobytes()


def rx_time(offset):
    return struct.pack("<Q", offset) + b"\x02\x00\x07rx_time" + b"\x06\x01"


def test_offsets_and_rx_time_tags_reveal_loss(publisher):
    socket, address = publisher
    with closing(settings(address, pass_tags=True).open()) as receiver:
        socket.recv()
        for message in [
            tagged(500, 10, rx_time(500)),
            tagged(510, 10),
            tagged(600, 0),
            tagged(600, 10),
            tagged(0, 10),
            tagged(10, 10, rx_time(14)),
        ]:
            socket.send(message)
        blocks = [next_block(receiver) for _ in range(5)]
    assert [(b.start_sample, b.samples[0], b.gap) for b in blocks] == [
        (0, 500, False),
        (10, 510, False),
        (100, 600, True),
        (110, 0, True),
        (124, 14, True),
    ]


@given(
    st.lists(st.floats(width=32), max_size=8).map(lambda parts: parts[: len(parts) // 2 * 2]),
    st.sampled_from("fd"),
    st.sampled_from([b"\x01", b"\x02\x00\x03src"]),
    st.integers(0, 9),
)
def test_a_c32_vector_may_be_floats_or_the_doubles_of_gnu_radio_3_8(parts, kind, source, count):
    vector = struct.pack(f">BBIBx{len(parts)}{kind}", 0x0A, 10, len(parts) // 2, 1, *parts)
    message = tagged(0, count, bytes(8) + b"\x02\x00\x04taps" + vector + source)
    assert gnuradio_tags.read_header(memoryview(message)).size_bytes == len(message) - 8 * count


def test_a_key_matches_whole(publisher):
    socket, address = publisher
    with closing(settings(address, key="rx1").open()) as receiver:
        socket.recv()
        socket.send_multipart([b"rx10", np.complex64(10).tobytes()])
        socket.send_multipart([b"rx1", np.complex64(1).tobytes()])
        assert next_block(receiver).samples.tolist() == [1]
        assert receiver.read(0.01) is None


def test_the_backlog_of_a_push_sink_is_never_delivered():
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger = 0
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        with closing(settings(address, sink="push").open()) as receiver:
            for _ in range(5):
                socket.send(np.complex64(-1).tobytes())

            def fresh_block():
                socket.send(np.complex64(1).tobytes())
                return receiver.read(0.1)

            assert wait_for(fresh_block, "a block").samples.tolist() == [1]


def test_a_sink_may_start_late_and_restart_which_is_a_gap():
    address = f"tcp://127.0.0.1:{free_port()}"
    with closing(BufferedReceiver(settings(address), Patience(longest_retry_s=0.2))) as receiver:
        assert "start the flowgraph" in receiver.health.fault
        for life in range(2):
            with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
                socket.linger, socket.rcvtimeo = 0, 20_000
                socket.bind(address)
                socket.recv()
                socket.send(bytes(80))
                block = next_block(receiver)
            assert (block.start_sample, block.gap) == (10 * life, life == 1)


def test_a_consumer_that_falls_behind_gets_a_counted_gap_and_fresh_samples(publisher):
    socket, address = publisher
    with closing(BufferedReceiver(settings(address, pass_tags=True))) as receiver:
        socket.recv()
        for offset in range(0, 31_000, 1000):
            socket.send(tagged(offset, 1000))
        wait_for(lambda: receiver.health.dropped_blocks, "dropped blocks")
        block = next_block(receiver)
    assert block.gap
    assert block.start_sample == block.samples[0].real >= 25_000
    assert block.arrival_s <= time.monotonic()


@pytest.mark.parametrize(
    "address", ["tcp://*:5555", "127.0.0.1:5555", "tcp://127.0.0.1", "tcp://a:0"]
)
def test_an_address_that_cannot_be_connected_to_is_refused(address):
    with pytest.raises(InputError, match="expected tcp://HOST:PORT"):
        validate(ZmqReceiverSettings, {"address": address, "sample_rate_hz": 1})


@given(st.integers(0, 2**64 - 1) | st.integers(0, 2), st.lists(st.integers(0, 14) | st.just(255)))
def test_any_tags_give_a_header_within_the_message_or_a_value_error(count, body):
    message = struct.pack("<HBQQQ", 0x5FF0, 1, 0, count, 0) + bytes(body)
    try:
        size = gnuradio_tags.read_header(memoryview(message)).size_bytes
    except ValueError:
        size = 19
    assert 19 <= size <= len(message)


def test_endlessly_nested_tags_are_refused():
    with pytest.raises(ValueError, match="over 100,000 values"):
        gnuradio_tags.read_header(memoryview(tagged(0, 0, bytes(8) + b"\x07" * 10**6)))
