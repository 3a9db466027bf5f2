import json
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import zmq

from cbs.cli import record
from cbs.cli.main import main
from hw.receiver import Block
from hw.recordings.sigmf_writer import SigmfWriter
from tests.hw.recordings.files import (
    RATE_HZ,
    encode,
    exchange,
    read_blocks,
    read_samples,
    write_sigmf,
)
from tests.support import CBS, free_port, run_cbs, shared, wait_for

SIGNAL = exchange()
RAW = SIGNAL.tobytes()


def station(tmp_path, link="", **receiver):
    keys = "\n".join(f"{key} = {json.dumps(value)}" for key, value in receiver.items())
    text = f'[receiver]\n{keys}\n[link]\nname = "fsk"\n{link}'
    (tmp_path / "station.toml").write_text(text)
    return str(tmp_path / "station.toml")


def validated(stem):
    path = stem.with_suffix(".sigmf-meta")
    validator = Path(sys.executable).with_name("sigmf_validate")
    done = subprocess.run([validator, path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(path.read_text())


def frames(*words):
    lines = run_cbs("decode", *words, "--link", "fsk", "--json").stdout.splitlines()
    return [record for record in map(json.loads, lines) if record["record"] == "frame"]


def test_a_real_capture_is_saved_as_valid_sigmf_with_the_same_frames(tmp_path):
    path = shared("captures/fsk/rwe_exchange.ci8")
    keys = {"path": str(path), "sample_rate_hz": 1e6, "frequency_hz": 868.3e6}
    config = station(tmp_path, 'profile = "rwe"', driver="recording", **keys)
    assert main(["record", f"{tmp_path}/a", "--config", config, "--seconds=9", "--checksum"]) == 0
    metadata = validated(tmp_path / "a")
    assert len(metadata["global"]["core:sha512"]) == 128
    assert metadata["captures"][0]["core:frequency"] == 868.3e6
    original = frames(path, "--sample-rate=1e6", "--set=profile=rwe")
    assert len(original) == 18
    assert frames(tmp_path / "a", "--set=profile=rwe") == original
    assert [
        (note["core:sample_start"], note["core:sample_count"], note["core:label"])
        for note in metadata["annotations"]
    ] == [(f["start_sample"], f["end_sample"] - f["start_sample"], f["kind"]) for f in original]


def test_gaps_survive_whether_counted_or_not(tmp_path):
    writer = SigmfWriter(tmp_path / "a", RATE_HZ, None, "test")
    for start, gap in [(700, False), (710, False), (720, True), (800, False), (810, True)]:
        writer.write(Block(SIGNAL[:10], start, 0.0, gap))
    writer.close()
    validated(tmp_path / "a")
    found = [(b.start_sample, len(b.samples), b.gap) for b in read_blocks(tmp_path / "a")]
    assert found == [(0, 20, False), (20, 10, True), (100, 10, True), (110, 10, True)]


@pytest.fixture
def config(tmp_path):
    write_sigmf(tmp_path / "source", SIGNAL.tobytes())
    return station(tmp_path, driver="recording", path="source.sigmf-meta")


def test_nothing_is_overwritten_unless_asked(tmp_path, config, capsys):
    words = ["record", f"{tmp_path}/a.sigmf-meta", "--config", config]
    assert main([*words, "--seconds=0.35"]) == 0
    assert main([*words, "--seconds=0.1"]) == 2
    assert "give --overwrite" in capsys.readouterr().err
    assert np.array_equal(read_samples(tmp_path / "a"), SIGNAL[:70_000])
    assert main([*words, "--seconds=0.1", "--overwrite"]) == 0
    assert np.array_equal(read_samples(tmp_path / "a"), SIGNAL[:20_000])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("source", "is the recording being read"),
        ("none/a", "is not a folder"),
        (".", "is a folder"),
        ("a.sigmf", "names an archive"),
    ],
)
def test_a_bad_name_touches_nothing(tmp_path, config, capsys, name, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    words = [f"{tmp_path}/{name}", "--config", config, "--seconds=1", "--overwrite"]
    assert main(["record", *words]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_dead_radio_is_named_and_overwrites_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(record, "GIVE_UP_AFTER_S", 0.1)
    write_sigmf(tmp_path / "a", SIGNAL.tobytes())
    address = f"tcp://127.0.0.1:{free_port()}"
    config = station(tmp_path, driver="zmq", address=address, sample_rate_hz=RATE_HZ)
    assert main(["record", f"{tmp_path}/a", "--config", config, "--seconds=1", "--overwrite"]) == 1
    assert "start the flowgraph" in capsys.readouterr().err
    assert len(read_samples(tmp_path / "a")) == len(SIGNAL)


def test_a_write_that_fails_keeps_the_samples_before_it(tmp_path, config):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (550_001, 550_001))

    # Compiled beforehand, since Numba's cache is files too.
    frames(tmp_path / "source")
    done = run_cbs(
        "record", tmp_path / "a", "--config", config, "--seconds=9", preexec_fn=limit_files
    )
    assert (done.returncode, "stopped early" in done.stderr) == (1, True)
    assert len(validated(tmp_path / "a")["annotations"]) == 2
    assert np.array_equal(read_samples(tmp_path / "a"), SIGNAL[:65_536])


@contextmanager
def recording_live(tmp_path, raw=RAW, **keys):
    """Yield `cbs record` once it has saved SIGNAL from a live source, and wants more."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        config = station(tmp_path, driver="zmq", address=address, sample_rate_hz=RATE_HZ, **keys)
        words = [*CBS, "record", tmp_path / "a", "--config", config, "--seconds=600"]
        # A test run in the background inherits an ignored SIGINT.
        heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        with subprocess.Popen(words, preexec_fn=heed, stderr=subprocess.PIPE, text=True) as process:
            try:
                socket.recv()
                socket.send(raw)
                wait_for((tmp_path / "a.sigmf-meta").exists, "the first block")
                yield process
            finally:
                process.kill()


@pytest.mark.parametrize(
    ("ending", "code", "annotations"),
    [(signal.SIGINT, 0, 4), (signal.SIGTERM, 0, 4), (signal.SIGKILL, -9, 0)],
)
def test_an_interrupt_leaves_a_valid_recording(tmp_path, ending, code, annotations):
    with recording_live(tmp_path) as process:
        process.send_signal(ending)
        assert process.wait(120) == code
    assert len(validated(tmp_path / "a")["annotations"]) == annotations
    assert np.array_equal(read_samples(tmp_path / "a"), SIGNAL)


@pytest.mark.parametrize(("keys", "annotations"), [({}, 0), ({"format": "ci16"}, 4)])
def test_a_sink_of_shorts_is_named_with_the_key_that_mends_it(tmp_path, keys, annotations):
    with recording_live(tmp_path, encode(SIGNAL, "ci16"), **keys) as process:
        process.terminate()
        assert ('remedy: set receiver.format = "ci16"' in process.communicate()[1]) == (not keys)
    metadata = json.loads((tmp_path / "a.sigmf-meta").read_text())
    assert len(metadata["annotations"]) == annotations
