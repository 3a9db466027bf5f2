"""The air between fake radios, in real time: the emulated primary user hears what they really send."""

import fcntl
import functools
import os
import struct
import termios
import threading
import time
from contextlib import suppress

import numpy as np

from cbs.emulator.channel import Channel
from cbs.emulator.primaries.fsk import FskPrimary
from tests.hw.soapy.fake import FREQUENCY_HZ, REFERENCE_POWER, true_power_dbm

RATE_HZ = FskPrimary.sample_rate_hz
BLOCK = 2000
MOST_BLOCKS = 8
PIPE_BYTES = 1 << 19


def on_the_air(fake):
    """Return each sample's time and power in mW, for a radio that plays its queue in real time."""
    times, free_s = [], 0.0
    for time_s, samples, _ in (writes := fake.writes()):
        times.append(max(time_s, free_s) + np.arange(len(samples)) / RATE_HZ)
        free_s = max(time_s, free_s) + len(samples) / RATE_HZ
    times_s = np.concatenate(times)
    set_s, gains_db = np.array([(t, float(v)) for t, name, v in fake.events() if name == "gain"]).T
    gain_db = gains_db[np.searchsorted(set_s, times_s) - 1]
    scale = np.abs(np.concatenate([samples for _, samples, _ in writes])) ** 2 / REFERENCE_POWER
    return times_s, scale * 10 ** (true_power_dbm(gain_db) / 10)


class Antenna:
    """Plays a fake transmitter's queue, through its gain, as amplitudes in square-root mW."""

    def __init__(self, fake):
        self.fake = fake
        self._log_offset = self._tx_offset = self._free = 0
        self._events, self._queue = [], []
        self._state = {"gain": 0.0, "active": 0.0, "frequency": FREQUENCY_HZ}

    def block(self, first, count, origin_s):
        events, self._log_offset = self.fake.events_from(self._log_offset)
        self._events += [event for event in events if event[1] in self._state]
        for time_s, samples, self._tx_offset in self.fake.writes(self._tx_offset):  # noqa: B020
            start = max(round((time_s - origin_s) * RATE_HZ), self._free)
            self._queue.append((start, samples))
            self._free = start + len(samples)
        out = np.zeros(count, np.complex64)
        self._queue = [(start, part) for start, part in self._queue if start + len(part) > first]
        for start, samples in self._queue:
            part = samples[max(first - start, 0) : max(first + count - start, 0)]
            out[max(start - first, 0) :][: len(part)] = part
        done = 0
        while self._events and (at := (self._events[0][0] - origin_s) * RATE_HZ - first) < count:
            out[done : (done := max(int(at), done))] *= self._amplitude()
            _, name, value = self._events.pop(0)
            self._state[name] = float(value)
        out[done:] *= self._amplitude()
        return out * shift(self._state["frequency"] - FREQUENCY_HZ, first, count)

    def _amplitude(self):
        power_mw = self._state["active"] * 10 ** (true_power_dbm(self._state["gain"]) / 10)
        return (power_mw / REFERENCE_POWER) ** 0.5


@functools.cache
def _tone(frequency_hz):
    return np.exp(2j * np.pi * frequency_hz / RATE_HZ * np.arange(MOST_BLOCKS * BLOCK))


def shift(frequency_hz, first, count):
    phase = np.exp(2j * np.pi * frequency_hz / RATE_HZ * first)
    return (phase * _tone(frequency_hz)[:count]).astype(np.complex64)


class Air:
    """Feeds `receiver` with what the station would hear, `delay_s` late and with a DC spike."""

    def __init__(self, scenario, receiver, transmitters, tune_offset_hz=0, delay_s=0):
        self.channel = Channel(scenario)
        self.powers = []
        """The time of each block, and each SU's mean power in it, in mW."""
        self._receiver, self._antennas = receiver, [Antenna(fake) for fake in transmitters]
        self._tune_offset_hz, self._delay_s = tune_offset_hz, delay_s
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        os.mkfifo(path := self._receiver.folder / "rx")
        self._pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        os.close(self._pipe)

    def _run(self):
        origin_s = time.monotonic()
        while True:
            first = self.channel.sample
            end_s = origin_s + (first + BLOCK) / RATE_HZ
            if self._done.wait(end_s + self._delay_s - time.monotonic()):
                return
            # When late, make several blocks at once, which costs little more than one.
            late = int((time.monotonic() - self._delay_s - end_s) * RATE_HZ / BLOCK)
            count = BLOCK * min(1 + max(late, 0), MOST_BLOCKS)
            sus = [antenna.block(first, count, origin_s) for antenna in self._antennas]
            powers_mw = np.mean(np.abs(sus).reshape(len(sus), -1, BLOCK) ** 2, axis=2).T
            self.powers += [(end_s + n * BLOCK / RATE_HZ, mw) for n, mw in enumerate(powers_mw)]
            band = self.channel.advance(sus, count)
            self._deliver(band * shift(-self._tune_offset_hz, first, count) + 0.02)

    def _deliver(self, samples):
        (waiting,) = struct.unpack("i", fcntl.ioctl(self._pipe, termios.FIONREAD, bytes(4)))
        if waiting > PIPE_BYTES // 2:
            with suppress(BlockingIOError):  # The radio may have just emptied it.
                os.read(self._pipe, waiting // 16 * 8)
            self._receiver.inject("status", "once -4")
        os.write(self._pipe, samples.astype(np.complex64).tobytes())
