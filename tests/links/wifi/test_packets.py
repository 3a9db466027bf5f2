"""A capture's packets to frames and feedback."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbs.links.wifi import mac
from cbs.links.wifi.packets import LATEST_US, PacketDecoder
from cbs.links.wifi.report import RECORDS
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi import air
from tests.links.wifi.air import AP, STATION, block_ack, packet
from tests.links.wifi.captured import BAD_FCS, EPOCH_US, FCS_KEPT, exchanges, ht, radiotap
from tests.links.wifi.scripts import ACK, CTS, RTS, retry

LEGACY = radiotap(24)


def new_decoder():
    link = WifiSettings(pu_transmitter=AP, pu_receiver=STATION)
    return PacketDecoder(link.scope(live=True), RECORDS)


def decode(stamped, decoder=None, link_type=127):
    decoder = decoder or new_decoder()
    return feed(decoder, stamped, link_type) + decoder.flush().take_records()


def feed(decoder, stamped, link_type=127, **options):
    packets = [(time, link_type, octets, len(octets)) for time, octets in stamped]
    return [r for report in decoder.feed(packets, **options) for r in report.take_records()]


def batched(*octets):
    """As a USB card delivers them: in order, and stamped microseconds apart."""
    return [(EPOCH_US + 3 * index, each) for index, each in enumerate(octets)]


def fates(records):
    return " ".join(f"{e.outcome}:{e.details['sequence']}" for e in air.feedback(records))


def test_a_reply_goes_with_the_frame_before_it_however_a_host_stamps_them():
    stamped = batched(*(LEGACY + mpdu for mpdu in (packet(1), ACK, packet(2), retry(2))))
    stamped.append((EPOCH_US + 8000, LEGACY + ACK))
    assert fates(decode(stamped)) == "ack:1 nack:2 ack:2"


def test_exact_stamps_show_that_an_ack_answers_a_retry_that_the_card_missed():
    late = [(EPOCH_US + 10_000, LEGACY + packet(40)), (EPOCH_US + 10_300, LEGACY + ACK)]
    assert fates(decode([*exchanges(40), *late])).endswith("ack:39 nack:40 ack:None")
    assert fates(decode([*exchanges(4), *late])).endswith("ack:3 ack:40")


@pytest.mark.parametrize("numbered", [True, False])
def test_subframes_that_the_card_missed_are_told_by_the_bitmap_and_add_their_airtime(numbered):
    def ampdu(number, sequences):
        return [ht(ampdu=numbered * number) + packet(n, 1496) for n in sequences]

    replies = LEGACY + block_ack(0, "1"), LEGACY + block_ack(0, "111011")
    records = decode(batched(*ampdu(1, [0]), replies[0], *ampdu(2, [1, 4, 5]), replies[1]))
    assert fates(records) == "ack:0 ack:1 ack:2 nack:3 ack:4 ack:5"
    # 36 µs of preamble, and 7500 octets in symbols of 260 bits.
    events = air.feedback(records)[1:]
    assert [event.sent.airtime_s for event in events] == pytest.approx([960e-6 / 5] * 5)
    assert {(e.data_end_sample - e.data_start_sample, e.blind) for e in events} == {(960, False)}


def test_an_unanswered_ampdu_is_not_joined_to_its_retry():
    frames = [ht() + mpdu for mpdu in (packet(1), packet(2), retry(1), retry(2))]
    records = decode(batched(*frames, LEGACY + block_ack(1, "11")))
    assert fates(records) == "nack:1 nack:2 ack:1 ack:2"


def test_an_rts_stands_for_data_that_the_card_cannot_decode():
    script = RTS, RTS, CTS, block_ack(0, "11"), RTS, CTS, block_ack(0, "1101"), RTS, CTS, RTS
    records = decode(batched(*(LEGACY + mpdu for mpdu in script)))
    assert fates(records) == "nack:None ack:0 ack:1 nack:2 ack:3 nack:None nack:None"


def test_a_frame_with_a_bad_fcs_is_not_listed_but_gives_its_airtime():
    decoder = new_decoder()
    records = decode(batched(radiotap(24, FCS_KEPT | BAD_FCS) + bytes(100), LEGACY + ACK), decoder)
    (event,) = air.feedback(records)
    assert (air.kinds(records), event.blind) == (["ack"], False)
    assert event.sent.airtime_s == pytest.approx(56e-6)
    assert decoder.report.not_understood() == {"802.11a/g (OFDM)": 1}


def test_the_hosts_own_frames_come_after_their_replies_and_are_not_taken_for_lost():
    own = radiotap(24, flags=0, bit_15=(2, bytes(2))) + packet(1)[:-4]
    records = decode(batched(LEGACY + ACK, own, LEGACY + CTS))
    assert (air.kinds(records), fates(records)) == (["ack", "data", "other"], "ack:None")


def test_a_length_includes_the_fcs_whether_or_not_it_was_kept():
    records = decode(batched(LEGACY + packet(1), radiotap(24, flags=0) + packet(2)[:-4]))
    assert [frame.details["length"] for frame in air.frames(records)] == [100, 100]


def test_without_a_radio_header_there_are_fates_but_no_rates():
    records = decode(batched(packet(1)[:-4], retry(1)[:-4], ACK[:-4]), link_type=105)
    assert fates(records) == "nack:1 ack:1"
    for event in air.feedback(records):
        assert (event.sent.airtime_s, event.sent.rate_bps) == (None, None)
        assert event.data_end_sample - event.data_start_sample == 10_000


def test_the_last_frames_are_judged_once_it_is_known_that_no_more_are_coming():
    decoder, octets = new_decoder(), ht(ampdu=1) + packet(1)
    assert feed(decoder, [(EPOCH_US, octets)]) == []
    assert feed(decoder, [], settled=EPOCH_US + 10_000) == []
    assert fates(feed(decoder, [], settled=EPOCH_US + 30_000)) == "nack:1"


def test_fields_that_we_do_not_know_and_more_presence_words_hide_nothing():
    vendor = radiotap(54, bit_27=(2, b"\1\2\3\4"), bit_30=(2, bytes(40)))
    extended = struct.pack("<xxH3I8xBB", 26, 0xA0000007, 0xA0000020, 0x20, FCS_KEPT, 108)
    frames = air.frames(decode(batched(vendor + ACK, extended + ACK)))
    assert [frame.details["rate_mbps"] for frame in frames] == [54, 54]


def test_a_transmission_that_the_card_reports_without_its_frame_is_named_by_format():
    decoder = new_decoder()
    sounding = radiotap(flags=0, vht=(0x44, 0, 0, 4, 0x02), bit_26=(1, b"\0"))
    assert decode(batched(sounding), decoder) == []
    assert decoder.report.not_understood() == {"802.11ac (VHT)": 1}


def test_what_cannot_be_read_is_counted():
    decoder = new_decoder()
    cut = radiotap(24, flags=0) + block_ack(0, "1", size=256)[:30]
    decode(batched(b"\1" + LEGACY[1:] + ACK, LEGACY + ACK[:8], b"", cut), decoder)
    decode(batched(bytes(60)), decoder, link_type=1)
    assert decoder.report.not_understood() == {
        "packet cut short or malformed": 3,
        "packet of another interface, not 802.11": 1,
        "Block Ack with no bitmap that can be read": 1,
    }


@st.composite
def radio_headers(draw):
    """Any fields with any values, which may not be as long as they should."""
    body = draw(st.binary(max_size=80))
    return struct.pack("<xxHI", 8 + len(body), draw(st.integers(0, 2**32 - 1))) + body


FRAMES = st.sampled_from([packet(1), retry(1), packet(2), ACK, RTS, CTS, block_ack(1, "101")])
HEADERS = st.sampled_from(
    [LEGACY, ht(), ht(ampdu=1), ht(flags=BAD_FCS), ht(ampdu=1, flags=BAD_FCS)]
)


@given(
    st.lists(
        st.tuples(
            st.integers(0, 3000) | st.integers(-LATEST_US, LATEST_US),
            HEADERS | radio_headers(),
            FRAMES | st.binary(max_size=mac.HEAD_OCTETS),
        ),
        max_size=25,
    )
)
def test_any_headers_frames_and_times_are_taken_calmly_and_alike_in_any_batches(drawn):
    stamped = [(time, header + frame) for time, header, frame in drawn]
    records, decoder = decode(stamped), new_decoder()
    singly = [record for each in stamped for record in feed(decoder, [each])]
    assert singly + decoder.flush().take_records() == records
    for event in air.feedback(records):
        assert event.data_start_sample < event.data_end_sample
