"""A transmitter and a channel for tests, which share no signal processing with the product."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from cbs.links.base import Feedback, Frame
from cbs.links.fsk.framing import Framing
from cbs.links.fsk.settings import FskSettings

SYNC = bytes.fromhex("d391d391")
DATA, ACK, NACK = b"\x00\x07payload", b"\x01\x07", b"\x02\x07"


def pack(payload, sync):
    return Framing(sync).pack(payload)


@dataclass(frozen=True)
class Air:
    rate_hz: float = 200e3
    bit_rate: float = 10e3
    deviation_hz: float = 19e3

    def burst(self, frame, offset_hz=0.0, clock=0.0, bt=None, gain_db=0.0, phase=0.0):
        """Modulate bytes by summing their frequency on a fine grid."""
        fine = int(np.ceil(64 * self.bit_rate / self.rate_hz))
        per_bit = fine * self.rate_hz / (self.bit_rate * (1 + clock))
        bits = np.unpackbits(np.frombuffer(frame, np.uint8))
        levels = 2.0 * bits[(np.arange(int(len(bits) * per_bit)) / per_bit).astype(int)] - 1
        if bt:
            levels = gaussian_filter1d(levels, per_bit * np.sqrt(np.log(2)) / (2 * np.pi * bt))
        turns = np.cumsum(offset_hz + self.deviation_hz * levels)[::fine] / (fine * self.rate_hz)
        return 10 ** (gain_db / 20) * np.exp(1j * (2 * np.pi * turns + phase))

    def frame(self, payload, sync=SYNC, **impairments):
        return self.burst(pack(payload, sync), **impairments)

    def gap(self, seconds):
        return np.zeros(round(seconds * self.rate_hz))

    def noise(self, count, ebn0_db, rng):
        """Return white noise that gives a frame of unit power this Eb/N0."""
        power = self.rate_hz / self.bit_rate / 10 ** (ebn0_db / 10)
        return rng.standard_normal(2 * count, np.float32).view(np.complex64) * (power / 2) ** 0.5

    def decoder(self, first_sample=0, live=False, **keys):
        keys = {"bit_rate": self.bit_rate, "deviation_hz": self.deviation_hz, **keys}
        return FskSettings(**keys).decoder(self.rate_hz, first_sample, live)

    def decode(self, *parts, block=None, **keys):
        return run(self.decoder(**keys), np.concatenate(parts), block)

    def acks(self, count, ebn0_db, rng, offset_hz=15e3, clock=0.0, payload=ACK, **impairments):
        """Return ACKs in noise, with offsets and clock errors drawn up to the given ones."""
        parts = []
        for _ in range(count):
            parts.append(self.gap(rng.uniform(10, 30) / self.bit_rate))
            drawn = {"offset_hz": offset_hz, "clock": clock, "phase": np.pi}
            drawn = {name: rng.uniform(-most, most) for name, most in drawn.items()}
            parts.append(self.frame(payload[:-1] + rng.bytes(1), **drawn, **impairments))
        signal = np.concatenate(parts)
        return signal + self.noise(len(signal), ebn0_db, rng)


def run(decoder, samples, block=None):
    samples = samples.astype(np.complex64)
    block = block or max(len(samples), 1)
    blocks = (samples[start : start + block] for start in range(0, len(samples), block))
    return [record for each in blocks for record in decoder.feed(each)] + decoder.flush()


def frames(records):
    return [record for record in records if isinstance(record, Frame)]


def feedback(records):
    return [record for record in records if isinstance(record, Feedback)]


def kinds(records):
    return [frame.kind for frame in frames(records)]


def outcomes(records):
    return [event.outcome for event in feedback(records)]
