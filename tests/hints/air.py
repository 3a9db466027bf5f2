"""Signals with known faults, and what the hints make of them."""

import numpy as np

from cbs.hints.watcher import Watcher
from cbs.links.fsk.modulator import modulate
from cbs.links.fsk.settings import FskSettings
from cbs.links.stream import Stream
from hw.receiver import Block
from tests.links.wifi import air as wifi

FSK_RATE_HZ = 400e3
_BIT_RATE = 1e4


def shifted(samples, offset_hz, rate_hz=FSK_RATE_HZ):
    return wifi.shifted(samples, offset_hz, rate_hz)


def noise(count, seed=0):
    """Of unit power."""
    return np.random.default_rng(seed).normal(0, 0.5**0.5, 2 * count).view(complex)


def fsk(exchanges=4, reply_db=25, reply_hz=0, lost=0, rate_hz=FSK_RATE_HZ, seed=0, **keys):
    """Data at an Eb/N0 of 30 dB every 0.1 s, each but the first `lost` with its ACK."""
    framing, samples = (
        FskSettings(**keys).framing,
        noise(round(0.1 * rate_hz * (exchanges + 1)), seed),
    )
    for number in range(exchanges):
        at = round((0.05 + 0.1 * number) * rate_hz)
        frames = [(bytes([0, number, *range(10)]), 30, 0), (bytes([1, number]), reply_db, reply_hz)]
        for payload, level_db, offset_hz in frames[: 1 + (number >= lost)]:
            burst = shifted(
                modulate(framing.pack(payload), rate_hz, _BIT_RATE, 19e3), offset_hz, rate_hz
            )
            samples[at : at + len(burst)] += (
                burst * (10 ** (level_db / 10) * _BIT_RATE / rate_hz) ** 0.5
            )
            at += len(burst) + round(0.003 * rate_hz)
    return (0.05 * samples).astype(np.complex64)


def wifi_exchanges(reply_gain=1.0, lost=0):
    """Six data frames at 25 dB over the noise, each but the first `lost` with its ACK."""
    parts = [8000]
    for number in range(6):
        reply = wifi.ACK * reply_gain * (number >= lost)
        parts += [wifi.modulate(wifi.packet(number), 24), wifi.SIFS, reply, 8000]
    return 0.1 * wifi.noisy(wifi.join(*parts), 25, np.random.default_rng(0))


def watch(samples, link, rate_hz, datatype=None, block_samples=1 << 16):
    """Return the records and the hints."""
    samples = np.asarray(samples, np.complex64)
    stream, watcher, records = Stream(link, rate_hz, False), Watcher(link, rate_hz, datatype), []
    for start in range(0, len(samples), block_samples):
        block = Block(samples[start : start + block_samples], start, 0.0)
        watcher.add(block, found := stream.feed(block.samples, start, False))
        records += found
    watcher.add(None, found := stream.flush())
    return records + found, watcher.hints()
