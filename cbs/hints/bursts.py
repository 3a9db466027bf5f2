"""Finding the bursts in some samples, and where they lie in the band, without decoding them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.links.stream import LARGEST_VALUE

Powers = NDArray[np.float32]

_GROUP = 32
"""Neighbouring bins that are averaged, so that noise varies little from column to column."""
_THRESHOLD = 2.2
"""Over the floor. The mean of 32 bins of white noise passes this less than once in a million."""
_FEWEST_BINS = 256
_LONGEST_COLUMN = 1 << 16
_FEWEST_COLUMNS = 32
_QUIET_SHARE = 0.1
_MOST_BURSTS = 64
_TINY = 1e-15
"""Stands in for the floor of digital silence."""
_CARRIER_BINS, _CARRIER_SHARE = 5, 0.8
"""A steady tone has 90% of its power in five bins, wherever it falls between them."""


@dataclass(frozen=True, slots=True)
class Clip:
    """An unbroken run of a stream's samples."""

    start_sample: int
    samples: Samples

    @property
    def end_sample(self) -> int:
        return self.start_sample + len(self.samples)

    def part(self, start_sample: int, end_sample: int) -> "Clip":
        """Return as much of this interval as the clip holds."""
        first, last = (max(0, index - self.start_sample) for index in (start_sample, end_sample))
        return Clip(self.start_sample + first, self.samples[first:last])


@dataclass(frozen=True, slots=True)
class Burst:
    """Energy above the noise. Its centre and width are shares of the sample rate."""

    start_sample: int
    end_sample: int
    centre: float
    width: float


class Spectrogram:
    """The spectrum of each column of a clip. A column is a power of two near `column_samples`.

    A `quick` one looks at a quarter of each column, and so needs bursts to be 3 dB stronger.
    """

    def __init__(self, clip: Clip, column_samples: float, quick: bool = False) -> None:
        wanted = min(column_samples, len(clip.samples) / _FEWEST_COLUMNS, _LONGEST_COLUMN)
        self._column = 1 << round(math.log2(max(wanted, _FEWEST_BINS)))
        self._bins = max(self._column // 4, _FEWEST_BINS) if quick else self._column
        self._start_sample = clip.start_sample
        columns = clip.samples[: len(clip.samples) // self._column * self._column]
        parts = columns.reshape(-1, self._column)[:, : self._bins].view(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            if not np.vecdot(parts, parts).sum() <= LARGEST_VALUE**2:
                parts = np.where(np.abs(parts) <= LARGEST_VALUE, parts, np.float32(0))
        self._powers: Powers = np.abs(np.fft.fft(parts.view(np.complex64))) ** 2
        # With no window, a radio's DC stays in its own bin.
        self._powers[:, 0] = self._powers[:, 1]
        self._groups = groups = _grouped(self._powers)
        quiet = np.argsort(groups.sum(axis=1))[: max(3, round(_QUIET_SHARE * len(groups)))]
        self._floor: Powers = self._powers[quiet].sum(axis=0) / np.float32(max(1, len(quiet)))
        self._loud = np.asarray((groups > _THRESHOLD * _grouped(self._floor)).any(axis=1))

    def bursts(self) -> list[Burst]:
        """Return the longest stretches of anything above the noise."""
        return [self._measure(first, end, self._floor) for first, end in _runs(self._loud)]

    def undecoded(self, frames: Iterable[tuple[int, int]]) -> list[Burst]:
        """Return the longest bursts that could be frames, other than these and their preambles."""
        decoded = np.zeros_like(self._loud)
        firsts = set()
        for start, end in frames:
            first, last = ((i - self._start_sample) // self._column for i in (start, end - 1))
            decoded[max(0, first) : max(0, last + 1)] = True
            firsts.add(first)
        return [
            self._measure(first, end, self._floor)
            for first, end in _runs(self._loud & ~decoded)
            if end - first > 1 and end not in firsts and self._is_modulated(first, end)
        ]

    def _is_modulated(self, first: int, end: int) -> bool:
        """Tell a signal from a carrier that lingers after a frame, and from a change of gain."""
        excess = self._powers[first:end].mean(axis=0) - self._floor
        if np.sort(excess)[-_CARRIER_BINS:].sum() > _CARRIER_SHARE * excess.sum():
            return False
        # The median leaves out the edges of neighbouring frames.
        groups, floor = np.median(self._groups[first:end], axis=0), _grouped(self._floor)
        if len(groups) < 16:
            # In so few groups, a signal may well fill the whole band.
            return True
        rises = np.sort(groups / (floor + 1e-6 * groups.mean() + _TINY))
        added = np.sort(np.maximum(groups - 1.5 * floor, 0))
        third = len(groups) // 3
        return bool(
            rises[-1] > _THRESHOLD * rises[third] and added[:third].sum() < added.sum() / 30
        )

    def unbroken(self) -> list[Burst]:
        """Return the whole clip as one burst, unless it is white noise.

        A signal that never pauses is in the floor, so only the shape of the spectrum shows it.
        """
        if not len(self._powers):
            return []
        spectrum = _smoothed(self._powers.mean(axis=0), max(1, 256 // len(self._powers)))
        floor = np.quantile(spectrum, 0.05)
        if spectrum.max() <= 2 * floor:
            return []
        return [self._measure(0, len(self._powers), np.full_like(spectrum, floor))]

    def _measure(self, first: int, end: int, floor: Powers) -> Burst:
        bins = max(1, 8 // (end - first))
        excess = _smoothed(self._powers[first:end].mean(axis=0) - 2 * floor, bins).astype(float)
        # Beside a weak and narrow signal, the noise of all the other bins would outweigh it.
        rise = self._groups[first:end].mean(axis=0) / (_grouped(floor) + _TINY)
        loud = rise >= min(_THRESHOLD, rise.max())
        excess *= np.repeat(loud | np.roll(loud, 1) | np.roll(loud, -1), _GROUP)
        # The middle of the band that is occupied, not of its power: echoes tilt a wide signal, and
        # one tone of FSK may be sent more than the other.
        weights = np.clip(excess - excess.max() / 100, 0, max(excess.max() / 10, 0)) + 1e-300
        turns = np.fft.fftfreq(self._bins)
        rough = np.angle(np.dot(weights, np.exp(2j * np.pi * turns))) / (2 * np.pi)
        turns = (turns - rough + 0.5) % 1 - 0.5
        order = np.argsort(turns)
        shares = np.cumsum(weights[order]) / weights.sum()
        low, high = turns[order][np.searchsorted(shares, (0.03, 0.97))]
        return Burst(
            self._start_sample + first * self._column,
            self._start_sample + end * self._column,
            float((rough + (low + high) / 2 + 0.5) % 1 - 0.5),
            float(high - low) + 1 / self._bins,
        )


def _runs(columns: NDArray[np.bool_]) -> list[list[int]]:
    """Return the first column and the end of each of the longest runs."""
    runs = np.flatnonzero(np.diff(columns, prepend=False, append=False)).reshape(-1, 2)
    longest: list[list[int]] = runs[np.argsort(runs[:, 0] - runs[:, 1], kind="stable")].tolist()
    return longest[:_MOST_BURSTS]


def _grouped(powers: Powers) -> Powers:
    groups = powers.shape[-1] // _GROUP
    return np.asarray(powers.reshape(*powers.shape[:-1], groups, _GROUP).mean(axis=-1))


def _smoothed(spectrum: Powers, bins: int) -> Powers:
    """Return the mean of about so many bins round each."""
    shifts = range(-(bins // 2), bins // 2 + 1)
    return np.asarray(np.mean([np.roll(spectrum, shift) for shift in shifts], axis=0))
