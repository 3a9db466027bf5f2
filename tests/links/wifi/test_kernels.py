import itertools

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.links.wifi import inversion, standard, viterbi
from cbs.links.wifi.fft import fft
from cbs.links.wifi.lanes import imag, load, real, store
from cbs.links.wifi.resample import Resampler
from tests.links.wifi import air

_decode = numba.njit(viterbi.decode)
_invert = numba.njit(inversion.decode)


def encode(bits):
    """The standard's shift register, with taps 133 and 171, and the tail."""
    bits = np.r_[bits, np.zeros(6, int)]
    taps = [1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]
    return 2 * (np.transpose([np.convolve(bits, t)[: len(bits)] for t in taps]).ravel() % 2) - 1


def decode(soft):
    steps = len(soft) // 2
    octets = np.zeros(steps, np.uint8)
    _decode(np.asarray(soft, np.int16), steps, np.empty(2 * steps, np.uint32), octets)
    return np.unpackbits(octets, bitorder="little")[: steps - 6]


CODEWORDS = np.array([encode(bits) for bits in itertools.product((0, 1), repeat=11)])


@given(st.lists(st.integers(-viterbi.SOFT_LIMIT, viterbi.SOFT_LIMIT), min_size=34, max_size=34))
def test_viterbi_finds_the_likeliest_of_all_codewords(soft):
    assert encode(decode(soft)) @ soft == (CODEWORDS @ soft).max()


def likeliest_score(soft):
    """The best correlation of any codeword, by dynamic programming over the shift register."""
    registers = np.arange(128)
    outputs = [2 * (np.bitwise_count(registers & g).astype(int) % 2) - 1 for g in (0o133, 0o171)]
    scores = np.r_[0, np.full(63, -np.inf)]
    for pair in np.reshape(soft, (-1, 2)):
        scores = (scores[registers % 64] + pair @ outputs).reshape(64, 2).max(axis=1)
    return scores[0]


@given(st.integers(7, 400), st.integers(0, 2**32))
def test_viterbi_finds_the_likeliest_path_through_noise_of_any_length(steps, seed):
    soft = np.random.default_rng(seed).integers(-100, 101, 2 * steps)
    assert encode(decode(soft)) @ soft == likeliest_score(soft)


def test_viterbi_metrics_do_not_overflow_at_full_scale():
    bits = np.random.default_rng(0).integers(2, size=50_000)
    soft = encode(bits) * viterbi.SOFT_LIMIT
    soft[::23] *= -1
    assert np.array_equal(decode(soft), bits)


@settings(max_examples=300)
@given(
    st.sampled_from(range(len(standard.MODES))),
    st.integers(1, 600),
    st.sampled_from([0, 0.25, 0.3, 0.35, 0.5, 1]),
    st.integers(0, 2**32),
)
def test_the_shortcut_gives_every_frame_that_viterbi_gives(mode, count, spread, seed):
    rng = np.random.default_rng(seed)
    bits = rng.integers(2, size=8 * count)
    coded = encode(bits)
    sent = np.resize([*map(int, standard.PUNCTURING[standard.MODES[mode].code_rate])], len(coded))
    soft = (32 * sent * rng.normal(coded, spread)).astype(np.int16)
    octets = np.zeros(count + inversion.WINDOW_OCTETS, np.uint8)
    _invert(soft, mode, count, np.empty(len(soft), np.uint32), octets)
    right = np.array_equal(np.unpackbits(octets[:count], bitorder="little"), bits)
    assert right >= np.array_equal(decode(soft), bits)
    assert right or spread


def test_fft_agrees_with_numpy():
    @numba.njit
    def transform(samples, parts):
        spectrum = fft(load(samples, 0, 64))
        store(parts, 0, real(spectrum))
        store(parts, 64, imag(spectrum))

    samples = air.noisy(np.zeros(64), 0, np.random.default_rng(0))
    parts = np.empty((2, 64), np.float32)
    transform(samples, parts)
    assert parts[0] + 1j * parts[1] == pytest.approx(np.fft.fftshift(np.fft.fft(samples)), abs=1e-4)


@pytest.mark.parametrize("rate_hz", [25e6, 30.72e6, 40e6, 61.44e6, 250e6])
def test_resampler_keeps_the_channel_in_time_and_rejects_its_neighbour(rate_hz):
    def through(tone_hz):
        resampler = Resampler(rate_hz)
        tone = air.shifted(np.ones(round(rate_hz * 1e-4)), tone_hz, rate_hz)
        out = np.r_[resampler.feed(tone), resampler.flush()]
        assert abs(len(out) - 2000) <= 1
        return out[50:1950]

    for tone_hz in -8.75e6, 3e6, 8.75e6:
        assert through(tone_hz) == pytest.approx(air.shifted(np.ones(1950), tone_hz)[50:], abs=0.02)
    assert np.abs(through(11.25e6)).max() < 0.01
