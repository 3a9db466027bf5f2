"""Reading packet captures, beside tshark; and a fuzzing run on the parser.

`python -m tests.benchmarks.bench_pcap SECONDS` fuzzes for longer.
"""

import os
import random
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

from cbs.errors import InputError
from cbs.feedback.pcap.formats import CaptureParser
from cbs.feedback.pcap.source import PcapSettings
from cbs.feedback.pcap.timing import TimedDecoder
from cbs.links.wifi.packets import TAKE_PACKETS
from cbs.links.wifi.settings import WifiSettings
from tests.benchmarks.decoding import measured_decode, timed_decode
from tests.benchmarks.figure import Figure
from tests.links.wifi import captured
from tests.support import require, shared

FIELDS = (
    *("frame.time_epoch", "frame.len", "wlan_radio.data_rate", "wlan_radio.signal_dbm"),
    *(
        f"wlan.{name}"
        for name in ("fc.type_subtype", "ta", "ra", "seq", "fc.retry", "qos.tid", "ba.bm")
    ),
)


def _tshark_s(path):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    words = ["tshark", "-n", "-r", path, "-T", "fields", *(f"-e{field}" for field in FIELDS)]
    subprocess.run(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _feedback_s(path):
    started_s = time.process_time()
    with closing(PcapSettings(path=path).source(WifiSettings(), 0.002, 0.05)) as source:
        source.open()
        with suppress(EOFError):
            while True:
                source.read(1.0)
    return time.process_time() - started_s


def _command_s(path):
    return timed_decode(path, "--link", "wifi")[0]


def _speed(folder):
    require(shutil.which("tshark"), "tshark")
    path, empty = folder / "air.pcap", folder / "empty.pcap"
    empty.write_bytes(captured.pcap([]))
    readers = _tshark_s, _feedback_s, _command_s
    start_up_s = [min(reader(empty) for _ in range(3)) for reader in readers]
    for traffic, packets in [
        ("packets and ACKs", [*captured.exchanges(4096)] * 8),
        ("A-MPDUs", [*captured.aggregates(3072)]),
    ]:
        for save in captured.pcap, captured.pcapng:
            path.write_bytes(save(packets, snap=256))
            rounds_s = [[reader(path) for reader in readers] for _ in range(3)]
            theirs, feedback, command = (
                min(times_s) - start_s
                for *times_s, start_s in zip(*rounds_s, start_up_s, strict=True)
            )
            name = f"{traffic}, {save.__name__}"
            yield Figure(f"{name}: tshark", 1e6 * theirs / len(packets), "µs a packet")
            for reader, ours in (
                ("the station's feedback", feedback),
                ("cbs decode --json", command),
            ):
                yield Figure(f"{name}: {reader}", theirs / ours, "x tshark", at_least=5)


def _live(folder):
    """The source's own time, when a FIFO delivers a few packets every 5 ms."""
    os.mkfifo(fifo := folder / "live.pcap")
    with closing(PcapSettings(path=fifo).source(WifiSettings(), 0.002, 0.05)) as source:
        source.open()
        with fifo.open("wb", buffering=0) as pipe:
            pipe.write(captured.pcap_header())
            for count in 10, 50:
                spent_s = 0.0
                for batch in range(400):
                    now_us = round(1e6 * time.time()) - 100 * count
                    pipe.write(
                        captured.pcap_records(
                            captured.exchanges(count // 2, now_us, batch * count // 2)
                        )
                    )
                    started_s = time.thread_time()
                    source.read(0.05)
                    spent_s += time.thread_time() - started_s
                    time.sleep(0.005)
                yield Figure(
                    f"a FIFO, {count} packets at a time", 1e6 * spent_s / 400 / count, "µs a packet"
                )


def _footprint(folder):
    path = folder / "air.pcap"
    for count in 100, 5000, 500_000:
        with path.open("wb") as file:
            file.write(captured.pcap_header())
            file.writelines([captured.pcap_records(captured.exchanges(100))] * (count // 100))
        ours_s, theirs_s = measured_decode(path, "--link", "wifi")[0], _tshark_s(path)
        yield Figure(f"{2 * count:,} packets, with start-up: cbs decode --json", ours_s, "s")
        yield Figure(f"{2 * count:,} packets, with start-up: tshark", theirs_s, "s")
    peaks_mb = []
    for count in 1024, 10_240:
        path.write_bytes(captured.pcap(captured.aggregates(count), snap=128))
        peaks_mb.append(measured_decode(path, "--link", "wifi")[1])
    yield Figure("cbs decode, peak memory", peaks_mb[1], "MB")
    growth = peaks_mb[1] / peaks_mb[0]
    yield Figure("cbs decode, peak memory for ten times the length", growth, "x", at_most=1.05)


def _mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 3, 10, 100])):
        at = rng.randrange(len(content) + 1)
        edge = rng.choice([0, 1, 12, 0x7F, 0x80, 0xFFFF, 2**31, 2**32 - 1]).to_bytes(4, "little")
        piece = rng.choice([rng.randbytes(1), edge, content[rng.randrange(at + 1) :][:40]])
        content[at : at + rng.choice([len(piece)] * 9 + [0, 50])] = piece
    return bytes(content[: rng.choice([None, rng.randrange(len(content) + 1)])])


def fuzz(seconds):
    """Damage real captures at random. Any exception but a refusal ends the run.

    Each is decoded both by the interpreter and by compiled code, which must agree.
    """
    seeds = [path.read_bytes()[:6000] for path in sorted(shared("captures/pcap").glob("*.pcap"))]
    packets = [(t, octets[:99]) for t, octets in (*captured.aggregates(2), *captured.exchanges(9))]
    seeds += captured.pcapng(packets), captured.pcapng(packets, (1, 127), ">", 9)
    seeds += [captured.pcap(captured.troubled(8, seed), snap=96) for seed in range(8)]
    TAKE_PACKETS.compile()
    scope, rng = WifiSettings().scope(live=True), random.Random(0)
    runs, slowest_s, end_s = 0, 0.0, time.process_time() + seconds
    while (started_s := time.process_time()) < end_s:
        content, parser, packets = _mutated(rng.choice(seeds), rng), CaptureParser(), []
        with suppress(InputError):
            packets = parser.feed(content)
            parser.finish()
        captured.lines_both_ways(packets)
        TimedDecoder(scope, 0.002, 0.05).decode(packets, 1.0, 1.7e9)
        runs, slowest_s = runs + 1, max(slowest_s, time.process_time() - started_s)
    yield Figure("damaged captures read or refused, with no crash", runs)
    yield Figure("the slowest of them", slowest_s, "s", at_most=0.5)


def run():
    with tempfile.TemporaryDirectory() as folder:
        for measure in _speed, _live, _footprint:
            yield from measure(Path(folder))
    yield from fuzz(10)


if __name__ == "__main__":
    print(*fuzz(float(sys.argv[1])), sep="\n")
