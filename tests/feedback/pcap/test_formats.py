import struct
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.errors import InputError
from cbs.feedback.pcap.formats import KEPT_OCTETS, CaptureParser
from cbs.links.wifi.packets import PacketDecoder
from cbs.links.wifi.report import RECORDS
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi.captured import aggregates, block, exchanges, pcap, pcapng

PACKETS = [*exchanges(2), *aggregates(1, size=2)]
EXPECTED = [(time, 127, octets[:KEPT_OCTETS], len(octets)) for time, octets in PACKETS]
FILES = {
    "pcap": pcap(PACKETS),
    "big-endian": pcap(PACKETS, order=">"),
    "nanoseconds": pcap(PACKETS, nanoseconds=True),
    "a checksum's length in the link type": pcap(PACKETS, link_type=0x2400007F),
    "pcapng": pcapng(PACKETS),
    "big-endian pcapng in nanoseconds": pcapng(PACKETS, order=">", resolution=9),
    "pcapng with a binary resolution and an offset": pcapng(PACKETS, (127,), "<", 158, 10**9),
    "pcapng with an Ethernet interface too": pcapng(PACKETS, link_types=(1, 127)),
    "one after another": pcap(PACKETS[:1]) + pcapng(PACKETS[1:3]) + pcap(PACKETS[3:], order=">"),
    "two sections": pcapng(PACKETS[:2], (1, 127)) + pcapng(PACKETS[2:], order=">"),
}


def parse(content, piece=1 << 16):
    parser = CaptureParser()
    pieces = (content[at : at + piece] for at in range(0, len(content), piece))
    return [packet for each in pieces for packet in parser.feed(each)], parser.finish()


@pytest.mark.parametrize("piece", [1, 7, 1 << 16])
@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_every_layout_gives_the_same_packets_in_pieces_of_any_size(content, piece):
    assert parse(content, piece) == (EXPECTED, 0)


def test_a_simple_packet_block_takes_the_time_of_the_packet_before():
    content = pcapng(PACKETS[:1]) + block(3, struct.pack("<I", 5) + b"abcde")
    assert parse(content)[0][1] == (PACKETS[0][0], 127, b"abcde", 5)


@given(st.sampled_from(list(FILES.values())), st.data())
def test_a_file_cut_anywhere_gives_the_packets_before_the_cut(content, data):
    cut = data.draw(st.integers(200, len(content)))
    packets, left_over = parse(content[:cut])
    assert packets == EXPECTED[: len(packets)]
    assert parse(content[: cut - left_over]) == (packets, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pcap([], link_type=1), "holds Ethernet packets.*monitor mode"),
        (pcapng(PACKETS, link_types=(1,)), "holds Ethernet packets.*monitor mode"),
        (pcapng([], link_types=(276,)), "holds Linux cooked packets"),
        (pcap([])[:20], "ends after 20 bytes"),
        (bytes(100), "expected a pcap or pcapng"),
        (pcap([]) + struct.pack("<4I", 0, 0, 2**31, 2**31), "at byte 24: a packet claims"),
        (pcapng([]) + struct.pack("<3I", 6, 0, 0), "a block claims 0 bytes"),
        (pcapng([]) + struct.pack("<3I", 6, 12, 16), "two lengths differ"),
        (pcapng([]) + block(6, struct.pack("<5I", 0, 0, 0, 9, 9)), "a packet claims 9 bytes"),
        (pcapng([]) + block(6, struct.pack("<5I", 1, 0, 0, 0, 0)), "names interface 1"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(content, message):
    with pytest.raises(InputError, match=message):
        parse(content)


def test_the_packets_before_a_fault_are_given_first():
    parser = CaptureParser()
    assert parser.feed(FILES["pcap"] + b"\xff" * 16) == EXPECTED
    with pytest.raises(InputError, match="is damaged"):
        parser.feed(b"")


@settings(max_examples=300)
@given(
    st.sampled_from(list(FILES.values())),
    st.lists(st.tuples(st.integers(0, 900), st.integers(0, 8), st.binary(max_size=8)), max_size=6),
    st.integers(20, 400),
)
def test_a_damaged_file_is_read_or_refused_and_alike_in_any_pieces(content, damage, piece):
    for at, removed, inserted in damage:
        content = content[:at] + inserted + content[at + removed :]

    def read(piece):
        parser, packets = CaptureParser(), []
        with suppress(InputError):
            for at in range(0, len(content), piece):
                packets += parser.feed(content[at : at + piece])
        return packets

    packets = read(len(content))
    assert read(piece) == packets
    for report in PacketDecoder(WifiSettings().scope(live=True), RECORDS).feed(packets):
        report.take_records()
