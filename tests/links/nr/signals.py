"""Recordings for the PUCCH tests, from an OFDM modulator that shares no code with the product."""

import numpy as np

from cbs.links.nr.cell import Message
from cbs.links.nr.modulator import resource_grid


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


def recording(settings, rng, slots, snr_db, **options):
    """Return the samples of random `traffic` in noise, and the outcomes that they should give."""
    grids, expected = traffic(settings, rng, slots, **options)
    samples = ofdm(grids, settings.scs_khz)
    return samples + noise(rng, len(samples), snr_db), expected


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


def interference(rng, count, lowest, highest):
    """Return unit noise between two frequencies, in subcarriers of a 128-point transform."""
    frequencies = np.fft.fftfreq(count) * 128
    return np.fft.ifft(
        noise(rng, count) * ((lowest <= frequencies) & (frequencies < highest)), norm="ortho"
    )
