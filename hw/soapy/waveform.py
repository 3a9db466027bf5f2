"""The samples that a secondary user sends, as one period to be repeated.

Every waveform has the same mean power, so one power table serves them all.
"""

import math
import zlib
from contextlib import closing, suppress
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hw.errors import SettingError
from hw.recordings.recording import RecordingSettings

HEADROOM_DB = 12.0
"""The mean power lies this far below full scale."""
MOST_SAMPLES = 1 << 22

_FEWEST_SAMPLES = 1 << 16
_FEWEST_TONES = 256
_CLIP_DB = 7.0
_CLIP_ROUNDS = 3
_OCCUPIED_SHARE = 0.99
"""The share of the power that defines occupied bandwidth in the ITU's Radio Regulations."""


@lru_cache(maxsize=1)  # Each retry of an absent radio would otherwise make the noise anew.
def noise(
    sample_rate_hz: float, bandwidth_hz: float, centre_hz: float, name: str
) -> NDArray[np.complex64]:
    """Return noise that fills a sub-band evenly, with nothing outside it.

    It is a comb of tones with random phases, so it repeats with no seam. Each `name` has its own
    phases, so that two users' powers add.
    """
    needed = math.ceil(math.log2(_FEWEST_TONES * sample_rate_hz / bandwidth_hz))
    count = min(max(2**needed, _FEWEST_SAMPLES), MOST_SAMPLES)
    distance_hz = np.abs(np.fft.fftfreq(count, 1 / sample_rate_hz) - centre_hz)
    inside = distance_hz <= bandwidth_hz / 2
    if (tones := np.count_nonzero(inside)) < 8:
        raise SettingError(
            f"bandwidth_hz is {bandwidth_hz:g}, too narrow for a sample_rate_hz of "
            f"{sample_rate_hz:g}; expected at least {8 * sample_rate_hz / MOST_SAMPLES:.3g}"
        )
    spectrum = np.zeros(count, np.complex64)
    turns = np.random.default_rng(zlib.crc32(name.encode())).random(tones)
    spectrum[inside] = np.exp(2j * np.pi * turns)
    samples = np.fft.ifft(spectrum)
    # Clipping, then filtering again, lowers the peaks that an amplifier would distort.
    for _ in range(_CLIP_ROUNDS):
        ceiling = _rms(samples) * 10 ** (_CLIP_DB / 20)
        clipped = samples / np.maximum(np.abs(samples) / ceiling, 1)
        samples = np.fft.ifft(np.fft.fft(clipped) * inside)
    return _levelled(samples)


def read_samples(path: Path, sample_rate_hz: float) -> NDArray[np.complex64]:
    """Return a user's recording at the standard level."""
    parts, count = [], 0
    settings = RecordingSettings(path=path, sample_rate_hz=sample_rate_hz)
    with closing(settings.open()) as recording, suppress(EOFError):
        own_hz = recording.dataset.sample_rate_hz if recording.dataset.has_header else None
        if own_hz and not math.isclose(own_hz, sample_rate_hz, rel_tol=1e-5):
            raise SettingError(
                f"{path}: says that its sample rate is {own_hz:.10g} Hz; expected the "
                f"transmitter's, {sample_rate_hz:.10g} Hz"
            )
        while count <= MOST_SAMPLES:
            if block := recording.read(1.0):
                parts.append(block.samples)
                count += len(block.samples)
    if count > MOST_SAMPLES:
        raise SettingError(f"{path}: is over the limit of {MOST_SAMPLES:,} samples; shorten it")
    samples = np.concatenate(parts or [np.zeros(1, np.complex64)])
    if not (np.isfinite(samples).all() and samples.any()):
        raise SettingError(f"{path}: is all zeros, or holds NaN or infinity; expected a signal")
    samples = _levelled(samples)
    if (peak := float(np.abs(samples).max())) > 1:
        raise SettingError(
            f"{path}: its peak is {HEADROOM_DB + 20 * math.log10(peak):.1f} dB above its mean "
            f"power; expected at most {HEADROOM_DB:g} dB. Cut out its pauses, or clip its peaks"
        )
    return samples


def placed(
    samples: NDArray[np.complex64],
    sample_rate_hz: float,
    bandwidth_hz: float,
    centre_hz: float,
    path: Path,
) -> NDArray[np.complex64]:
    """Move a user's baseband signal to `centre_hz`, if it keeps within `bandwidth_hz`."""
    count = len(samples)
    power = np.abs(np.fft.fft(samples)) ** 2
    inside = np.abs(np.fft.fftfreq(count, 1 / sample_rate_hz)) <= bandwidth_hz / 2
    if (share := power[inside].sum() / power.sum()) < _OCCUPIED_SHARE:
        raise SettingError(
            f"{path}: has {share:.1%} of its power within bandwidth_hz ({bandwidth_hz:g}) round "
            f"0 Hz; expected {_OCCUPIED_SHARE:.0%}. Filter it, or widen the sub-band"
        )
    samples = np.tile(samples, -(-_FEWEST_SAMPLES // count))
    # A whole number of turns in a period, so that the shift adds no seam.
    turns = round(centre_hz / sample_rate_hz * len(samples))
    tone = np.exp(2j * np.pi * turns / len(samples) * np.arange(len(samples)))
    return np.asarray(samples * tone, np.complex64)


def _rms(samples: NDArray[np.complexfloating]) -> float:
    return math.sqrt(np.mean(np.abs(samples.astype(np.complex128)) ** 2))


def _levelled(samples: NDArray[np.complexfloating]) -> NDArray[np.complex64]:
    scale = np.float64(10 ** (-HEADROOM_DB / 20) / _rms(samples))
    return (samples * scale).astype(np.complex64)
