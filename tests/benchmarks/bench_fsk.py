"""The fsk link: sensitivity, false alarms, speed against rtl_433, and memory."""

import contextlib
import io
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from cbs.cli.main import main
from cbs.emulator.primaries.fsk import FskPrimary
from tests.benchmarks.figure import Figure
from tests.links.fsk.air import ACK, DATA, Air, kinds
from tests.links.fsk.air import run as run_decoder
from tests.support import CBS, require, shared

AIR = Air(1e6)
SECONDS = 20
ROUNDS = 7


def run():
    rng = np.random.default_rng(0)
    yield from _sensitivity(rng)
    yield from _false_alarms(rng)
    yield from _live_costs(rng)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "air.cu8"
        traffic = _traffic(rng)
        yield from _memory(path, traffic)
        require(shutil.which("rtl_433"), "rtl_433")
        yield from _race(path, "70% airtime", traffic, "generic", "d391d391", 66)
        idle = _to_cu8(0.3 * AIR.noise(10**6, 30, rng))
        yield from _race(path, "noise", idle, "generic", "d391d391", 0)
        real = np.fromfile(shared("captures/fsk/rwe_exchange.ci8"), np.uint8) ^ 0x80
        yield from _race(path, "the rwe recording", real.tobytes(), "rwe", "67686768", 18)


def _sensitivity(rng):
    cases = [
        ("", 14, {}, 3),
        ("", 12, {}, None),
        ("", 11, {}, None),
        ("", 10, {}, None),
        (", BT 0.5, clock ±1%", 14, {"bt": 0.5, "clock": 0.01}, 3),
        (", BT 0.5, clock ±1%", 12, {"bt": 0.5, "clock": 0.01}, None),
    ]
    for note, ebn0_db, impairments, most in cases:
        heard = sum(
            kinds(AIR.decode(AIR.acks(100, ebn0_db, rng, **impairments))).count("ack")
            for _ in range(20)
        )
        name = f"ACKs lost of 2000 at Eb/N0 {ebn0_db} dB, ±15 kHz{note}"
        yield Figure(name, 100 - heard / 20, "%", at_most=most)


def _false_alarms(rng):
    decoder = AIR.decoder(live=True)
    found = sum(len(decoder.feed(AIR.noise(10**6, 20, rng))) for _ in range(600))
    yield Figure("records in ten minutes of noise at 1 MS/s", found, at_most=0)


def _live_costs(rng):
    samples = AIR.acks(200, 20, rng)
    decoder = AIR.decoder(live=True)
    started_s = time.process_time()
    run_decoder(decoder, samples, block=2000)
    call_s = (time.process_time() - started_s) * 2000 / len(samples)
    yield Figure("one 2 ms block at 1 MS/s", 1e6 * call_s, "µs")
    primary = FskPrimary(rng)
    started_s = time.process_time()
    for _ in range(1000):
        primary.receive(primary.send())
    yield Figure("one packet of the emulated primary user", time.process_time() - started_s, "ms")


def _to_cu8(samples):
    parts = samples.astype(np.complex64).view(np.float32)
    return np.clip(np.rint(127.5 + 127.5 * parts), 0, 255).astype(np.uint8).tobytes()


def _traffic(rng):
    """Return 33 exchanges, in 1.3 s."""
    exchange = [AIR.frame(DATA), AIR.gap(0.001), AIR.frame(ACK), AIR.gap(0.01)]
    signal = np.concatenate([AIR.gap(0.02), *exchange * 33])
    return _to_cu8(0.5 * (signal + AIR.noise(len(signal), 45, rng)))


def _write(path, piece, seconds):
    """Repeat the piece for about that long, and return the count."""
    copies = max(1, round(seconds * AIR.rate_hz * 2 / len(piece)))
    with path.open("wb") as file:
        for _ in range(copies):
            file.write(piece)
    return copies


def _words(path, profile="generic"):
    options = f"--link fsk --sample-rate 1e6 --json --set profile={profile}"
    return ["decode", str(path), *options.split()]


def _memory(path, piece):
    # A child's peak starts from its parent's size, so a small process stands in between.
    measure = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    peaks_mb = []
    for seconds in (10, 200):
        _write(path, piece, seconds)
        words = [sys.executable, "-c", measure, *CBS, *_words(path)]
        peaks_mb.append(int(subprocess.run(words, capture_output=True, check=True).stdout) / 1024)
    yield Figure("peak memory of cbs decode on 200 s", peaks_mb[1], "MB", at_most=300)
    yield Figure("that, over its peak on 10 s", peaks_mb[1] / peaks_mb[0], "x", at_most=1.05)


def _ours(path, profile):
    """Run the whole command here, where its imports are already paid for."""
    started_s = time.process_time()
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert main(_words(path, profile)) == 0
    return time.process_time() - started_s, out.getvalue().count('"frame"')


def _theirs(path, sync_word):
    flex = f"n=fsk,m=FSK_PCM,s=100,l=100,r=3000,preamble={sync_word}"
    # Its other FSK detector finds none of these frames.
    words = f"rtl_433 -c {os.devnull} -s 1000k -Y minmax -R 0 -X {flex} -F json".split()
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run([*words, "-r", f"cu8:{path}"], capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return cpu_s, done.stdout.count(b"\n")


def _race(path, name, piece, profile, sync_word, frames):
    path.write_bytes(piece[:2000])
    our_start_s = min(_ours(path, profile)[0] for _ in range(ROUNDS))
    their_start_s = min(_theirs(path, sync_word)[0] for _ in range(ROUNDS))
    copies = _write(path, piece, SECONDS)
    rounds = [(_ours(path, profile), _theirs(path, sync_word)) for _ in range(ROUNDS)]
    (ours_s, found), (theirs_s, they_found) = map(min, zip(*rounds, strict=True))
    assert found == copies * frames, f"cbs found {found} frames of {copies * frames}"
    assert they_found or not frames, "rtl_433 decoded nothing"
    ours_s, theirs_s = ours_s - our_start_s, theirs_s - their_start_s
    length_s = copies * len(piece) / 2 / AIR.rate_hz
    yield Figure(f"cbs decode at 1 MS/s, {name}", length_s / ours_s, "x real time")
    yield Figure("  over rtl_433's speed", theirs_s / ours_s, "x", at_least=1)
