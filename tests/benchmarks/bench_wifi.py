"""The Wi-Fi link's speed, memory and sensitivity.

`python -m tests.benchmarks.bench_wifi FILE.png` draws the loss curves.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from cbs.links.wifi import mac
from cbs.links.wifi.modulator import aggregate, ht_frame, legacy_frame, vht_lookalike
from tests.benchmarks.decoding import measured_decode, timed_decode
from tests.benchmarks.figure import Figure
from tests.links.wifi import air

# Our rate and its name, the reference's MCS, and the frame's length.
CURVES = [
    (6, "6 Mbit/s", 0, 32),
    (6, "6 Mbit/s", 0, 1458),
    ((3, False), "MCS 3", 3, 1458),
    ((7, False), "MCS 7", 7, 1458),
]


def _plain(rate, length):
    ack = legacy_frame(mac.ack(air.AP), min(rate, 24))
    return [(legacy_frame(air.packet(n, length), rate), ack, 1) for n in range(40)]


def _aggregated():
    exchanges = []
    for first in range(0, 4096, 1024):
        psdu = aggregate([air.packet(first + n, 1500) for n in range(16)])
        reply = legacy_frame(mac.block_ack(air.AP, air.STATION, first, 0xFFFF), 24)
        exchanges.append((ht_frame(psdu, 7, short_gi=True, aggregated=True), reply, 16))
    return exchanges


def _unread():
    rng = np.random.default_rng(0)
    replies = (
        mac.block_ack(air.AP, air.STATION, first, 2**64 - 1) for first in range(0, 4096, 512)
    )
    data = vht_lookalike(600, 7, 1, rng)
    return [(data, legacy_frame(reply, 24), 64) for reply in replies]


def _write(path, exchanges, sample_rate_hz, seconds, snr_db=30):
    """Record exchanges that fill half the time; return the true length and number of packets."""
    parts = [
        part
        for data, reply, _ in exchanges
        for part in (data, air.SIFS, reply, len(data) + len(reply) - air.SIFS)
    ]
    clean = air.resampled(air.shifted(air.join(*parts), 40e3), sample_rate_hz / 20e6)
    samples = air.noisy(clean, snr_db, np.random.default_rng(0))
    octets = (samples.view(np.float32) * 3000).astype("<i2").tobytes()
    repeats = max(1, round(seconds * sample_rate_hz / len(samples)))
    with path.open("wb") as file:
        for _ in range(repeats):
            file.write(octets)
    return repeats * len(samples) / sample_rate_hz, repeats * sum(n for *_, n in exchanges)


def _decode(path, sample_rate_hz):
    """Run the command; return its CPU time, its peak memory in MB and its number of ACKs."""
    return measured_decode(path, "--link", "wifi", "--sample-rate", sample_rate_hz)


def _speed(path):
    for name, exchanges, sample_rate_hz, snr_db, at_least in [
        ("1500 octets at 6 Mbit/s", _plain(6, 1500)[:8], 20e6, 30, 4),
        ("1500 octets at 54 Mbit/s", _plain(54, 1500), 20e6, 30, 4),
        ("100 octets at 54 Mbit/s", _plain(54, 100), 20e6, 30, 4),
        ("A-MPDUs at MCS 7, short GI", _aggregated(), 20e6, 30, 4),
        ("802.11ac, by its replies", _unread(), 20e6, 30, 4),
        ("1500 octets at 54 Mbit/s, SNR 22 dB", _plain(54, 1500), 20e6, 22, 2),
        ("1500 octets at 54 Mbit/s, 40 MS/s", _plain(54, 1500), 40e6, 30, 1),
    ]:
        seconds, packets = _write(path, exchanges, sample_rate_hz, 4e7 / sample_rate_hz, snr_db)
        cpu_s, acks = min(
            timed_decode(path, "--link", "wifi", "--sample-rate", sample_rate_hz) for _ in range(4)
        )
        assert acks == packets, f"{name}: {acks} ACKs for {packets} packets"
        speed = seconds / cpu_s
        yield Figure(f"cbs decode, 50% airtime, {name}", speed, "x real time", at_least=at_least)


def _footprint(path):
    path.write_bytes(bytes(4000))
    yield Figure("start-up, once compiled", min(_decode(path, 20e6)[0] for _ in range(3)), "s")
    exchanges, peaks_mb = _plain(54, 100), []
    for seconds in 0.5, 5:
        _write(path, exchanges, 20e6, seconds)
        peaks_mb.append(_decode(path, 20e6)[1])
    yield Figure("cbs decode, peak memory", peaks_mb[1], "MB", at_most=400)
    growth = peaks_mb[1] / peaks_mb[0]
    yield Figure("cbs decode, peak memory for ten times the length", growth, "x", at_most=1.05)


def _worst_cases():
    rng = np.random.default_rng(0)
    liar = legacy_frame(bytes(4095), 6)[:480]
    for name, samples in [
        ("noise", np.zeros(2_000_000)),
        ("a tone", air.shifted(np.ones(2_000_000), 1e6)),
        ("headers that all lie", np.tile(liar, 4000)),
    ]:
        samples = air.noisy(samples, 20, rng)
        started_s = time.process_time()
        air.decode(samples)
        speed = len(samples) / 20e6 / (time.process_time() - started_s)
        yield Figure(f"decoder alone, {name}", speed, "x real time", at_least=1)


def _curve(rate, mcs, length, count):
    """Return our loss curve and the ideal one."""
    ideal, rng = air.ideal_loss(mcs, length), np.random.default_rng(0)
    snrs_db = round(air.snr_at(*ideal)) + np.arange(-2, 5.1, 0.5)
    return (snrs_db, np.array([air.loss(rate, length, snr, count, rng) for snr in snrs_db])), ideal


def run():
    with tempfile.TemporaryDirectory() as folder:
        yield from _speed(Path(folder) / "traffic.ci16")
        yield from _footprint(Path(folder) / "traffic.ci16")
    yield from _worst_cases()
    survivors = air.surviving_acks(12, 20, np.random.default_rng(0))
    yield Figure("real ACKs that survive at 12 dB SNR", 100 * survivors, "%", at_least=90)
    for rate, name, mcs, length in CURVES:
        ours, ideal = _curve(rate, mcs, length, count=300)
        gap_db = air.snr_at(*ours) - air.snr_at(*ideal)
        yield Figure(
            f"SNR for 10% loss over the ideal, {name}, {length} octets", gap_db, "dB", at_most=4
        )


def plot(path):
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(8, 4), layout="constrained")
    axes = canvas.subplots()
    for index, (rate, name, mcs, length) in enumerate(CURVES):
        ours, ideal = _curve(rate, mcs, length, count=1000)
        print(
            f"{name}, {length} octets: {air.snr_at(*ours):.1f} dB, ideal {air.snr_at(*ideal):.1f}"
        )
        for (snrs_db, losses), style, label in (
            (ours, "o-", f"{name}, {length} octets"),
            (ideal, "--", None),
        ):
            axes.semilogy(
                snrs_db[losses > 0], losses[losses > 0], style, c=f"C{index}", ms=3, label=label
            )
    axes.plot([], [], "--", c="grey", label="ideal receiver (ns-3)")
    axes.set(xlabel="SNR on a subcarrier (dB)", ylabel="Share of frames lost", ylim=(3e-3, 1.2))
    axes.grid(alpha=0.3)
    canvas.legend(loc="outside upper center", ncols=3, frameon=False)
    canvas.savefig(path, dpi=110)


if __name__ == "__main__":
    plot(sys.argv[1])
