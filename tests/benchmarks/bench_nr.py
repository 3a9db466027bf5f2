"""The NR links: speed, memory, wrong locks, false alarms and sensitivity."""

import csv
import time
import tracemalloc

import numpy as np
from scipy.special import j0

from cbs.links.nr.cell import Message
from cbs.links.nr.matcher import threshold
from cbs.links.nr.modulator import modulate, resource_grid
from tests.benchmarks.figure import Figure
from tests.links.nr.acquisitions import acquire
from tests.links.nr.cells import ONE, TWO, cell, long_cell
from tests.links.nr.decoding import feedback, first_slot_scores
from tests.links.nr.signals import noise, ofdm, uplink
from tests.support import shared

# TS 38.104 Annex G: the TDLC300 channel, with a greatest Doppler shift of 100 Hz.
DELAYS_S = 1e-9 * np.array([0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595])
POWERS_DB = np.array([-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8, -6.6, -7.1, -13, -14.2, -16])
DOPPLER_HZ = 100
BATCH = 200
HARDEST = {**TWO, "n_prb": 51, "scs_khz": 30, "group_hopping": "enable", "n_harq_bits": 2}
# srsRAN's default set of eight resources on four blocks.
EIGHT = [{"start_prb": prb, "initial_cyclic_shift": s} for prb in (0, 50, 1, 49) for s in (0, 6)]
LONG = {**TWO, "n_symbols": 14, "start_prb": 0, "n_harq_bits": 2, "carrier_hz": 0}


def speed():
    rng, rate_hz, timed = np.random.default_rng(0), 23.04e6, {"frame_start_sample": 0}
    links = {
        "format 0, 15 kHz, 1 symbol": cell(ONE, **timed),
        "format 0, 30 kHz, 2 hops": cell(HARDEST, **timed),
        "format 1, 30 kHz, 2 hops": long_cell(HARDEST, n_symbols=14, **timed),
        "format 1, 30 kHz, 8 resources": long_cell(timed, scs_khz=30, n_prb=51, resources=EIGHT),
    }
    for name, link in links.items():
        grids, _ = uplink(link, rng, link.slots_per_frame, nacks=0.1)
        frame = ofdm(grids, link.scs_khz, link.fft_size(rate_hz))
        hiss = noise(rng, 20 * len(frame), 15)
        # When the UE is idle, the tracker and the search both run.
        for state, samples in {"busy UE": np.tile(frame, 20) + hiss, "idle UE": hiss}.items():
            decoder = link.decoder(rate_hz, live=True)
            blocks = np.split(samples.astype(np.complex64), 100)
            start_s = time.process_time()
            for block in 10 * blocks:
                decoder.feed(block)
            times = 2 / (time.process_time() - start_s)
            yield Figure(f"live, 23.04 MS/s, 2 ms blocks, {name}, {state}", times, "x real", 2)


def memory():
    rng, link = np.random.default_rng(0), cell(HARDEST)
    decoder, block = link.decoder(23.04e6), noise(rng, 1 << 18)
    tracemalloc.start()
    for _ in range(150):
        decoder.feed(block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Figure(
        "decoder's peak memory, on a recording with no PUCCH", peak / 1e6, "MB", at_most=80
    )


def read(link, batches):
    decoder = link.decoder(128e3 * link.scs_khz, live=True)
    records = [record for samples in batches for record in decoder.feed(samples)]
    return np.array([record.outcome for record in feedback(records + decoder.flush())])


def acks(link, rng, slots, snr_db, fading):
    """Yield slots that each hold an ACK. The channel's echoes all lie inside the prefix."""
    ours, message = link.cell(), Message((True,) * link.n_harq_bits)
    grids = np.array([resource_grid(ours, slot, message) for slot in range(BATCH)])
    lags_s = np.subtract.outer(*2 * [np.arange(BATCH) * 0.01 / link.slots_per_frame])
    colour = np.linalg.cholesky(j0(2 * np.pi * DOPPLER_HZ * lags_s) + 1e-8 * np.eye(BATCH))
    powers = 10 ** (POWERS_DB / 10) / np.sum(10 ** (POWERS_DB / 10))
    # The hops lie at the edges of 25 blocks, as in the conformance test.
    subcarriers = np.arange(grids.shape[2]) + 12 * (25 - link.n_prb) * (
        np.arange(grids.shape[2]) >= 48
    )
    paths = np.exp(-2e3j * np.pi * link.scs_khz * np.outer(DELAYS_S, subcarriers))
    for _ in range(slots // BATCH):
        gains = colour @ noise(rng, BATCH * 12).reshape(BATCH, 12) * np.sqrt(powers) @ paths
        faded = grids * gains[:, None] if fading else grids
        samples = np.concatenate([modulate(grid, link.scs_khz, 128) for grid in faded])
        yield samples + noise(rng, len(samples), snr_db)


def snr_for_1_percent_missed(link, fading, snr_db):
    """Step by 1 dB until 1% is crossed, and interpolate the logarithm of the miss rate."""
    missed, slots = {}, 6000
    while not (missed and min(missed.values()) <= 0.01 < max(missed.values())):
        got = read(link, acks(link, np.random.default_rng(1), slots, snr_db, fading))
        missed[snr_db] = max(np.mean(got != "ack"), 0.5 / slots)
        snr_db += 1 if missed[snr_db] > 0.01 else -1
        assert snr_db < 40, f"the miss rate has a floor: {missed}"
    levels = sorted(missed, key=missed.get)
    return np.interp(np.log(0.01), np.log([missed[level] for level in levels]), levels)


def false_rate(link, slots, outcomes, other=None, other_db=0):
    """Measure with the timing settled, by a PUCCH in each slot 0. `other` sends in the rest."""
    rng = np.random.default_rng(2)
    grids = uplink(link, rng, 100, "U" + 9 * "D", nacks=0)[0] * 10 ** (15 / 20)
    if other:
        grids += uplink(other, rng, 100, "D" + 9 * "U", nacks=0.5)[0] * 10 ** (other_db / 20)
    clean = ofdm(grids, 15).astype(np.complex64)
    got = read(link, (clean + noise(rng, len(clean)) for _ in range(slots // 90)))
    return np.isin(got.reshape(-1, 10, link.n_harq_bits)[:, 1:], outcomes).mean()


def default_false_alarms():
    """Too rare to count by slots: score bare symbols, each at all 12 shifts."""
    rng, link, count, batches = np.random.default_rng(3), cell(ONE), 10_000, 400
    alarms = 0
    for _ in range(batches):
        scores = first_slot_scores(link, noise(rng, 128 * (count + 2)), count)
        alarms += np.sum(scores > threshold(1, link.false_alarm_rate / 4))
    rate = alarms / (3 * count * batches)
    yield Figure("false alarms at the default threshold", rate, "a slot", at_most=1.2e-5)


def sensitivity():
    for keys, guesses_db in (
        ({**ONE, "start_prb": 0}, (2, 6, 19)),
        ({**TWO, "start_prb": 0}, (-1, 3, 9)),
    ):
        # With one bit, half of the false alarms are ACKs.
        link = cell(keys, frame_start_sample=0, false_alarm_rate=0.02)
        default = cell(keys, frame_start_sample=0)
        name = f"{link.n_symbols} symbol(s)"
        false = 100 * false_rate(link, 20_000, ["ack"])
        yield Figure(f"{name}: false ACKs on noise, set to 1%", false, "%", at_most=1)
        cases = {
            "white noise": (link, False),
            "white noise, default threshold": (default, False),
            "TDLC300-100, one antenna": (link, True),
        }
        for (case, arguments), guess_db in zip(cases.items(), guesses_db, strict=True):
            snr_db = snr_for_1_percent_missed(*arguments, guess_db)
            yield Figure(f"{name}: SNR for 1% missed ACKs, {case}", snr_db, "dB")


def requirement():
    with shared("measurements/ts38104_pucch_format0_snr.csv").open() as file:
        for row in csv.DictReader(file):
            if (row["rx_antennas"], row["scs_khz"], row["n_prb"]) == ("2", "15", "25"):
                name = f"{row['n_symbols']} symbol(s): TS 38.104, TDLC300-100, two antennas"
                yield Figure(name, float(row["snr_db"]), "dB")


def format1_false_alarms():
    link, heard = long_cell(LONG, frame_start_sample=0), ["ack", "nack"]
    loose = long_cell(LONG, frame_start_sample=0, false_alarm_rate=0.01)
    rate = 100 * false_rate(loose, 18_000, heard)
    yield Figure("format 1: false alarms on noise, set to 1%", rate, "%", at_most=1.1)
    yield Figure(
        "format 1: the same at the default", false_rate(link, 90_000, heard), "a slot", at_most=5e-5
    )
    # Half of these have the very cyclic shift of the format 1 resource.
    short = cell(TWO, start_prb=7, intra_slot_hopping=False)
    for snr_db in (0, 6, 30):
        rate = false_rate(link, 18_000, heard, short, snr_db)
        yield Figure(f"format 1: false on format 0 at {snr_db} dB", rate, "a slot", at_most=1e-3)


def format1_sensitivity():
    # As in TS 38.104 §8.3.3: 14 symbols in two hops, and two bits. Half of false bits are ACKs.
    link = long_cell(LONG, frame_start_sample=0, false_alarm_rate=0.02)
    cases = {
        "white noise": (link, False, -8),
        "white noise, default threshold": (long_cell(LONG, frame_start_sample=0), False, -6),
        "TDLC300-100, one antenna": (link, True, 1),
    }
    for case, arguments in cases.items():
        snr_db = snr_for_1_percent_missed(*arguments)
        yield Figure(f"format 1: SNR for 1% missed ACKs, {case}", snr_db, "dB")
    yield Figure("format 1: TS 38.104 Table 8.3.3.2.2-1, 20 MHz, two antennas", -5.0, "dB")


def acquisitions():
    runs = [acquire(seed) for seed in range(1000)]
    yield Figure("acquisitions with wrong bits", sum(r.wrong > 0 for r in runs), "runs", at_most=0)
    alarms = sum(r.false_alarms for r in runs)
    yield Figure("false alarms in their 200,000 slots", alarms, "slots", at_most=5)
    for pucch_format in (0, 1):
        own = runs[pucch_format::2]
        name = f"format {pucch_format}, of {len(own)} acquisitions"
        yield Figure(f"{name}: locked within 200 slots", sum(r.heard > 0 for r in own), "runs")
        refused = sum(r.explained and not r.heard for r in own)
        yield Figure(f"{name}: refused, with a remedy", refused, "runs")


def run():
    format0 = (default_false_alarms, sensitivity)
    format1 = (format1_false_alarms, format1_sensitivity)
    # The last part needs the optional measurements, and all that follows a skip is left out.
    for part in (speed, memory, acquisitions, *format0, *format1, requirement):
        yield from part()
