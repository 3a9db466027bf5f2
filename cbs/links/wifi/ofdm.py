"""OFDM symbols to soft bits, following the carrier and the sample clock by the pilots."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbs.arrays import Samples
from cbs.links.wifi import standard
from cbs.links.wifi.fft import fft
from cbs.links.wifi.lanes import (
    Lanes,
    conj,
    imag,
    load,
    maximum,
    minimum,
    power,
    real,
    routine,
    store,
    to_int16,
    total,
)
from cbs.links.wifi.standard import MODES, Mode
from cbs.links.wifi.sync import Lock, derotation, smooth
from cbs.links.wifi.viterbi import SOFT_LIMIT, Soft

MOST_DRIFT = 2e-4
"""The largest error of the sample clock that is followed. The standard allows each end 25e-6."""
_PHASE_NOISE = 0.03**2
"""The carrier's random walk, in rad² a symbol."""
_SOFT_UNIT = 32
"""The soft value of an inner constellation point on a subcarrier of mean strength."""

# A symbol's soft bits are first laid out in planes of 64 bins: the three of I, the three of Q,
# and one of zeros for what was punctured.
PLANES_SIZE = 7 * 64
_Q_PLANES, _ZERO_PLANE = 3 * 64, 6 * 64


def _places(mode: Mode, first_plane: int = 0) -> NDArray[np.uint16]:
    """Return where in the planes each output of the encoder is found."""
    axis, bit = np.divmod(np.arange(mode.bits_per_carrier), max(mode.bits_per_carrier // 2, 1))
    places = np.full(2 * MODES[-1].data_bits, _ZERO_PLANE, np.uint16)
    on_air = first_plane + mode.data_bins[:, None] + _Q_PLANES * axis + 64 * bit
    places[mode.sources()] = on_air.ravel()
    return places


# Compiled code knows a mode by its index in MODES. Two more stand for HT-SIG, which lies on Q, and
# for HE-SIG-A, which has legacy pilots and HT's subcarriers. The four outermost of those are not in
# the legacy training field, so their bits count as punctured.
SIGNAL_MODE, FIRST_HT_MODE = 0, len(standard.LEGACY_MODES)
HT_SIGNAL_MODE, HE_SIGNAL_MODE = len(MODES), len(MODES) + 1
_ALL = (*MODES, MODES[SIGNAL_MODE], MODES[FIRST_HT_MODE])
DATA_BITS = np.array([mode.data_bits for mode in _ALL])
_PLACES = np.array([_places(m, _Q_PLANES * (i == HT_SIGNAL_MODE)) for i, m in enumerate(_ALL)])
_LEVEL = np.array([mode.level for mode in _ALL])
_IS_HT = np.array([mode.ht and index < len(MODES) for index, mode in enumerate(_ALL)])
_OUTER_BOUNDARY = np.array([4.0 if mode.bits_per_carrier == 6 else 2.0 for mode in _ALL])
_TRAINING = np.array([standard.LONG_TRAINING, standard.HT_LONG_TRAINING])
_SUBCARRIERS = standard.SUBCARRIERS.astype(np.float32)


class Channel(NamedTuple):
    response: Lanes
    strength: float
    """The mean power of the response."""
    measured_at: int
    """The start of the window for which the response holds."""
    early: int


class _Track(NamedTuple):
    """A Kalman filter for a value that drifts at a nearly steady rate."""

    value: float
    rate: float
    variance: float
    covariance: float
    rate_variance: float


@routine
def _advance(track: _Track, samples: int, walk: float) -> _Track:
    covariance = track.covariance + samples * track.rate_variance
    variance = track.variance + samples * (track.covariance + covariance) + walk
    # The rate wanders a little too, so that the filter never stops listening.
    rate_variance = track.rate_variance + 1e-8 * walk
    return _Track(
        track.value + samples * track.rate, track.rate, variance, covariance, rate_variance
    )


@routine
def _correct(track: _Track, error: float, noise: float) -> _Track:
    weight = 1 / (track.variance + noise)
    if not math.isfinite(weight * error):
        return track
    return _Track(
        track.value + weight * track.variance * error,
        track.rate + weight * track.covariance * error,
        track.variance * (1 - weight * track.variance),
        track.covariance * (1 - weight * track.variance),
        track.rate_variance - weight * track.covariance**2,
    )


@routine
def measure_channel(samples: Samples, lock: Lock, ht: bool, early: int) -> Channel:
    """Estimate the channel from the two legacy training symbols, or from the HT one."""
    if ht:
        at = lock.start + standard.HT_LONG_TRAINING_START + 16 - early
        window, noise = load(samples, at, 64) - lock.dc, lock.noise
    else:
        at = lock.start + standard.LONG_TRAINING_START + 32 - early
        second = (load(samples, at + 64, 64) - lock.dc) * cmath.rect(0.5, -64 * lock.offset)
        window, noise = (load(samples, at, 64) - lock.dc) * 0.5 + second, lock.noise / 2
    signs = load(_TRAINING, 64 * ht, 64)
    response = smooth(
        fft(window * lock.gain * derotation(lock.offset)) * signs, signs * signs, noise
    )
    return Channel(response, total(power(response)) / total(signs * signs), at, early)


@routine
def demodulate(
    samples: Samples,
    lock: Lock,
    channel: Channel,
    mode: int,
    start: int,
    guard: int,
    symbols: int,
    planes: Soft,
    soft: Soft,
) -> int:
    """Write the soft bits of symbols from `start` on.

    For HT-SIG's mode, returns a bit for each symbol, the first lowest: whether it lies on Q.
    Subcarriers are weighted by their strength alone, not by the interference in each.
    """
    first_pilot = 3 if _IS_HT[mode] else (start - lock.start - standard.SIGNAL_START) // 80
    unwind, subcarriers = derotation(lock.offset), load(_SUBCARRIERS, 0, 64)
    matched = conj(channel.response) * (1 / channel.strength)
    strengths = power(channel.response) * (1 / channel.strength)
    is_pilot = load(standard.PILOTS, 0, 64) * load(standard.PILOTS, 0, 64)
    pilot_power = total(strengths * is_pilot)
    lever = (subcarriers - total(strengths * is_pilot * subcarriers) / pilot_power) * (math.pi / 32)
    leverage = total(strengths * is_pilot * lever * lever)
    noise = lock.noise / channel.strength
    phase = _Track(0.0, 0.0, 0.0, 0.0, (noise / 52 + 0.02**2) / 64**2)
    delay = _Track(0.0, 0.0, 0.0, 0.0, 40e-6**2)
    count, before, quadrature = 2 * DATA_BITS[mode], channel.measured_at, 0

    for symbol in range(symbols):
        at = start + symbol * (64 + guard) + guard - channel.early
        phase = _advance(phase, at - before, _PHASE_NOISE)
        delay = _advance(delay, at - before, 1e-6)
        before, reach = at, 0.4 + MOST_DRIFT * (at - lock.start)
        late = min(max(delay.value, -reach), reach)
        # Whole samples of drift move the window. The rest is a slope of phase over the bins.
        slip = round(late)
        angle = phase.value + lock.offset * (at + slip - channel.measured_at)
        slope = (late - slip) * math.pi / 32
        spectrum = fft((load(samples, at + slip, 64) - lock.dc) * lock.gain * unwind)
        spectrum = spectrum * derotation(-slope) * cmath.rect(1.0, -angle - 32 * slope)
        points = spectrum * matched

        pilots = load(standard.PILOTS, 64 * (symbol % 4) * _IS_HT[mode], 64)
        heard = points * pilots * standard.PILOT_POLARITY[(first_pilot + symbol) % 127]
        agreement = complex(total(heard))
        size = math.sqrt(agreement.real**2 + agreement.imag**2)
        # Under a burst of interference the pilots miss by more than the noise, and count for less.
        miss = total(power(spectrum) * is_pilot) / channel.strength - 2 * size + pilot_power
        doubt = max(noise, miss / 4 - noise) / 2
        predicted = phase.value
        phase = _correct(phase, cmath.phase(agreement), doubt / pilot_power)
        tilt = total(imag(heard * (agreement.conjugate() * (1 / size))) * lever)
        delay = _correct(delay, -tilt / leverage, doubt / leverage)

        points = points * cmath.rect(_SOFT_UNIT / _LEVEL[mode], predicted - phase.value)
        if mode == HT_SIGNAL_MODE and total(real(points * points) * (1.0 - is_pilot)) < 0:
            quadrature |= 1 << symbol
        _demap(real(points), strengths * _SOFT_UNIT, _OUTER_BOUNDARY[mode], planes, 0)
        _demap(imag(points), strengths * _SOFT_UNIT, _OUTER_BOUNDARY[mode], planes, _Q_PLANES)
        places, out = _PLACES[mode], soft[symbol * count :]
        for index in range(count):
            out[index] = planes[places[index]]
    return quadrature


@routine
def _demap(axis: Lanes, unit: Lanes, boundary: float, planes: Soft, at: int) -> None:
    """Write each Gray bit's distance from its nearest boundary, for points at odd `unit`s."""
    for plane in range(3):
        store(planes, at + 64 * plane, to_int16(minimum(maximum(axis, -SOFT_LIMIT), SOFT_LIMIT)))
        axis = unit * boundary - maximum(axis, 0.0 - axis)
        boundary /= 2
