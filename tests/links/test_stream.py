from itertools import groupby, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.errors import InputError
from cbs.links.base import Frame
from cbs.links.fsk.settings import FskSettings
from cbs.links.stream import SHORTEST_RUN, Stream


class RunLink:
    """Its decoders report each run of samples as one frame. Good samples hold their own index."""

    offset_hz, swap_iq = 0.0, False

    def __init__(self):
        self.made = 0

    def decoder(self, sample_rate_hz, first_sample, live):
        self.made += 1
        return RunDecoder(first_sample)


class RunDecoder:
    def __init__(self, first_sample):
        self.first = self.next = first_sample

    def feed(self, samples):
        assert np.array_equal(samples, np.arange(self.next, self.next + len(samples)))
        self.next += len(samples)
        return []

    def flush(self):
        return [Frame(self.first, self.next, "other")]


def ramp(start, end):
    return np.arange(start, end).astype(np.complex64)


def runs(records):
    return [(frame.start_sample, frame.end_sample) for frame in records]


def test_a_reported_gap_and_a_jump_each_renew_the_decoder():
    stream = Stream(RunLink(), 1e6, live=True)
    assert stream.feed(ramp(50, 60), 50, False) == stream.feed(ramp(60, 70), 60, False) == []
    assert runs(stream.feed(ramp(70, 80), 70, True)) == [(50, 70)]
    assert runs(stream.feed(ramp(95, 99), 95, False)) == [(70, 80)]
    assert runs(stream.flush()) == [(95, 99)]
    assert stream.flush() == []
    assert (stream.gaps, stream.bad_samples) == (2, 0)


BAD = st.sampled_from([np.nan, np.inf, complex(0, -np.inf), complex(1, np.nan), 3e38, 1e9j])
STRETCHES = st.tuples(st.sampled_from([0, 1, 255, 256, 257, 900]), st.integers(1, 300), BAD)


@given(st.lists(STRETCHES, max_size=6), st.integers(0, 600), st.lists(st.floats(0, 1), max_size=12))
def test_bad_samples_cut_the_same_runs_however_the_blocks_fall(stretches, tail, cuts):
    values = []
    for good, bad, value in [*stretches, (tail, 0, 0)]:
        values += [*range(len(values), len(values) + good), *[value] * bad]
    expected, at = [], 0
    for good, group in groupby(isinstance(value, int) for value in values):
        length = len(list(group))
        if good and (at == 0 or length >= SHORTEST_RUN):
            expected.append((at, at + length))
        at += length

    samples, stream, found = np.array(values, np.complex64), Stream(RunLink(), 1e6, False), []
    for start, end in pairwise(sorted([0, at, *(int(cut * at) for cut in cuts)])):
        found += stream.feed(samples[start:end], start, False)
    assert runs(found + stream.flush()) == expected
    assert stream.bad_samples == sum(bad for _, bad, _ in stretches)
    begins_bad = at > 0 and not isinstance(values[0], int)
    assert stream.gaps == begins_bad + sum(end < at for _, end in expected)


@pytest.mark.parametrize("every", [1, 2, 100])
def test_a_flood_of_nans_is_one_gap_and_makes_no_decoders(every):
    stream, samples = Stream(link := RunLink(), 1e6, True), np.zeros(1000, np.complex64)
    samples[::every] = np.nan
    for start in range(0, 50_000, 1000):
        assert stream.feed(samples, start, False) == []
    assert (link.made, stream.gaps, stream.bad_samples) == (1, 1, 50_000 // every)


def test_an_unusable_rate_is_refused_before_any_samples():
    with pytest.raises(InputError, match="sample rate is 1000 Hz"):
        Stream(FskSettings(), 1000, live=False)
