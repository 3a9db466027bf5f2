import json
import signal
import subprocess
from functools import partial

import numpy as np
import pytest
import sigmf

from cbs.cli import listing
from cbs.cli.main import main
from cbs.links.base import Frame
from tests.hw.recordings.files import (
    FRAMES,
    chunk,
    encode,
    exchange,
    riff,
    wav_format,
    write_sigmf,
)
from tests.support import CBS, run_cbs, shared

SIGNAL = exchange()
WIDE = [
    f"c{name}_{order}"
    for name in ("f32", "f64", "i16", "i32", "u16", "u32")
    for order in ("le", "be")
]


@pytest.fixture
def decode(capsys):
    def run(path, *words, link="fsk", code=0):
        assert main(["decode", str(path), "--link", link, *map(str, words)]) == code
        out, err = capsys.readouterr()
        return [json.loads(line) if "--json" in words else line for line in out.splitlines()], err

    return run


def assert_frames(records, expected=FRAMES):
    frames = [record for record in records if record["record"] == "frame"]
    assert [frame["kind"] for frame in frames] == [kind for _, kind in expected]
    assert [f["start_sample"] for f in frames] == pytest.approx([at for at, _ in expected], abs=10)


@pytest.mark.parametrize("datatype", ["cf32", "ci16", "ci8", "cu8"])
def test_one_signal_decodes_alike_from_each_headerless_format(tmp_path, decode, datatype):
    (path := tmp_path / "a.bin").write_bytes(encode(SIGNAL, datatype))
    records, err = decode(path, "--format", datatype.upper(), "--sample-rate", "2e5", "--json")
    assert_frames(records)
    assert [r["outcome"] for r in records if r["record"] == "feedback"] == ["ack", "nack"]
    assert err == "0.375 s; gaps: 0; frames: 4; feedback: 1 ack, 1 nack, 0 unheard\n"


@pytest.mark.parametrize("datatype", [*WIDE, "ci8", "cu8"])
def test_and_from_sigmf_pairs_and_archives_of_every_complex_datatype(tmp_path, decode, datatype):
    path = write_sigmf(tmp_path / "a", encode(SIGNAL, datatype), datatype)
    assert_frames(decode(path, "--json")[0])
    sigmf.fromfile(path).tofile(tmp_path / "b.sigmf")
    assert_frames(decode(tmp_path / "b.sigmf", "--json")[0])


@pytest.mark.parametrize(("code", "datatype"), [(1, "cu8"), (1, "ci16"), (3, "cf32")])
def test_and_from_wav(tmp_path, decode, code, datatype):
    raw = riff(wav_format(code, bits=int(datatype[2:])), chunk(b"data", encode(SIGNAL, datatype)))
    (tmp_path / "a.wav").write_bytes(raw)
    assert_frames(decode(tmp_path / "a.wav", "--json")[0])


def test_ctrl_c_on_standard_input_still_gives_the_result():
    words = [*CBS, "decode", "-", "--link=fsk", "--format=cs16", "--sample-rate=200k", "--survey"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # A test run in the background inherits an ignored SIGINT.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([*words, "--json"], preexec_fn=heed, **pipes) as process:
        # More than a pipe holds, so the command is reading by the time that this returns.
        process.stdin.write(encode(SIGNAL, "ci16"))
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 0
        assert json.loads(process.stdout.read())["data"] == 2
        assert process.stderr.read().startswith(b"0.375 s; gaps: 0; frames: 4")


def test_real_valued_samples_decode_at_their_offset(tmp_path, decode):
    real = (SIGNAL * 1j ** np.arange(len(SIGNAL))).real
    (path := tmp_path / "a.bin").write_bytes(real.astype("<f4").tobytes())
    words = ["--format=rf32_le", "--sample-rate=200k", "--set=offset_hz=50k", "--json"]
    assert_frames(decode(path, *words)[0])


def test_positions_are_those_in_the_file_whatever_was_lost(tmp_path, decode):
    captures = [{"sample_start": 0}, {"sample_start": 30_000, "global_index": 10**7}]
    records, err = decode(
        write_sigmf(tmp_path / "a", SIGNAL.tobytes(), captures=captures), "--json"
    )
    assert_frames(records)
    assert "gaps: 1" in err


def test_nans_cost_only_the_frame_that_they_hit(tmp_path, decode):
    samples = SIGNAL.copy()
    samples[2000:2010] = np.nan
    records, err = decode(write_sigmf(tmp_path / "a", samples.tobytes()), "--json")
    assert_frames(records, FRAMES[1:])
    assert "10 of 75,000 samples are NaN" in err


def test_nothing_but_nans_is_bad_input_but_silence_is_success(tmp_path, decode):
    path = write_sigmf(tmp_path / "a", (SIGNAL * np.nan).tobytes())
    assert "no usable sample" in decode(path, code=2)[1]
    assert decode(write_sigmf(tmp_path / "b", bytes(8000)), "--json")[0] == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--link", "fks"], "--link is 'fks'; did you mean 'fsk'?"),
        (["--set", "profile"], "expected KEY=VALUE"),
        (["--set", "profil=rwe"], "--set profil is not a known key; did you mean 'profile'?"),
        (["--set", "bit_rate=fast"], "--set bit_rate is 'fast'"),
        (["--set", "bit_rate=50000"], "the sample rate is 200000 Hz"),
        (["--format", "f32"], "--format is 'f32'"),
        (["--sample-rate", "nan"], "--sample-rate is 'nan'"),
        (["--sample-rate", "0"], "--sample-rate is '0'"),
    ],
)
def test_bad_arguments_are_named(tmp_path, decode, words, message):
    lines, err = decode(write_sigmf(tmp_path / "a", bytes(80)), *words, code=2)
    assert message in err
    assert not lines


def test_a_table_of_a_real_capture_whose_sync_word_looks_like_a_number():
    words = ["--link", "FSK", "--sample-rate", "1e6", "--set", "Profile=RWE"]
    path = shared("captures/fsk/rwe_exchange.ci8")
    done = run_cbs("decode", path, *words, "--set", "sync_word=67686768")
    header, *rows = (line.split() for line in done.stdout.splitlines())
    assert header[:4] == ["time_s", "start_sample", "record", "what"]
    acks_s = [float(row[0]) for row in rows if row[2:4] == ["feedback", "ack"]]
    truth = json.loads(path.with_suffix(".truth.json").read_text())["summary"]["ack_start_samples"]
    assert acks_s == pytest.approx(np.array(truth) / 1e6, abs=1e-4)


def test_the_survey_offers_keys_that_pick_a_link(decode):
    words = [shared("captures/fsk/rwe_exchange.ci8"), "--sample-rate", 1e6, "--set", "profile=rwe"]
    links, _ = decode(*words, "--survey", "--json")
    assert [sum(link[kind] for link in links) for kind in ("data", "ack")] == [10, 8]
    assert all(not link["keys"] for link in links if not link["data"])
    receiver = links[0]["keys"]["pu_receiver"]
    assert f'pu_receiver = "{receiver}"' in decode(*words, "--survey")[0][1]
    records, _ = decode(*words, "--set", f"pu_receiver={receiver}", "--json")
    acks = sum(link["ack"] for link in links if link["transmitter"] == receiver)
    assert 0 < sum(record["record"] == "feedback" for record in records) == acks < 8


def test_the_survey_offers_no_keys_for_multicast(decode):
    path = shared("captures/wifi/radiated_11n_6.5mbps.ci16")
    links, _ = decode(path, "--sample-rate", 20e6, "--survey", "--json", link="wifi")
    assert sum(link["data"] > 0 for link in links) > 1
    assert [link["keys"] for link in links if link["keys"]] == [
        {"pu_transmitter": "e8:de:27:90:6e:42", "pu_receiver": "98:5f:d3:c7:06:27"}
    ]


def test_details_cannot_break_a_json_line():
    details = {"snr_db": np.inf, "length": np.int64(3), "kind": "beacon", "retry": None}
    frames = Frame(np.int64(5), 9, "other", details), Frame(0, 1, "data", {"text": "a,\n}, {\nb"})
    first, second = "\n".join(listing.json_lines((frame, 0) for frame in frames)).splitlines()
    assert json.loads(second)["text"] == "a,\n}, {\nb"
    assert json.loads(first) == {
        "record": "frame",
        "start_sample": 5,
        "end_sample": 9,
        "kind": "other",
        "snr_db": None,
        "length": 3,
        "retry": None,
    }
