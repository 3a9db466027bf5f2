"""`cbs decode` on packet captures, against tshark and Wireshark's own writers."""

import json
import shutil
import subprocess
import sys
import tomllib

import pytest

from cbs.cli import listing
from cbs.cli.main import main
from cbs.links.base import Feedback
from cbs.links.wifi import mac
from cbs.links.wifi.packets import PacketDecoder
from cbs.links.wifi.report import RECORDS
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi.air import AP, OTHER, STATION, block_ack, control, packet
from tests.links.wifi.captured import EPOCH_US, aggregates, exchanges, pcap, radiotap, troubled
from tests.support import ROOT, require, run_cbs, shared

REAL = [
    *(f"dot11n_{rate}mbps" for rate in (6.5, 19.5, 65)),
    *(f"ieee802.11_{name}" for name in ("exthdr", "htc", "rx-stbc")),
    *("non_radiotap", "trace"),
]
FIELDS = "wlan.fc.type_subtype", "wlan.ra", "wlan.seq", "wlan_radio.data_rate", "frame.time_epoch"


@pytest.fixture
def decode(capsys, tmp_path):
    def run(content, *words, link="wifi", code=0):
        (tmp_path / "air.cap").write_bytes(content)
        assert main(["decode", str(tmp_path / "air.cap"), "--link", link, *words]) == code
        out, err = capsys.readouterr()
        return [*map(json.loads, out.splitlines())] if "--json" in words else out, err

    return run


def frames(records):
    return [record for record in records if record["record"] == "frame"]


def wireshark(program, *words, content):
    require(shutil.which(program), program)
    return subprocess.run([program, *words], input=content, capture_output=True, check=True).stdout


def tshark(content, *fields):
    words = [word for field in fields for word in ("-e", field)]
    printed = wireshark("tshark", "-r", "-", "-T", "fields", *words, content=content)
    return [line.split("\t") for line in printed.decode().splitlines()]


def test_frames_and_rates_agree_with_tshark_on_real_captures(decode):
    paths = [shared(f"captures/pcap/{name}.pcap") for name in REAL]
    merged = wireshark("mergecap", "-a", "-F", "pcapng", "-w", "-", *paths, content=b"")
    ours = [frame for path in paths for frame in frames(decode(path.read_bytes(), "--json")[0])]
    assert frames(decode(merged, "--json")[0]) == ours
    assert len(ours) == 3061
    for frame, (subtype, receiver, sequence, rate, time_s) in zip(
        ours, tshark(merged, *FIELDS), strict=True
    ):
        family, named = int(subtype, 16) >> 4, {"0x001d": "ack", "0x0019": "block_ack"}
        assert frame["kind"] == named.get(subtype, "data" if family == 2 else "other")
        assert frame["receiver"] == receiver
        assert family == 1 or frame["sequence"] == int(sequence)
        assert frame.get("rate_mbps", 0) == pytest.approx(float(rate or 0), abs=0.051)
        assert frame["end_s"] == pytest.approx(float(time_s), abs=1e-6)


def test_rates_and_airtimes_of_every_format_agree_with_tshark(decode):
    timed = [radiotap(rate) for rate in (1, 2, 5.5, 11, 6, 9, 12, 18, 24, 36, 48, 54)]
    timed += [radiotap(mcs=(0x7F, 0, mcs)) for mcs in range(16)]
    # At 40 MHz, tshark's durations take 104 subcarriers for the standard's 108.
    headers = [*timed, *(radiotap(mcs=(0x7F, 5, mcs)) for mcs in range(32))]
    headers += [
        radiotap(vht=(0x44, 0, guard, width, mcs << 4 | streams))
        for guard in (0, 4)
        for width in (0, 1, 4, 5, 11)
        for mcs, streams in ((0, 1), (4, 3), (7, 4), (8, 2))
    ]
    headers += [
        radiotap(he=(0x4020, 2, mcs << 8, 0, guard << 4 | width, streams))
        for guard in range(3)
        for width in range(4)
        for mcs, streams in ((0, 1), (5, 2), (11, 4))
    ]
    content = pcap((EPOCH_US + 10**5 * n, each + packet(n, 700)) for n, each in enumerate(headers))
    ours = frames(decode(content, "--json")[0])
    theirs = tshark(content, "wlan_radio.data_rate", "wlan_radio.duration")
    # tshark multiplies a rate of one stream that it has rounded.
    rates = [float(rate) for rate, _ in theirs]
    assert [frame["rate_mbps"] for frame in ours] == pytest.approx(rates, rel=0.007)
    airtimes_us = [1e6 * (frame["end_s"] - frame["start_s"]) for frame in ours[: len(timed)]]
    assert airtimes_us == pytest.approx([int(us) for _, us in theirs[: len(timed)]], abs=0.6)


def test_records_have_times_in_place_of_samples_and_no_payload(decode):
    (data, ack, fate), totals = decode(pcap(exchanges(1)), "--json")
    link = {"transmitter": AP, "receiver": STATION, "sequence": 0}
    times = {"start_s": 1_699_999_999.999944, "end_s": 1_700_000_000.0}
    sent = {"rate_mbps": 24.0, "length": 100}
    assert (
        data == {"record": "frame", "kind": "data", "retry": False, "tid": 0} | times | link | sent
    )
    assert fate == {
        "record": "feedback",
        "start_s": ack["start_s"],
        "outcome": "ack",
        "data_start_s": data["start_s"],
        "data_end_s": data["end_s"],
        "evidence": "ack",
        "airtime_s": 56e-6,
        "repeat": False,
        **link,
        **sent,
    }
    assert "frames: 2; feedback: 1 ack, 0 nack" in totals
    assert decode(pcap(exchanges(1)))[0].splitlines()[2].split()[:3] == ["0.000072", "frame", "ack"]


def test_feedback_has_the_fields_that_it_would_have_from_samples(decode):
    stamped = [*troubled(100)]
    decoder = PacketDecoder(WifiSettings().scope(live=False), RECORDS)
    reports = decoder.feed([(time, 127, octets, len(octets)) for time, octets in stamped])
    records = [r for each in reports for r in each.take_records()] + decoder.flush().take_records()
    expected = [
        dict(
            (key.replace("_sample", "_s"), value / 1e6) if "_sample" in key else (key, value)
            for key, value in json.loads(line).items()
        )
        for line in listing.json_lines((record, 0) for record in records)
    ]
    assert sum(isinstance(record, Feedback) for record in records) > 100
    assert decode(pcap(stamped), "--json")[0] == expected


def test_a_small_capture_does_not_wait_for_the_compiler(tmp_path):
    (tmp_path / "air").write_bytes(pcap(exchanges(100)))
    words = ["decode", str(tmp_path / "air"), "--link", "wifi", "--json"]
    program = f"import sys, cbs.cli.main as m; sys.exit(m.main({words}) or 'numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, check=True)


def test_a_short_snap_length_changes_nothing(decode):
    assert decode(pcap(aggregates(3), snap=64), "--json") == decode(pcap(aggregates(3)), "--json")


def test_standard_input(tmp_path):
    (tmp_path / "air").write_bytes(pcap(exchanges(500)))
    with subprocess.Popen(["cat", tmp_path / "air"], stdout=subprocess.PIPE) as writer:
        done = run_cbs("decode", "-", "--link", "wifi", stdin=writer.stdout)
    assert "frames: 1000; feedback: 500 ack" in done.stderr


def test_a_cut_file_is_read_up_to_the_cut_and_a_damaged_one_up_to_the_damage(decode):
    records, said = decode(pcap(exchanges(2))[:-5], "--json")
    assert (len(frames(records)), "ends in a cut packet" in said) == (3, True)
    records, said = decode(pcap(exchanges(2)) + b"\xff" * 99, "--json", code=2)
    assert (len(frames(records)), "air.cap: is damaged at byte" in said) == (4, True)


def test_a_snap_length_that_cuts_the_headers_is_reported(decode):
    _, said = decode(pcap(exchanges(3), snap=len(radiotap(24)) + 24), "--json")
    assert "not understood: 3 of packet cut short" in said


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "ends after 0 bytes"), (b"\x34\xcd\xb2\xa1" + pcap([])[4:], "Convert it with editcap")],
)
def test_a_file_that_is_named_as_a_capture_is_not_taken_for_samples(decode, content, message):
    assert message in decode(content, code=2)[1]


def test_an_ethernet_capture_and_the_wrong_link_are_refused_with_the_remedy(decode):
    _, said = decode(pcap([(0, bytes(60))], link_type=1), code=2)
    assert "Ethernet" in said
    assert "monitor mode" in said
    assert "needs --link wifi" in decode(pcap(exchanges(1)), link="fsk", code=2)[1]


def test_a_survey_ends_in_tables_to_paste_even_for_a_link_that_only_replies_show(decode):
    replies = [control(11, OTHER, AP), control(12, AP), block_ack(0, "1101", OTHER)]
    others = [*replies, mac.data("ff:ff:ff:ff:ff:ff", AP, 1)]
    later = [(EPOCH_US + 10**5 + 100 * n, radiotap(24) + mpdu) for n, mpdu in enumerate(others)]
    damaged = EPOCH_US + 10**6, radiotap(mcs=(7, 0, 9), flags=0x50) + bytes(99)
    content = pcap([*exchanges(5), *later, damaged])
    printed, said = decode(content, "--survey")
    tables = tomllib.loads(printed[printed.index("#") :])["pu"]
    assert tables == [
        {"name": "pu1", "pu_transmitter": AP, "pu_receiver": STATION},
        {"name": "pu2", "pu_transmitter": AP, "pu_receiver": OTHER},
    ]
    assert "[[pu]]  # 3 delivered, 1 lost" in printed
    assert "heard and not understood: 1 of 802.11n (HT)" in said
    assert [row["pu"] for row in decode(content, "--survey", "--json")[0] if row["pu"]] == tables
