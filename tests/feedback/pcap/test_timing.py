"""A late or stalled capture is deafness. The station's clock here is the wall clock less 10⁹ s."""

import pytest

from cbs.feedback.pcap.timing import TimedDecoder
from cbs.links.wifi import mac
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi.air import AP, STATION, packet
from tests.links.wifi.captured import exchanges, radiotap

BEACON = radiotap(6) + mac.data("ff:ff:ff:ff:ff:ff", AP, 0)


class Capture:
    def __init__(self):
        self.decoder = TimedDecoder(WifiSettings().scope(live=True), 0.002, 0.05)

    def arrive(self, now_s, *stamped):
        packets = [(time + 10**15, 127, octets, len(octets)) for time, octets in stamped]
        return self.decoder.decode(packets, now_s, now_s + 1e9)

    def hears(self, now_s, *stamped):
        batch = self.arrive(now_s, *stamped)
        return batch is not None and batch.through_s is not None and now_s - batch.through_s < 0.05


def test_feedback_is_timed_by_its_stamps_and_names_its_link():
    batch = Capture().arrive(5.01, *exchanges(1, 5_000_000))
    (event,) = batch.events
    assert (event.timed, event.transmitter, event.receiver) == (True, AP, STATION)
    times_s = event.start_s, event.end_s, batch.through_s
    assert times_s == pytest.approx((5 - 56e-6 - 0.002, 5, 5 + 44e-6), abs=1e-6)


@pytest.mark.parametrize(("stamp_s", "says"), [(4.9, "0.100 s ago"), (65, "60.000 s from now")])
def test_packets_stamped_too_long_ago_or_in_the_future_are_backlog(stamp_s, says):
    capture = Capture()
    batch = capture.arrive(5.0, *exchanges(1, round(stamp_s * 1e6)))
    (event,) = batch.events
    assert (batch.through_s, event.timed, event.end_s) == (None, False, 5.0)
    assert event.start_s < min(stamp_s, 4.95)
    assert says in capture.decoder.fault
    assert not capture.hears(5.01)


def test_beacons_keep_an_idle_channel_heard_even_if_one_is_missed_and_a_stall_does_not():
    capture, heard = Capture(), []
    for ms in range(0, 1500, 10):
        beacon = [(1000 * ms, BEACON)] * (ms in (0, 100, 200, 400, 500))
        heard.append(capture.hears(ms / 1000 - 1e-6 * (not beacon), *beacon))
    assert heard == [True] * 71 + [False] * 79
    assert "not even beacons" in capture.decoder.fault
    assert capture.hears(2.0, (2_000_000, BEACON))
    assert capture.decoder.fault == ""


def test_the_quiet_between_the_bursts_of_a_buffered_writer_is_not_an_idle_channel():
    capture = Capture()
    assert capture.hears(5.0, (4_850_000, BEACON), (4_999_000, BEACON))
    assert not capture.hears(5.06)
    assert "--immediate-mode" in capture.decoder.fault


def test_a_frame_with_no_reply_is_lost_even_if_nothing_follows_it():
    capture = Capture()
    assert capture.arrive(5.0, (5_000_000, radiotap(24) + packet(1))).events == []
    assert capture.arrive(5.04).events == []
    assert [event.outcome for event in capture.arrive(5.08).events] == ["nack"]


def test_packets_of_another_interface_do_not_show_that_the_card_hears():
    capture = Capture()
    assert capture.hears(5.0, (5_000_000, BEACON))
    ethernet = 10**15 + 5_500_000, 1, bytes(60), 60
    assert capture.decoder.decode([ethernet], 5.5, 5.5 + 1e9) is None
    assert "not even beacons" in capture.decoder.fault
