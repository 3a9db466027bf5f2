"""Recordings for the PUCCH tests, from an OFDM modulator that shares no code with the product."""

import json

import numpy as np
import pytest

from cbs.links.base import Feedback
from cbs.links.nr.cell import Message
from cbs.links.nr.format0.layout import layouts_of
from cbs.links.nr.matcher import Matcher
from cbs.links.nr.modulator import resource_grid
from cbs.links.nr.narrowband import Narrowband
from cbs.links.nr.settings import Pucch0Settings, Pucch1Settings
from cbs.settings import validate
from tests.support import shared

ONE = {"n_prb": 8, "start_prb": 1, "hopping_id": 77, "initial_cyclic_shift": 5}
TWO = {**ONE, "n_symbols": 2, "intra_slot_hopping": True, "second_hop_prb": 7}
CELLS = {
    "1 symbol": ONE,
    "1 symbol, 2 bits": {**ONE, "n_harq_bits": 2},
    "1 symbol, group hopping": {**ONE, "group_hopping": "enable", "scs_khz": 30, "start_symbol": 0},
    "2 symbols": {**ONE, "n_symbols": 2, "start_symbol": 6},
    "2 hops, 2 bits": {**TWO, "n_harq_bits": 2, "group_hopping": "enable", "scs_khz": 30},
}
every_cell = pytest.mark.parametrize("keys", CELLS.values(), ids=CELLS)


def vectors():
    """Yield each reference vector's truth, its keys as `--set` gives them, and its grids."""
    truth = json.loads(shared("captures/nr_pucch0/pucch_format0_grids.truth.json").read_text())
    with np.load(shared("captures/nr_pucch0/pucch_format0_grids.npz")) as grids:
        for vector in truth["vectors"]:
            keys = {k: str(v) for k, v in vector.items() if k in Pucch0Settings.model_fields}
            yield vector, keys, grids[vector["key"]]


def cell(keys, **more):
    return validate(Pucch0Settings, {**keys, **more})


def long_cell(keys, **more):
    return validate(Pucch1Settings, {**keys, **more})


def ofdm(grids, scs_khz, fft_size=128, delay=0.0, ppm=0.0, carrier_hz=0.0):
    """Sample the sum of TS 38.211 §5.3.1, `delay` samples late, with the phase term of §5.4."""
    mu, width = scs_khz // 30, grids.shape[2]
    # In units of a 2048th of a symbol's body.
    lengths = [2192 + (16 << mu) * (i % (7 << mu) == 0) for i in range(14 * len(grids))]
    ends = np.cumsum(lengths)
    count = round(15 * fft_size * len(grids) * (1 + ppm * 1e-6))
    times = (np.arange(count) - delay) / (1 + ppm * 1e-6) * 2048 / fft_size
    out = np.zeros(count, complex)
    for elements, end, length in zip(grids.reshape(-1, width), ends, lengths, strict=True):
        if len(used := np.flatnonzero(elements)):
            low, high = np.searchsorted(times, [end - length, end])
            turns = np.outer(times[low:high] - end, used - width // 2) / 2048
            turns -= carrier_hz * (end - 2048) / (2048e3 * scs_khz) % 1
            out[low:high] = np.exp(2j * np.pi * turns) @ elements[used]
    return out / np.sqrt(fft_size)


def noise(rng, count, snr_db=0.0):
    """Return white noise that gives a unit resource element this SNR."""
    return rng.standard_normal(2 * count, np.float32).view("c8") * (0.5**0.5 / 10 ** (snr_db / 20))


def shifted(samples, subcarriers, fft_size=128):
    return samples * np.exp(2j * np.pi * subcarriers * np.arange(len(samples)) / fft_size)


def traffic(settings, rng, slots, first_slot=0, empty=0.0, requests=0.2):
    """Return random grids, and the outcomes that they should give."""
    messages = [
        None
        if rng.random() < empty
        else Message(tuple(rng.random(settings.n_harq_bits) < 0.5), rng.random() < requests)
        for _ in range(slots)
    ]
    ours = settings.cell()
    grids = [resource_grid(ours, first_slot + i, m) for i, m in enumerate(messages)]
    expected = [
        "unheard" if m is None else "ack" if m.acks[bit] else "nack"
        for m in messages
        for bit in range(settings.n_harq_bits)
    ]
    return np.array(grids), expected


def decode(settings, samples, fft_size=128, **options):
    decoder = settings.decoder(fft_size * settings.scs_khz * 1e3, **options)
    return decoder.feed(samples.astype(np.complex64)) + decoder.flush()


def feedback(records):
    return [record for record in records if isinstance(record, Feedback)]


def outcomes(*arguments, **options):
    return [record.outcome for record in feedback(decode(*arguments, **options))]


def wrong(got, expected):
    """Count the outcomes that were heard, but are not what was sent."""
    return sum(g not in ("unheard", e) for g, e in zip(got, expected, strict=True))


def problems(records):
    return {record.details["problem"] for record in feedback(records) if record.blind}


def uplink(
    settings, rng, slots, pattern="U", first_slot=0, nacks=0.3, requests=0.0, resources=None
):
    """Return grids with a PUCCH in each U of a repeating pattern, and each one's bits by slot."""
    ours, sent = settings.cell(), {}
    grids = np.zeros((slots, 14, 12 * settings.n_prb), complex)
    for slot in range(slots):
        if pattern[(first_slot + slot) % len(pattern)] == "U":
            count = rng.integers(1, 3) if settings.n_harq_bits == "auto" else settings.n_harq_bits
            sent[slot] = tuple((rng.random(count) >= nacks).tolist())
            message = Message(sent[slot], rng.random() < requests)
            resource = rng.choice(resources or len(ours.resources))
            grids[slot] = resource_grid(ours, first_slot + slot, message, resource)
    return grids, sent


def heard(records, lead=0, receiver=None):
    """Return the bits that were heard by slot, at 1,920 samples each."""
    bits = {}
    for record in feedback(records):
        if record.outcome != "unheard" and receiver in (None, record.receiver):
            slot = (record.start_sample - lead + 60) // 1920
            bits[slot] = (*bits.get(slot, ()), record.outcome == "ack")
    return bits


def misread(bits, sent):
    return [slot for slot in bits if bits[slot] != sent.get(slot)]


def interference(rng, count, lowest, highest):
    """Return unit noise between two frequencies, in subcarriers of a 128-point transform."""
    frequencies = np.fft.fftfreq(count) * 128
    return np.fft.ifft(
        noise(rng, count) * ((lowest <= frequencies) & (frequencies < highest)), norm="ortho"
    )


def first_slot_scores(settings, samples, count):
    """Score a format 0 resource's sequences of slot 0, at so many starts a body apart."""
    ours = settings.cell()
    stream, (layout,) = Narrowband(ours, 128, 0), layouts_of(ours)
    stream.extend(samples)
    starts = 64.0 * np.arange(count)
    return Matcher.at(stream, layout.place).scores(8.0, starts, np.zeros(1), layout.by_slot[0])
