"""Frames, radio channels and reference data for the Wi-Fi tests and benchmarks."""

import csv
import json

import numpy as np
from scipy import fft

from cbs.links.base import Feedback, Frame
from cbs.links.wifi import mac
from cbs.links.wifi.modulator import ht_frame, legacy_frame
from cbs.links.wifi.receiver import Receiver
from cbs.links.wifi.settings import WifiSettings
from tests.support import shared

AP, STATION, OTHER = "02:00:00:00:00:0a", "02:00:00:00:00:0b", "02:00:00:00:00:0c"
SIFS = 320
ACK = legacy_frame(mac.ack(AP), 24)


def packet(sequence, length=100, **options):
    payload = np.random.default_rng(sequence).bytes(length - 30)
    return mac.data(STATION, AP, sequence, payload, **options)


def control(subtype, *addresses):
    """Return a control frame: 11 is an RTS, 12 a CTS."""
    octets = b"".join(bytes.fromhex(address.replace(":", "")) for address in addresses)
    return mac.with_fcs(bytes([subtype << 4 | 4, 0, 0, 0]) + octets)


def edited(mpdu, at, octets):
    return mac.with_fcs(mpdu[:at] + octets + mpdu[at + len(octets) : -4])


def block_ack(first, bits, station=STATION, size=64, **options):
    """`bits` is written with the first packet on the left."""
    return mac.block_ack(AP, station, first, int(bits[::-1], 2), bits=size, **options)


def modulate(psdu, rate, **options):
    """A rate is in Mbit/s, or is (MCS, short guard interval)."""
    if isinstance(rate, int):
        return legacy_frame(psdu, rate, **options)
    return ht_frame(psdu, *rate, **options)


def join(*parts):
    """Lay frames end to end; a number is that many idle samples."""
    arrays = [np.zeros(part) if isinstance(part, int) else part for part in parts]
    return np.concatenate([np.zeros(0), *arrays]).astype(np.complex64)


def noisy(samples, snr_db, rng, power=1.0):
    """SNR is a frame's power over that of the noise in the whole sampled band."""
    noise = rng.standard_normal(2 * len(samples), np.float32).view(np.complex64)
    return (samples + noise * (power / 2) ** 0.5 * 10 ** (-snr_db / 20)).astype(np.complex64)


def shifted(samples, offset_hz, sample_rate_hz=20e6):
    turns = offset_hz / sample_rate_hz * np.arange(len(samples))
    return (samples * np.exp(2j * np.pi * turns)).astype(np.complex64)


def resampled(samples, ratio):
    """Return `ratio` times as many samples: by an FFT to 8 times the rate, then a parabola."""
    padded = np.r_[samples, np.zeros(fft.next_fast_len(len(samples) + 64) - len(samples))]
    spectrum, half = fft.fft(padded), len(padded) // 2
    fine = 8 * fft.ifft(np.r_[spectrum[:half], np.zeros(7 * len(padded)), spectrum[half:]])
    time = np.arange(round(len(samples) * ratio)) * 8 / ratio
    nearest = np.rint(time).astype(int)
    before, here, after, part = fine[nearest - 1], fine[nearest], fine[nearest + 1], time - nearest
    curve = here + part * (after - before) / 2 + part**2 * (after - 2 * here + before) / 2
    return curve.astype(np.complex64)


def decode(samples, sample_rate_hz=20e6, cuts=(), live=False, first_sample=0, **keys):
    decoder = WifiSettings(**keys).decoder(sample_rate_hz, first_sample, live)
    records = [record for block in np.split(samples, cuts) for record in decoder.feed(block)]
    return records + decoder.flush()


def frames(records):
    return [record for record in records if isinstance(record, Frame)]


def kinds(records):
    return [frame.kind for frame in frames(records)]


def feedback(records):
    return [record for record in records if isinstance(record, Feedback)]


def capture(name):
    """Return a real recording, and the frames that another receiver found in it."""
    path = shared(f"captures/wifi/{name}.ci16")
    samples = np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)
    return samples, json.loads(path.with_suffix(".truth.json").read_text())["frames"]


CAPTURES = [
    *(f"conducted_11a_{rate}mbps" for rate in (6, 18, 24, 48)),
    *(f"conducted_11n_{rate}mbps" for rate in (6.5, 19.5, 39, 65)),
    *(f"radiated_11n_{rate}mbps" for rate in (6.5, 19.5)),
    "radiated_single_ack",
]


def surviving_acks(snr_db, draws, rng):
    """Add noise to the captures, `snr_db` below their ACKs; return the share of intact ACKs left."""
    found = total = 0
    for samples, truth in map(capture, CAPTURES):
        acks = [frame for frame in truth if frame["type"] == "ack" and frame["preamble_intact"]]
        for _ in range(draws if acks else 0):
            power = np.mean([ack["rms"] ** 2 for ack in acks])
            heard = frames(decode(noisy(samples, snr_db, rng, power)))
            starts = [frame.start_sample for frame in heard if frame.kind == "ack"]
            found += sum(any(abs(s - ack["start_sample"]) <= 8 for s in starts) for ack in acks)
            total += len(acks)
    return found / total


def ideal_loss(mcs, length):
    """Return subcarrier SNRs and losses of a receiver that is told the timing and the channel."""
    with shared("measurements/ns3_80211_awgn_per.csv").open() as file:
        rows = [
            (float(row["snr_db"]), float(row["per"]))
            for row in csv.DictReader(file)
            if (row["coding"], row["mcs"], row["frame_bytes"]) == ("BCC", str(mcs), str(length))
        ]
    return np.array(rows).T


def loss(rate, length, snr_db, count, rng):
    """Return the share of frames lost in white noise, at random times and carrier offsets.

    As in the ideal curves, the SNR is that of a subcarrier: noise in empty ones does not count.
    """
    snr_db += 10 * np.log10((52 if isinstance(rate, int) else 56) / 64)
    receiver, lost = Receiver(), 0
    clean = [
        shifted(modulate(packet(n, length), rate, scrambler_state=n + 1), rng.uniform(-2e5, 2e5))
        for n in range(8)
    ]
    for index in range(count):
        samples = noisy(join(int(rng.integers(200, 400)), clean[index % 8], 100), snr_db, rng)
        lost += not any(found.frames for found in receiver.feed(samples) + receiver.flush())
    return lost / count


def snr_at(snrs_db, losses, level=0.1):
    """Return where a loss curve first falls through `level`."""
    after = int(np.argmax(np.asarray(losses) <= level))
    assert after > 0, "the curve does not cross the level"
    logs = np.log(np.maximum([losses[after], losses[after - 1]], 1e-4))
    return float(np.interp(np.log(level), logs, [snrs_db[after], snrs_db[after - 1]]))
