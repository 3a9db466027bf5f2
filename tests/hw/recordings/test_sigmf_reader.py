import json
import tarfile

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from hw.errors import SettingError
from tests.hw.recordings.files import encode, exchange, read_blocks, read_samples, write_sigmf
from tests.support import shared

SIGNAL = exchange()[:4000]
RAW = SIGNAL.tobytes()
ARCHIVES = ["a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"]


@pytest.mark.parametrize(
    "datatype", ["cf32_le", "cf32_be", "cf64_le", "ci16_le", "ci16_be", "ci32_le", "ci8"]
)
def test_samples_are_those_that_the_sigmf_package_reads(tmp_path, datatype):
    path = write_sigmf(tmp_path / "a", encode(SIGNAL, datatype), datatype)
    assert read_samples(path) == pytest.approx(sigmf.fromfile(path).read_samples(), abs=1e-7)


@pytest.mark.parametrize("name", ["a", "a.sigmf-meta", "a.sigmf-data"])
def test_a_pair_has_three_names(tmp_path, name):
    write_sigmf(tmp_path / "a", RAW)
    assert np.array_equal(read_samples(tmp_path / name), SIGNAL)


@pytest.mark.parametrize("name", ARCHIVES)
def test_archives_of_the_sigmf_package_are_read_and_their_stumps_refused(tmp_path, name):
    sigmf.fromfile(write_sigmf(tmp_path / "b", RAW)).tofile(path := tmp_path / name)
    assert np.array_equal(read_samples(path), SIGNAL)
    whole = path.read_bytes()
    for size in (0, 100, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(SettingError, match=f"{name}: is truncated"):
            read_samples(path)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (["a.sigmf-data"], "0 .sigmf-meta"),
        (["a.sigmf-meta"], "no 'a.sigmf-data'"),
        (["a.sigmf-meta", "b.sigmf-meta"], "name one of them"),
    ],
)
def test_an_archive_must_hold_one_recording(tmp_path, members, message):
    for stem in "ab":
        write_sigmf(tmp_path / stem, RAW)
    with tarfile.open(tmp_path / "c.sigmf", "w") as tar:
        for name in members:
            tar.add(tmp_path / name, name)
    with pytest.raises(SettingError, match=message):
        read_samples(tmp_path / "c.sigmf")


def test_the_real_valued_sigmf_logo_is_refused_by_name():
    with pytest.raises(SettingError, match=r"real-valued samples \(ri16_le\)"):
        read_samples(shared("captures/sigmf/sigmf_logo.sigmf-meta"))


@pytest.mark.parametrize(
    ("info", "keys", "message"),
    [
        ({"datatype": "rf32_le"}, {}, "real-valued"),
        ({"datatype": "complex"}, {}, "core:datatype"),
        ({"datatype": None}, {}, "core:datatype"),
        ({"num_channels": 2}, {}, "2 channels"),
        ({"sample_rate": None}, {}, "give --sample-rate"),
        ({"sample_rate": -1}, {}, "sample rate is -1"),
        ({"sample_rate": [1]}, {}, "core:sample_rate"),
        ({"datatype": "ri16_le", "num_channels": 2}, {}, "give --format .* as ci16"),
        ({"datatype": "cf64_le"}, {}, "try the format cf32"),
        ({"sample_rate": float("nan")}, {}, "sample rate is nan"),
        ({"dataset": "../b.iq"}, {}, "no folder"),
        ({"dataset": "b.iq"}, {}, "b.iq: cannot be read"),
        ({"captures": [{"sample_start": 9}, {"sample_start": 1}]}, {}, "ordering"),
        ({}, {"format": "ci8"}, "try the format cf32"),
    ],
)
def test_bad_metadata_is_named(tmp_path, info, keys, message):
    with pytest.raises(SettingError, match=message):
        read_samples(write_sigmf(tmp_path / "a", RAW, **info), **keys)


@pytest.mark.parametrize(("gone", "given_"), [("meta", "data"), ("data", "meta")])
def test_half_a_pair_names_the_other_half(tmp_path, gone, given_):
    write_sigmf(tmp_path / "a", RAW).with_suffix(f".sigmf-{gone}").unlink()
    with pytest.raises(SettingError, match=f"a.sigmf-{gone}"):
        read_samples(tmp_path / f"a.sigmf-{given_}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_metadata_saved_by_any_editor_is_read(tmp_path, encoding):
    path = write_sigmf(tmp_path / "a", RAW, author="Zoë", version=None)
    text = json.dumps(json.loads(path.read_text()), ensure_ascii=False, indent=1)
    path.write_text(text, encoding, newline="\r\n")
    assert np.array_equal(read_samples(path), SIGNAL)


def test_a_code_page_that_breaks_the_json_is_named(tmp_path):
    path = write_sigmf(tmp_path / "a", RAW, author="x")
    # The second byte of this character is a backslash.
    path.write_bytes(path.read_bytes().replace(b'"x"', '"表"'.encode("cp932")))
    with pytest.raises(SettingError, match="legacy code page, so save it as UTF-8"):
        read_samples(path)


def test_captures_tell_of_losses_and_retuning(tmp_path):
    captures = [
        {"sample_start": 0, "global_index": 70, "frequency": 1e9},
        {"sample_start": 500, "global_index": 1070},
        {"sample_start": 600, "global_index": 1170, "frequency": 1e9},
        {"sample_start": 700, "global_index": 1270, "frequency": 2e9},
    ]
    blocks = read_blocks(write_sigmf(tmp_path / "a", RAW, captures=captures))
    found = [(block.start_sample, block.gap) for block in blocks]
    assert found == [(0, False), (1000, True), (1200, True)]
    assert np.array_equal(np.concatenate([block.samples for block in blocks]), SIGNAL)


def starts_of_runs(path):
    blocks = read_blocks(path)
    assert np.array_equal(np.concatenate([block.samples for block in blocks]), SIGNAL)
    return [block.start_sample for block in blocks if block.gap]


@pytest.mark.parametrize("starts", [(10**6, 10**6 + 700), (0, 700), (0, 10**6 + 700)])
def test_captures_count_from_the_offset_or_from_the_file(tmp_path, caplog, starts):
    captures = [{"sample_start": at, "frequency": 1e9 + at} for at in starts]
    assert starts_of_runs(write_sigmf(tmp_path / "a", RAW, captures=captures, offset=10**6)) == [
        700
    ]
    assert not caplog.text


@pytest.mark.parametrize(
    ("first", "second", "counted", "gap"),
    [
        # The 1,500 samples between the two last 7.5 ms.
        ("12:00:00.000Z", "12:00:00.007Z", False, False),
        ("12:00:00Z", "12:00:00.007500Z", False, False),
        ("12:59:59.999999999Z", "14:00:00,007499999+01:00", False, False),
        ("12:00:00.000Z", "12:00:00.009Z", False, True),
        ("12:00:00.000000Z", "12:00:00.007600Z", False, True),
        ("12:00:00Z", "12:00:00Z", False, True),
        ("12:00:07", "12:00:00.0075z", False, True),
        ("12:00:00.000Z", "12:00:00.050Z", True, False),
        ("12:00:00.000Z", "12:00:07.000Z", True, True),
        ("12:00:00.000Z", "noon", False, False),
    ],
)
def test_times_that_disagree_with_the_samples_are_a_gap(tmp_path, first, second, counted, gap):
    captures = [
        {
            "sample_start": at,
            "datetime": f"2024-01-01T{time}",
            "global_index": at if counted else None,
        }
        for at, time in ((0, first), (1500, second))
    ]
    assert starts_of_runs(write_sigmf(tmp_path / "a", RAW, captures=captures)) == [1500] * gap


@pytest.mark.parametrize(
    ("info", "warning"),
    [
        ({"datatype": "cf64_le"}, "it holds cf64; reading it as cf32"),
        ({"sample_rate": 0}, "is 0 Hz; reading it at 200000 Hz"),
        ({"datatype": "rf32_le", "num_channels": 2}, ""),
        ({"datatype": "complex float"}, ""),
        ({"sample_rate": "200k"}, ""),
    ],
)
def test_the_user_overrides_the_metadata(tmp_path, caplog, info, warning):
    captures = [{"sample_start": 0}, {"sample_start": 700, "frequency": 1e9}]
    path = write_sigmf(tmp_path / "a", RAW, captures=captures, **info)
    assert np.array_equal(read_samples(path, format="cf32_le", sample_rate_hz=2e5), SIGNAL)
    assert warning in caplog.text if warning else not caplog.text


def test_data_without_its_metadata_is_read_when_described(tmp_path):
    (path := tmp_path / "a.sigmf-data").write_bytes(RAW)
    assert np.array_equal(read_samples(path, format="cf32", sample_rate_hz=1), SIGNAL)


def test_a_non_conforming_dataset_loses_its_headers_and_trailer(tmp_path):
    (tmp_path / "b.dat").write_bytes(b"head" + RAW[:800] + b"again" + RAW[800:] + b"the trailer")
    captures = [{"sample_start": 0, "header_bytes": 4}, {"sample_start": 100, "header_bytes": 5}]
    path = write_sigmf(tmp_path / "a", b"", captures=captures, dataset="b.dat", trailing_bytes=11)
    assert np.array_equal(read_samples(path), SIGNAL)


@pytest.mark.parametrize("label", [None, "burst"])
def test_an_annotation_past_the_end_shows_truncation(tmp_path, caplog, label):
    notes = [{"sample_start": 3000, "sample_count": 2000, "label": label}]
    assert len(read_samples(write_sigmf(tmp_path / "a", RAW, annotations=notes))) == 4000
    assert "holds 4,000 samples, and describes 5,000" in caplog.text


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=3,
)
PLACES = [(None, key) for key in ("global", "captures", "annotations")]
PLACES += [
    ("global", f"core:{k}")
    for k in ("datatype", "sample_rate", "dataset", "trailing_bytes", "offset")
]
PLACES += [
    ("captures", f"core:{k}") for k in ("sample_start", "global_index", "header_bytes", "datetime")
]


@given(st.sampled_from(PLACES), JSON)
def test_any_value_in_the_metadata_gives_samples_or_a_message(tmp_path_factory, place, value):
    captures = [{"sample_start": at, "datetime": "2024-01-01T12:00:00Z"} for at in (0, 5)]
    path = write_sigmf(tmp_path_factory.getbasetemp() / "fuzzed", RAW, captures=captures)
    whole = json.loads(path.read_text())
    tables = {None: whole, "global": whole["global"], "captures": whole["captures"][1]}
    tables[place[0]][place[1]] = value
    path.write_text(json.dumps(whole))
    try:
        outcome = read_samples(path).dtype.name
    except SettingError as error:
        outcome = str(error)
    assert outcome.startswith(("complex64", str(path.parent)))
