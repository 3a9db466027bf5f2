"""Recordings and ZeroMQ: samples a second of CPU time, and memory against length."""

import multiprocessing
import os
import subprocess
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import sigmf
import zmq

from cbs.cli import listing
from cbs.links.base import Frame
from cbs.links.fsk.settings import FskSettings
from cbs.links.stream import Stream
from hw.errors import RadioError
from hw.recordings.recording import RecordingSettings
from hw.zmq_iq import ZmqReceiverSettings
from tests.benchmarks.figure import Figure
from tests.benchmarks.memory import resident_mb
from tests.hw.recordings.files import (
    RATE_HZ,
    chunk,
    encode,
    exchange,
    riff,
    wav_format,
    write_sigmf,
)
from tests.support import CBS, free_port, wait_for

SIGNAL = exchange(1_000_000)
TARGET_MSPS = 25
# What GNU Radio's sinks send when they are busy: half of a default buffer.
MESSAGE_SAMPLES = 4096


def drain(receiver, samples):
    """Return MS/s of CPU time, ZeroMQ's own threads included, and the memory gained on the way."""
    count, began_s, early_mb = 0, time.process_time(), None
    with suppress(EOFError):
        while count < samples:
            block = receiver.read(10.0)
            count += len(block.samples)
            if early_mb is None and count > samples / 10:
                early_mb = resident_mb()
    return count / (time.process_time() - began_s) / 1e6, resident_mb() - early_mb


def recordings(folder, repeats=16):
    for datatype in ("cf32", "ci16", "ci8", "cu8"):
        (path := folder / f"a.{datatype}").write_bytes(encode(SIGNAL, datatype) * repeats)
        yield f"headerless {datatype}", path
    raw = encode(SIGNAL, "ci16") * repeats
    (path := folder / "a.wav").write_bytes(riff(wav_format(), chunk(b"data", raw)))
    yield "WAV, 16 bits", path
    sigmf.fromfile(write_sigmf(folder / "a", raw, "ci16_le")).tofile(folder / "b.sigmf")
    yield "SigMF archive, ci16_le", folder / "b.sigmf"
    for datatype in ("cf64_be", "cu32_be"):
        path = write_sigmf(folder / "a", encode(SIGNAL, datatype) * repeats, datatype)
        yield f"SigMF pair, {datatype}", path


def serve(address, sink, tags):
    """A sink that is always ready, which GNU Radio could not be beside us on a small machine."""
    socket = zmq.Context().socket({"pub": zmq.PUB, "push": zmq.PUSH, "rep": zmq.REP}[sink])
    if sink == "pub":
        socket.xpub_nodrop = 1
    socket.bind(address)
    raw = SIGNAL[:MESSAGE_SAMPLES].tobytes()
    for offset in range(0, 1 << 62, MESSAGE_SAMPLES):
        if sink == "rep":
            socket.recv()
        socket.send(
            b"\xf0\x5f\x01" + offset.to_bytes(8, "little") + bytes(8) + raw if tags else raw
        )


def over_zeromq(sink, tags):
    address = f"tcp://127.0.0.1:{free_port()}"
    spawn = multiprocessing.get_context("spawn")
    server = spawn.Process(target=serve, args=(address, sink, tags), daemon=True)
    server.start()
    settings = ZmqReceiverSettings(address=address, sample_rate_hz=1, sink=sink, pass_tags=tags)

    def connect():
        with suppress(RadioError):
            return settings.open()

    # The target is for one core, so ZeroMQ's threads share ours. The sink keeps the others.
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with closing(wait_for(connect, "the sink")) as receiver:
            receiver.read(10.0)
            return drain(receiver, 50_000_000)
    finally:
        os.sched_setaffinity(0, cores)
        server.kill()
        server.join()


def decode_peak_mb(folder, repeats):
    raw = encode(SIGNAL, "ci8")
    with (path := folder / "long.ci8").open("wb") as file:
        file.writelines([raw] * repeats)
    words = [*CBS, "decode", str(path), "--link=fsk", f"--sample-rate={RATE_HZ}", "--json"]
    # From a small process: a child's peak starts at its parent's.
    measure = (
        "import resource as r, subprocess as s, sys;"
        "s.run(sys.argv[1:], check=True, stdout=s.DEVNULL, stderr=s.DEVNULL);"
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(subprocess.check_output([CBS[0], "-c", measure, *words])) * 1024 / 1e6


def per_cpu_second(count, action):
    began_s = time.process_time()
    for number in range(count):
        action(number)
    return count / (time.process_time() - began_s)


def run():
    growths_mb = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for what, path in recordings(folder):
            with closing(RecordingSettings(path=path, sample_rate_hz=RATE_HZ).open()) as receiver:
                rate_msps, growth_mb = drain(receiver, 16 * len(SIGNAL))
            growths_mb.append(growth_mb)
            path.unlink()
            yield Figure(f"recording: {what}", rate_msps, "MS/s", at_least=TARGET_MSPS)
        # This compiles the decoder too, if need be.
        stream, nans = Stream(FskSettings(), 1e6, True), np.full(1 << 16, np.nan, np.complex64)
        short_mb, long_mb = (decode_peak_mb(folder, repeats) for repeats in (2, 120))
    yield Figure("cbs decode: peak memory, ten minutes of FSK", long_mb, "MB", at_most=300)
    yield Figure(
        "cbs decode: the same, less that of ten seconds", long_mb - short_mb, "MB", at_most=5
    )

    for sink in ("pub", "push", "rep"):
        for tags in (False, True):
            rate_msps, growth_mb = over_zeromq(sink, tags)
            growths_mb.append(growth_mb)
            what = f"zmq: {sink.upper()}, {'with' if tags else 'no'} tags"
            yield Figure(what, rate_msps, "MS/s", at_least=TARGET_MSPS)
    yield Figure("memory gained while reading, worst source", max(growths_mb), "MB", at_most=5)

    blocks_hz = per_cpu_second(300, lambda n: stream.feed(nans, n * len(nans), False))
    yield Figure("skipping NaN samples", blocks_hz * len(nans) / 1e6, "MS/s", at_least=TARGET_MSPS)
    frame = Frame(10**9, 10**9 + 4000, "data", {"receiver": "e4:90:7e:15:2a:16", "snr_db": 31.5})
    lines_hz = per_cpu_second(100_000, lambda _: listing.json_lines([(frame, 0)]))
    yield Figure("cbs decode: JSON lines", lines_hz, "a second", at_least=50_000)
