import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.links.wifi import mac
from cbs.links.wifi.modulator import legacy_frame
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi import air
from tests.links.wifi.air import AP, OTHER, SIFS, STATION, block_ack, edited, packet
from tests.links.wifi.scripts import (
    ACK,
    CTS,
    IDLE,
    LENGTH,
    RTS,
    fates,
    retry,
    verdicts,
)

QOS_NULL = edited(packet(2000, 30), 0, b"\xc8")
ACTION = edited(packet(7, 40), 0, b"\xd0")


def multi_station(*entries):
    return mac.with_fcs(block_ack(0, "0")[:16] + b"\x16\0" + b"".join(entries))


SCRIPTS = {
    "acked": ([packet(1), ACK], "ack:1"),
    "only the ACK is heard": ([ACK], "ack"),
    "each lost attempt counts once": (
        [packet(1), IDLE, retry(1), IDLE, retry(1), ACK],
        "nack:1 nack:1 ack:1",
    ),
    "only the retry is heard": ([retry(1), ACK], "nack:1 ack:1"),
    "the sender missed the ACK": ([packet(1), ACK, retry(1), ACK], "ack:1 ack:1*"),
    "multicast": ([mac.data("01:00:5e:00:00:01", AP, 1, retry=True), IDLE], ""),
    "no-ACK policy": ([packet(1, ack_policy=1), IDLE, retry(1, ack_policy=1), IDLE], ""),
    "no-ACK policy under a zero": ([packet(1, ack_policy=1), block_ack(1, "0")], ""),
    "cumulative bits": (
        [[packet(1), packet(2)], block_ack(1, "11"), [packet(3)], block_ack(1, "111")],
        "ack:1 ack:2 ack:3",
    ),
    "a sliding window": ([block_ack(1, "11"), block_ack(2, "11")], "ack:1 ack:2 ack:3"),
    "a window that steps back": ([block_ack(2, "1"), block_ack(1, "11")], "ack:2 ack:1"),
    "zeros of unheard packets": ([block_ack(1, "0100")], "ack:2"),
    "a zero, again, then the retry": (
        [[packet(1), packet(2)], *[block_ack(1, "01")] * 2, [retry(1)], block_ack(1, "11")],
        "nack:1 ack:2 ack:1",
    ),
    "a missed Block Ack": (
        [[packet(1), packet(2)], IDLE, [retry(1), retry(2)], block_ack(1, "10")],
        "nack:1 nack:2 ack:1 nack:2",
    ),
    "the sender missed the Block Ack": (
        [[packet(1)], block_ack(1, "1"), [retry(1)], block_ack(1, "1"), IDLE],
        "ack:1 unheard:1*",
    ),
    "an ACK and then its bit": ([packet(1), ACK, block_ack(1, "1")], "ack:1"),
    "twice in one A-MPDU": ([[packet(1), retry(1)], block_ack(1, "1")], "ack:1"),
    "a bitmap across the wrap": (
        [[packet(4095), packet(0), packet(1)], block_ack(4095, "101"), block_ack(0, "01")],
        "ack:4095 nack:0 ack:1",
    ),
    "a number that comes round": (
        [block_ack(first, "1") for first in (5, 1500, 3000, 5)],
        "ack:5 ack:1500 ack:3000 ack:5",
    ),
    "a retry after the numbers came round": (
        [packet(5), ACK, packet(2000), ACK, retry(5), ACK],
        "ack:5 ack:2000 nack:5 ack:5",
    ),
    "numbering starts again": (
        [[packet(0)], block_ack(0, "1"), [packet(0)], block_ack(0, "1")],
        "ack:0 ack:0",
    ),
    "TIDs are apart": ([block_ack(1, "1"), block_ack(1, "1", tid=5)], "ack:1 ack:1"),
    "another TID's zero": (
        [packet(1, tid=5, ack_policy=mac.ACK_ON_REQUEST), block_ack(1, "0"), IDLE],
        "",
    ),
    "a Block Ack on request": (
        [packet(1, ack_policy=mac.ACK_ON_REQUEST), IDLE, block_ack(1, "0")],
        "nack:1",
    ),
    "a QoS Null between bitmaps": (
        [block_ack(1, "1"), QOS_NULL, ACK, block_ack(1, "1")],
        "ack:1",
    ),
    "a basic Block Ack": (
        [mac.with_fcs(block_ack(7, "0")[:16] + b"\0\0\x70\0" + b"\0\0\1\0".ljust(128, b"\0"))],
        "ack:8",
    ),
    "management and null frames deliver nothing": ([ACTION, ACK, QOS_NULL, ACK], ""),
    "nor are they lost": ([ACTION, IDLE, edited(ACTION, 1, b"\x0a"), IDLE, QOS_NULL, IDLE], ""),
    "256 bits": (
        [[packet(4000), packet(4200), packet(4255)], block_ack(4000, f"1{'0' * 254}1", size=256)],
        "ack:4000 nack:104 ack:159",
    ),
    "1024 bits": (
        [block_ack(0, "1" + "0" * 1022 + "1", size=1024)] * 2 + [block_ack(1, "1", size=512)],
        "ack:0 ack:1023 ack:1",
    ),
    "a multi-station Block Ack to one station, with two TIDs": (
        [
            [packet(1), packet(2), packet(9, tid=5)],
            multi_station(b"\1\0\x16\0\2\0\0\0", b"\1\x38", b"\1\x50\x90\0\1" + bytes(7)),
        ],
        "nack:1 ack:2 ack:9",
    ),
    "one that acknowledges all": (
        [[packet(1), packet(2)], multi_station(b"\1\xe8"), IDLE],
        "ack:1 ack:2",
    ),
    "an RTS that is answered": ([RTS, CTS, packet(1), ACK, IDLE], "ack:1"),
    "an RTS whose CTS we missed": ([RTS, 900, packet(1), ACK, IDLE], "ack:1"),
    "an RTS that is sent again": ([RTS, IDLE, RTS, CTS, packet(1), ACK], "nack ack:1"),
    "an RTS, and a reply to data that we missed": ([RTS, CTS, IDLE, ACK], "ack"),
    "a CTS to itself": ([CTS, IDLE, CTS, packet(1), ACK], "ack:1"),
    "four addresses": ([edited(edited(packet(1), 1, b"\x0b"), 30, b"\x20"), IDLE], ""),
}


@pytest.mark.parametrize("timeouts", [False, True])
@pytest.mark.parametrize(("script", "expected"), SCRIPTS.values(), ids=SCRIPTS)
def test_rules(script, expected, timeouts):
    assert fates(*script, timeouts=timeouts) == expected


def test_silence_is_a_nack_only_under_the_timing_rules():
    assert fates(packet(1), IDLE, packet(2), ACK) == "ack:2"
    assert fates(packet(1), IDLE, packet(2), ACK, timeouts=True) == "nack:1 ack:2"
    assert fates(packet(1), mac.ack(OTHER), timeouts=True) == "nack:1 ack"
    assert fates(RTS, IDLE) == ""
    assert fates(RTS, IDLE, timeouts=True) == "nack"
    assert fates(RTS, CTS, 10**6, timeouts=True) == "nack"


def test_other_traffic_is_not_feedback():
    others = [
        *[mac.data(OTHER, AP, 1), ACK, mac.data(OTHER, AP, 2, retry=True), IDLE],
        *[mac.data(AP, STATION, 1, retry=True), mac.ack(STATION), mac.ack(OTHER)],
        *[mac.data(STATION, OTHER, 1), mac.ack(OTHER)],
        *[mac.block_ack(AP, OTHER, 1, 1), mac.block_ack(STATION, AP, 1, 1), IDLE],
    ]
    assert fates(*others, packet(9), ACK, ACK, links=[(AP, STATION)], timeouts=True) == "ack:9 ack"


def test_one_decoder_serves_several_receivers_and_reports_the_unprotected_too():
    third = "02:00:00:00:00:0d"
    script = [packet(1), ACK, mac.data(OTHER, AP, 1), IDLE, mac.data(third, AP, 1), ACK, IDLE, ACK]
    script += [IDLE, mac.ack(third)]
    found = verdicts(*script, links=[(AP, STATION), (AP, OTHER)], timeouts=True)
    assert [(v.outcome, v.transmitter, v.receiver) for v in found] == [
        ("ack", AP, STATION),
        ("nack", AP, OTHER),
        ("ack", AP, third),
        ("ack", AP, ""),
    ]


def test_the_packets_of_an_ampdu_share_its_airtime_by_their_sizes():
    found = verdicts([packet(1, 96), packet(2, 296)], block_ack(1, "01"))
    assert [v.sent.size_bytes for v in found] == [96, 296]
    assert [v.sent.airtime_s for v in found] == pytest.approx([12.5e-6, 37.5e-6])


def test_feedback_carries_its_packet_or_all_that_an_unheard_one_can_have_covered():
    step = LENGTH + SIFS
    (paired,) = verdicts(packet(1), ACK)
    assert (paired.start_sample, paired.data_start_sample, paired.data_end_sample) == (
        step,
        0,
        LENGTH,
    )
    for script in [ACK], [retry(1)], [block_ack(1, "1")], [packet(1), IDLE, ACK]:
        (unheard,) = verdicts(*script)
        assert unheard.data_start_sample <= unheard.start_sample - SIFS - 5484 * 20
        assert unheard.data_end_sample == unheard.start_sample
    (later,) = verdicts(block_ack(1, "0"), 10**6, block_ack(1, "1"))
    assert (later.data_start_sample, later.data_end_sample) == (LENGTH, step + 10**6)


@given(st.integers(0, 4095), st.lists(st.lists(st.booleans(), min_size=1, max_size=9), max_size=30))
def test_a_lossy_block_ack_session_is_reported_exactly(first, rounds):
    script, expected, received, sent = [], [], set(), set()
    for arrivals in rounds:
        start = min(set(range(len(received) + 1)) - received)
        due = [n for n in range(start, start + 64) if n not in received][: len(arrivals)]
        script.append([packet(first + n, retry=n in sent) for n in due])
        sent.update(due)
        for n, arrived in zip(due, arrivals, strict=False):
            expected.append(f"{'ack' if arrived else 'nack'}:{(first + n) % 4096}")
            received.update([n] * arrived)
        low = max(0, max(received, default=0) - 63)
        bitmap = sum(1 << n - low for n in received if n >= low)
        script.append(mac.block_ack(AP, STATION, (first + low) % 4096, bitmap))
    assert fates(*script, IDLE, timeouts=True).split() == expected


@given(st.lists(st.binary(min_size=10, max_size=160), max_size=10))
def test_any_octets_with_a_good_fcs_are_taken_calmly(mpdus):
    for verdict in verdicts(*map(mac.with_fcs, mpdus), IDLE, timeouts=True):
        assert verdict.data_start_sample < verdict.data_end_sample


@pytest.mark.parametrize(("others", "expected"), [(511, 1), (512, 2)])
def test_only_the_512_latest_flows_are_remembered(others, expected):
    strangers = [mac.block_ack(AP, f"0400{n:08x}", 1, 1) for n in range(others)]
    found = verdicts(block_ack(1, "1"), *strangers, block_ack(1, "1"), strangers[-1])
    assert [v.receiver for v in found].count(STATION) == expected
    assert len(found) == others + expected


def outcomes(records):
    return [event.outcome for event in air.feedback(records)]


def test_the_timeout_is_on_when_live_or_set():
    samples = air.join(legacy_frame(packet(1), 24), 3000)
    assert outcomes(air.decode(samples)) == []
    assert outcomes(air.decode(samples, live=True)) == ["nack"]
    assert outcomes(air.decode(samples, ack_timeout_s=60e-6)) == ["nack"]
    assert outcomes(air.decode(samples, ack_timeout_s=200e-6)) == []


@pytest.mark.parametrize("kept", range(0, 1700, 100))
def test_a_reply_cut_off_by_the_end_is_no_nack(kept):
    reply = air.join(SIFS, legacy_frame(block_ack(1, "1"), 6))
    records = air.decode(air.join(legacy_frame(packet(1), 24), reply[:kept]), live=True)
    assert outcomes(records) in ([], ["ack"])


def test_a_timeout_comes_within_the_stated_delay_even_behind_a_lying_header():
    link = WifiSettings()
    liar = legacy_frame(bytes(4095), 6)[:500]
    after = air.join(1100, liar, round(link.traffic().feedback_delay_s * 20e6) - 1600)
    records = link.decoder(20e6, live=True).feed(air.join(legacy_frame(packet(1), 24), after))
    found = [
        (e.outcome, e.receiver, e.details["sequence"], e.data_start_sample, e.data_end_sample)
        for e in air.feedback(records)
    ]
    # The packet lasts 56 µs. The liar announces 5484 µs of data, which nobody answers either.
    assert found == [("nack", STATION, 1, 0, 1120), ("nack", "", None, 2220, 2220 + 5484 * 20)]
