import numpy as np
import pytest

from cbs.emulator.primaries.wifi import RateControl, WifiPrimary
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi import air


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("vht", "snr_db"), [(False, 7.5), (True, 11.0)])
@pytest.mark.parametrize("adapts_rate", [False, True])
def test_the_station_reads_the_true_fate_and_airtime_of_every_packet(vht, snr_db, adapts_rate, rng):
    primary = WifiPrimary(rng, vht=vht, adapts_rate=adapts_rate)
    periods, truth, airtimes_s = [], [], []
    for index in range(200):
        packet = primary.send()
        reply = primary.receive(air.noisy(packet, snr_db if index else 30, rng))
        airtimes_s.append(len(packet) / 20e6)
        truth.append("ack" if reply.delivered else "nack")
        period = air.join(packet, primary.period_samples - len(packet))
        if reply.samples is not None:
            assert reply.start_sample == len(packet) + air.SIFS
            period[reply.start_sample : reply.start_sample + len(reply.samples)] = reply.samples
        periods.append(period)
    records = air.decode(air.noisy(air.join(*periods), 25, rng), live=True, **primary.link_keys)
    events = air.feedback(records)
    assert 10 < truth.count("nack") < 180
    assert ("data" in air.kinds(records)) != vht
    assert [event.outcome for event in events] == truth
    # A Block Ack that does not continue the one before cannot place its packet.
    placed = [(n, event) for n, event in enumerate(events) if event.sent]
    assert len(placed) >= (190 if vht else 200)
    assert [event.data_start_sample for _, event in placed] == [8000 * n for n, _ in placed]
    assert [e.sent.airtime_s for _, e in placed] == pytest.approx(
        [airtimes_s[n] for n, _ in placed]
    )
    assert (len(set(airtimes_s)) > 1) == adapts_rate


def test_rate_control_falls_after_two_losses_and_waits_twice_as_long_after_a_failed_try():
    control, steps = RateControl(3), []
    for delivered in [0, 1, 0, 0, *[1] * 10, 0, *[1] * 21]:
        control.note(bool(delivered))
        steps.append(control.step)
    assert steps == [2, 2, 2, *[1] * 10, 2, *[1] * 20, 2, 2]


@pytest.mark.parametrize("vht", [False, True])
def test_each_of_several_receivers_is_named_in_its_own_feedback(vht, rng):
    primaries, parts = [WifiPrimary.for_receiver(rng, index, vht=vht) for index in range(3)], []
    for lost in False, True:
        for primary in primaries:
            reply = primary.receive((packet := primary.send()) * (not lost))
            parts += [packet, air.SIFS, 0 if lost else reply.samples, 3000]
    link = WifiSettings().shared_by([WifiSettings(**primary.link_keys) for primary in primaries])
    events = air.feedback(link.decoder(20e6, live=True).feed(air.join(*parts)))
    stations = [primary.link_keys["pu_receiver"] for primary in primaries]
    assert len(set(stations)) == 3
    assert [(e.outcome, e.receiver) for e in events] == [
        (outcome, station) for outcome in ("ack", "nack") for station in stations
    ]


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
