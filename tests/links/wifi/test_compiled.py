"""The rules give the same interpreted and compiled, up to the limits of their fixed memory."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.links.wifi import mac
from cbs.links.wifi.decoder import HEAR
from cbs.links.wifi.modulator import aggregate, ht_frame
from cbs.links.wifi.packets import LATEST_US
from tests.links.wifi import air
from tests.links.wifi.air import AP, STATION, block_ack
from tests.links.wifi.captured import EPOCH_US, ht, lines_both_ways, radiotap, troubled

TROUBLED = [(time, 127, octets, len(octets)) for time, octets in troubled(100)]


def outcomes(packets):
    lines = lines_both_ways([(EPOCH_US, 127, octets, len(octets)) for octets in packets])
    return Counter(line.get("outcome", "frame") for line in lines)


def test_every_sort_of_exchange():
    evidence = {line["evidence"] for line in lines_both_ways(TROUBLED) if "evidence" in line}
    assert evidence == {"ack", "block_ack", "retry", "timeout", "rts"}


@given(st.integers(0, len(TROUBLED) - 12), st.data())
def test_any_stamps_and_lengths(first, data):
    stamps = st.sampled_from([-LATEST_US, 0, EPOCH_US, LATEST_US])
    extra_octets = st.sampled_from([0, 2**31, 2**32])
    packets = [
        (data.draw(stamps), link_type, octets, length + data.draw(extra_octets))
        for _, link_type, octets, length in TROUBLED[first : first + 12]
    ]
    for line in lines_both_ways(packets):
        assert line.get("data_start_s", 0) <= line.get("data_end_s", 0)


def test_an_ampdu_of_more_than_the_longest_bitmap_is_cut_in_two():
    subframes = [ht(ampdu=1) + mac.data(STATION, AP, n) for n in range(1030)]
    reply = radiotap(24) + block_ack(1024, "1" * 6)
    assert outcomes([*subframes, reply]) == {"frame": 1031, "nack": 1024, "ack": 6}


@pytest.mark.slow
def test_only_sixteen_block_acks_in_one_transmission_are_read():
    replies = [mac.block_ack(AP, f"0400{n:08x}", 0, 2**1024 - 1, bits=1024) for n in range(40)]
    assert outcomes(ht(ampdu=1) + reply for reply in replies) == {"frame": 40, "ack": 16 * 1024}


def test_samples_that_give_more_frames_at_once_than_a_report_holds():
    HEAR.compile()
    assert HEAR.run is not HEAR.function
    frame = ht_frame(aggregate([mac.ack(AP)] * 2400), 7, short_gi=True, aggregated=True)
    records = air.decode(air.join(frame, 500, frame, 500))
    assert len(air.frames(records)) == len(air.feedback(records)) == 2 * 2400
