import numpy as np
import pytest

from cbs.emulator.primaries.wifi import WifiPrimary
from tests.links.wifi import air


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_station_reads_the_true_fate_of_every_packet(rng):
    primary, periods, truth = WifiPrimary(rng), [], []
    for _ in range(200):
        packet = primary.send()
        reply = primary.receive(air.noisy(packet, 7.5, rng))
        truth.append("ack" if reply.delivered else "nack")
        period = air.join(packet, primary.period_samples - len(packet))
        if reply.samples is not None:
            assert reply.start_sample == len(packet) + air.SIFS
            period[reply.start_sample : reply.start_sample + len(reply.samples)] = reply.samples
        periods.append(period)
    records = air.decode(air.noisy(air.join(*periods), 25, rng), live=True, **primary.link_keys)
    events = air.feedback(records)
    assert 20 < truth.count("nack") < 180
    assert [event.outcome for event in events] == truth
    assert [event.data_start_sample for event in events] == [8000 * n for n in range(200)]


def test_a_lost_packet_is_sent_again_with_the_retry_bit_seven_times_in_all(rng):
    primary, sent = WifiPrimary(rng), []
    for attempt in range(10):
        packet = primary.send()
        sent += air.frames(air.decode(packet))
        assert primary.receive(packet * (attempt == 8)).delivered == (attempt == 8)
    numbers = [(frame.details["sequence"] - sent[0].details["sequence"]) % 4096 for frame in sent]
    assert numbers == [0] * 7 + [1, 1, 2]
    assert [frame.details["retry"] for frame in sent] == [False, *[True] * 6, False, True, False]


def test_nothing_is_lost_unaided(rng):
    primary = WifiPrimary(rng)
    replies = (primary.receive(air.noisy(primary.send(), primary.snr_db, rng)) for _ in range(500))
    assert all(reply.delivered for reply in replies)
