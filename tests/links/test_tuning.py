"""`offset_hz` and `swap_iq`, which every link has."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.errors import InputError
from cbs.links.base import Frame
from cbs.links.fsk.settings import FskSettings
from cbs.links.stream import Stream
from cbs.links.tuning import Tuner
from tests.hw.recordings.files import RATE_HZ, exchange


def tone(turns, count):
    return np.exp(2j * np.pi * turns * np.arange(count))


@settings(deadline=None, max_examples=30)
@given(st.floats(-0.5, 0.5), st.lists(st.integers(0, 3000), max_size=6))
def test_the_shift_is_exact_however_the_blocks_fall(turns, cuts):
    # A quarter turn a sample has no mean over any whole step, so nothing is taken for DC.
    samples, tuner = tone(0.25, 3000).astype(np.complex64), Tuner(1e6, turns * 1e6)
    shifted = [tuner(samples[a:b]) for a, b in pairwise(sorted([0, 3000, *cuts]))]
    assert np.allclose(np.concatenate(shifted), tone(0.25 - turns, 3000), atol=1e-4)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("swap_iq", [False, True])
@pytest.mark.parametrize("offset_hz", [-0.3 * RATE_HZ, 12e3])
def test_frames_are_found_where_the_keys_say_beside_a_strong_dc(offset_hz, swap_iq, live):
    def frames(link, samples):
        stream = Stream(link, RATE_HZ, live)
        records = stream.feed(samples, 0, False) + stream.flush()
        return [(r.kind, r.details["offset_hz"]) for r in records if isinstance(r, Frame)]

    centred = exchange()
    moved = centred * tone(offset_hz / RATE_HZ, len(centred)) + 3 * np.abs(centred).max()
    moved = moved.imag + 1j * moved.real if swap_iq else moved
    expected = frames(FskSettings(), centred)
    assert len(expected) >= 2
    assert frames(FskSettings(offset_hz=offset_hz, swap_iq=swap_iq), moved) == expected


def test_an_absolute_frequency_as_the_offset_is_refused():
    with pytest.raises(InputError, match=r"offset_hz is 868300000.*at most ±500000"):
        Stream(FskSettings(offset_hz=868.3e6), 1e6, live=True)
