"""The nr-pucch0 link: speed, memory, false alarms and sensitivity."""

import csv
import time
import tracemalloc

import numpy as np
from scipy.special import j0

from cbs.links.nr.matcher import Matcher, resource, threshold
from cbs.links.nr.modulator import modulate, resource_grid
from cbs.links.nr.narrowband import Narrowband
from cbs.links.nr.sequences import Message
from tests.benchmarks.figure import Figure
from tests.links.nr.signals import ONE, TWO, cell, feedback, noise, ofdm, traffic
from tests.support import shared

# TS 38.104 Annex G: the TDLC300 channel, with a greatest Doppler shift of 100 Hz.
DELAYS_S = 1e-9 * np.array([0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595])
POWERS_DB = np.array([-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8, -6.6, -7.1, -13, -14.2, -16])
DOPPLER_HZ = 100
BATCH = 200
HARDEST = {**TWO, "n_prb": 51, "scs_khz": 30, "group_hopping": "enable", "n_harq_bits": 2}


def speed():
    rng, rate_hz = np.random.default_rng(0), 23.04e6
    for name, keys in {"15 kHz, 1 symbol": ONE, "30 kHz, 2 hops": HARDEST}.items():
        link = cell(keys, frame_start_sample=0)
        frame = ofdm(
            traffic(link, rng, link.slots_per_frame)[0], link.scs_khz, link.fft_size(rate_hz)
        )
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
    grids = np.array([resource_grid(link, slot, Message((True,), False)) for slot in range(BATCH)])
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


def false_rate(link, slots, outcomes):
    """Measure with the timing settled, by a PUCCH in each slot 0."""
    rng = np.random.default_rng(2)
    pucch = ofdm(traffic(link, rng, 1)[0], 15)
    frames = (noise(rng, 19200, 15) + np.pad(pucch, (0, 9 * 1920)) for _ in range(slots // 9))
    return np.isin(read(link, frames).reshape(-1, 10)[:, 1:], outcomes).mean()


def default_false_alarms():
    """Too rare to count by slots: score bare symbols, each at all 12 shifts."""
    rng, link, count, batches = np.random.default_rng(3), cell(ONE), 10_000, 400
    layout, alarms = resource(link), 0
    for _ in range(batches):
        stream = Narrowband(link, 128, 0)
        stream.extend(noise(rng, 128 * (count + 2)))
        starts = 64.0 * np.arange(count)
        scores = Matcher(stream, layout).scores(8.0, starts, np.zeros(1), layout.by_slot[0])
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


def run():
    for part in (speed, memory, default_false_alarms, sensitivity, requirement):
        yield from part()
