"""Feedback from replies and preambles alone."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.links.wifi import mac
from tests.links.wifi.air import AP, OTHER, STATION, block_ack, control
from tests.links.wifi.scripts import ACK, CTS, IDLE, LENGTH, RTS, Unread, fates, retry, verdicts

NEIGHBOUR, ITS_STATION = "02:00:00:00:01:0a", "02:00:00:00:01:0b"
ONE, BOTH = [(AP, STATION)], [(AP, STATION), (AP, OTHER)]


def known(station=STATION, **looks):
    """Two answered transmissions, which teach how a link's look and how large its packets are."""
    replies = block_ack(0, "1", station), block_ack(0, "111", station)
    return [Unread(1, **looks), replies[0], IDLE, Unread(2, **looks), replies[1], IDLE]


SCRIPTS = {
    "set bits are deliveries, and a clear one below them a loss": (
        [Unread(4), block_ack(3, "1101")],
        "ack:3 ack:4 nack:5 ack:6",
    ),
    "a loss that is mended": (
        [Unread(2), block_ack(3, "01"), Unread(2), block_ack(3, "111")],
        "nack:3 ack:4 ack:3 ack:5",
    ),
    "a packet that is lost again": (
        [Unread(2), block_ack(3, "01"), Unread(2), block_ack(3, "011")],
        "nack:3 ack:4 nack:3 ack:5",
    ),
    "a hole for which there was no room": (
        [Unread(2), block_ack(3, "01"), Unread(1), block_ack(3, "011")],
        "nack:3 ack:4 ack:5",
    ),
    "losses at the end show in the size, on a lossy link of full packets": (
        [
            Unread(2),
            block_ack(3, "11"),
            Unread(4),
            block_ack(5, "01"),
            Unread(4),
            block_ack(5, "111"),
        ],
        "ack:3 ack:4 nack:5 ack:6 nack:7 nack:8 ack:5 ack:7 nack:8 nack:9",
    ),
    "but not on one that loses nothing, whose packets may have grown": (
        [Unread(2), block_ack(3, "11"), Unread(4), block_ack(5, "11")],
        "ack:3 ack:4 ack:5 ack:6",
    ),
    "nor on one of small packets": (
        [
            Unread(0.1),
            block_ack(3, "1"),
            Unread(0.1),
            block_ack(4, "1"),
            Unread(2),
            block_ack(5, "01"),
        ],
        "ack:3 ack:4 nack:5 ack:6",
    ),
    "no reply loses as many packets as fit": ([Unread(3), IDLE], "nack nack nack"),
    "a retry that we can read does not count them again": (
        [Unread(1), IDLE, retry(3), ACK],
        "nack ack:3",
    ),
    "a reply that sets no bit answers repeats": (
        [Unread(2), block_ack(0, "111")],
        "unheard* unheard*",
    ),
    "an ACK": ([Unread(1), ACK], "ack"),
    "a null frame, by its size": ([Unread(0.03), ACK, Unread(0.03), IDLE], ""),
    "a reply that cannot be read is not more data": ([Unread(1), Unread(1), IDLE], "nack"),
    "a clear bit with no transmission before it": ([block_ack(3, "01")], "ack:4"),
    "data that only its RTS shows": ([RTS, CTS, IDLE, block_ack(3, "01")], "nack:3 ack:4"),
}


@pytest.mark.parametrize(("script", "expected"), SCRIPTS.values(), ids=SCRIPTS)
def test_rules(script, expected):
    assert fates(*known(), *script, timeouts=True, links=ONE).split()[3:] == expected.split()


def test_a_first_bitmap_may_begin_before_the_first_packet_and_gives_no_airtime():
    found = verdicts(Unread(3), block_ack(4035, "0" * 61 + "101"))
    assert [(v.outcome, v.details["sequence"], v.sent) for v in found] == [
        ("ack", 0, None),
        ("nack", 1, None),
        ("ack", 2, None),
    ]


def test_packets_share_the_airtime_and_are_not_blind():
    found = verdicts(*known(), Unread(4), block_ack(3, "1101"))[3:]
    assert sum(v.sent.airtime_s for v in found) == pytest.approx(LENGTH / 20e6)
    assert {(v.sent.size_bytes, v.sent.rate_bps, v.blind) for v in found} == {(1500, 585e6, False)}
    assert {v.data_end_sample - v.data_start_sample for v in found} == {LENGTH}


def last(*script, links):
    before = len(verdicts(*script[:-2], timeouts=True, links=links))
    found = verdicts(*script, timeouts=True, links=links)[before:]
    return [(v.outcome, v.transmitter, v.receiver) for v in found]


@pytest.mark.parametrize(
    ("looks", "charged"),
    [
        ({}, True),
        ({"label": 5, "offset_hz": 8_000, "level_db": -50}, True),
        ({"label": 6}, False),
        ({"offset_hz": 30_000}, False),
        ({"level_db": -60}, False),
    ],
)
def test_an_unanswered_frame_is_charged_unless_it_is_plainly_a_strangers(looks, charged):
    found = last(*known(label=5), Unread(**looks), IDLE, links=ONE)
    assert found == [("nack", AP, STATION)] * charged


def test_a_link_that_is_unknown_or_was_last_answered_long_ago_may_have_sent_anything():
    stranger = Unread(label=6, offset_hz=99_000)
    assert last(stranger, IDLE, links=ONE) == [("nack", AP, STATION)]
    assert last(*known(label=5), 11 * 20_000_000, stranger, IDLE, links=ONE) == [
        ("nack", AP, STATION)
    ]


def test_a_likeness_to_a_neighbour_does_not_spare_the_protected_link():
    neighbour = [Unread(), mac.block_ack(NEIGHBOUR, ITS_STATION, 0, 1), IDLE]
    assert last(*known(), *neighbour, Unread(), IDLE, links=ONE) == [("nack", AP, STATION)]


def test_among_several_receivers_a_label_or_an_rts_names_one_and_otherwise_none_is_named():
    both = [*known(label=5), *known(OTHER, label=6)]
    assert last(*both, Unread(label=6), IDLE, links=BOTH) == [("nack", AP, OTHER)]
    assert last(*both, Unread(label=6), ACK, links=BOTH) == [("ack", AP, OTHER)]
    assert last(*both, RTS, CTS, Unread(), IDLE, links=BOTH) == [("nack", AP, STATION)]
    assert last(*both, Unread(), IDLE, links=BOTH) == [("nack", AP, "")]


def test_an_ack_that_may_be_another_stations_is_blind_and_one_that_must_be_is_dropped():
    (alone,) = verdicts(Unread(), ACK, links=ONE)
    assert (alone.receiver, alone.blind) == (STATION, False)
    (shared,) = verdicts(mac.data(OTHER, AP, 1), ACK, Unread(), ACK, links=ONE)
    assert (shared.receiver, shared.blind) == ("", True)
    assert last(*known(label=5), Unread(label=6), ACK, links=ONE) == []


@given(st.lists(st.lists(st.booleans(), min_size=1, max_size=6), max_size=30))
def test_a_lossy_session_is_reported_exactly(rounds):
    script, received, expected = known(), {0, 1, 2}, ["ack"] * 3
    for arrivals in rounds:
        # Either all of an aggregate is lost, or its last packet arrives.
        arrivals[-1] = any(arrivals)
        due = [n for n in range(len(received) + 6) if n not in received][: len(arrivals)]
        received.update(n for n, arrived in zip(due, arrivals, strict=True) if arrived)
        expected += ["ack" if arrived else "nack" for arrived in arrivals]
        bitmap = sum(1 << n for n in received)
        reply = [mac.block_ack(AP, STATION, 0, bitmap, bits=256)] * any(arrivals)
        script += [Unread(len(arrivals)), *reply, IDLE]
    found = verdicts(*script, timeouts=True, links=ONE)
    assert sorted(v.outcome for v in found) == sorted(expected)


def test_a_neighbours_unanswered_data_does_not_excuse_a_loss_on_the_protected_link():
    neighbour = control(11, ITS_STATION, NEIGHBOUR), control(12, NEIGHBOUR), Unread(), IDLE
    assert fates(*neighbour, retry(3), ACK, timeouts=True, links=ONE) == "nack:3 ack:3"
