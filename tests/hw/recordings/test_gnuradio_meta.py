"""Files that GNU Radio's own File Meta Sink wrote."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hw.errors import SettingError
from tests.hw.flowgraphs import gnuradio
from tests.hw.recordings.files import piped, read_blocks, read_samples, saved

RAMP = np.arange(1000) * (1 - 1j)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meta")
    with gnuradio(Path(__file__).with_name("gnuradio_meta_sinks.py"), folder) as process:
        assert process.wait(120) == 0
    return folder


@pytest.mark.parametrize("name", ["plain", "plain-detached", "plain-detached.hdr"])
def test_segments_are_joined_without_their_headers(folder, caplog, name):
    (block,) = read_blocks(folder / name)
    assert np.array_equal(block.samples, RAMP)
    assert not caplog.text


@pytest.mark.parametrize("name", ["tagged", "tagged-detached"])
def test_an_overflow_and_a_retuning_are_gaps_and_other_tags_are_not(folder, name):
    blocks = read_blocks(folder / name)
    assert [(b.start_sample, b.gap) for b in blocks] == [(0, False), (5500, True), (5900, True)]
    assert np.array_equal(np.concatenate([block.samples for block in blocks]), RAMP)


def test_a_pipe_and_an_overridden_rate_make_no_gaps(folder, tmp_path):
    path = piped(tmp_path / "a", (folder / "plain").read_bytes())
    blocks = read_blocks(path, sample_rate_hz=2e6)
    assert np.array_equal(np.concatenate([b.samples for b in blocks if not b.gap]), RAMP)


def test_the_last_segment_of_a_killed_flowgraph_is_read(folder, tmp_path, caplog):
    raw = (folder / "plain").read_bytes()
    at = raw.rindex(b"bytes") + len("bytes") + 1
    path = saved(tmp_path, "a", raw[:at] + bytes(8) + raw[at + 8 :])
    assert np.array_equal(read_samples(path), RAMP)
    assert "never finished" in caplog.text


def test_pairs_of_shorts_need_their_format(folder):
    with pytest.raises(SettingError, match=r"give --format .* as ci16"):
        read_samples(folder / "shorts")
    assert np.array_equal(read_samples(folder / "shorts", format="ci16") * 32768, RAMP)


@given(st.integers(0, 1400), st.binary(max_size=8), st.booleans())
def test_damage_gives_samples_or_a_message(folder, at, patch, cut):
    raw = (folder / "tagged").read_bytes()
    path = saved(folder, "damaged", raw[:at] + patch + (b"" if cut else raw[at + len(patch) :]))
    try:
        outcome = read_samples(path).dtype.name
    except SettingError as error:
        outcome = str(error).partition(":")[0]
    assert outcome in ("complex64", str(path))
