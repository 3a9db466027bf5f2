"""The SUs' emulated radios: each makes its waveform at the power that its agent applied."""

import math
from collections import deque

import numpy as np

from cbs.arrays import Samples
from cbs.emulator.channel import Channel


class Emitters:
    """Times are in seconds of the channel. No power outlasts its validity, or its SU's data."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        users = len(channel.scenario.su)
        self._settings = [deque([(0, 0.0, 0)]) for _ in range(users)]
        """For each SU, the present setting and those to come: start sample, power and end."""
        self.last_on_s: list[float | None] = [None] * users
        """When each SU's latest sample was sent."""

    def set(self, index: int, power_mw: float, from_s: float, until_s: float) -> None:
        """Give an SU a power, in place of the one before."""
        rate_hz = self._channel.sample_rate_hz
        start = max(math.ceil(from_s * rate_hz), self._settings[index][-1][0])
        self._settings[index].append((start, power_mw, math.floor(until_s * rate_hz)))

    def power_mw(self) -> list[float]:
        """Return the powers on the air at the channel's present."""
        now, pairs = self._channel.sample, zip(self._settings, self._channel.has_data, strict=True)
        return [
            queue[0][1] if has_data and now <= queue[0][2] else 0.0 for queue, has_data in pairs
        ]

    def advance(self, count: int) -> Samples:
        """Run the channel for so many samples, and return what the station hears."""
        return self._channel.advance(
            [self._emit(i, count) for i in range(len(self._settings))], count
        )

    def _emit(self, index: int, count: int) -> Samples | None:
        queue, first = self._settings[index], self._channel.sample
        samples = None
        while True:
            start, power_mw, end = queue[0]
            replaced = queue[1][0] if len(queue) > 1 else math.inf
            low, high = max(first, start), int(min(first + count, end, replaced))
            if power_mw > 0 and low < high and self._channel.has_data[index]:
                if samples is None:
                    samples = np.zeros(count, np.complex64)
                waveform = self._channel.paths.waveforms[index].at(low, high - low)
                np.multiply(
                    waveform,
                    np.float32(math.sqrt(power_mw)),
                    out=samples[low - first : high - first],
                )
                self.last_on_s[index] = high / self._channel.sample_rate_hz
            if replaced >= first + count:
                return samples
            queue.popleft()
