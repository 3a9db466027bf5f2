"""Formats whose data is not decoded, and narrow channels.

The preambles are built here from the standard's text, with none of the modulator's tables.
"""

import json

import numpy as np
import pytest
from scipy import signal

from cbs.links.stream import Stream
from cbs.links.wifi import mac, phy, preamble, standard
from cbs.links.wifi.modulator import aggregate, ht_frame, legacy_frame
from cbs.links.wifi.ppdu import Ppdu
from cbs.links.wifi.receiver import Receiver
from cbs.links.wifi.scan import Found
from cbs.links.wifi.settings import WifiSettings
from cbs.structs import packing
from tests.links.wifi import air
from tests.links.wifi.air import ACK, AP, SIFS, STATION, block_ack, join, noisy, packet
from tests.support import shared

PILOTS = {-21: 1, -7: 1, 7: 1, 21: -1}


def bits(*fields):
    """Each field is a value and a width; its lowest bit is sent first."""
    return [value >> bit & 1 for value, width in fields for bit in range(width)]


def crc(message):
    register = [1] * 8
    for bit in message:
        feedback = bit ^ register[7]
        register = [feedback, register[0] ^ feedback, register[1] ^ feedback, *register[2:7]]
    return [1 - bit for bit in reversed(register)]


def symbols(message, turns, edge=26):
    """BPSK at rate 1/2 after the tail, with a turn for each symbol. p0 to p3 are all +1."""
    message = [*message, *[0] * 6]
    taps = [1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]
    coded = np.column_stack([np.convolve(message, t)[: len(message)] % 2 for t in taps]).ravel()
    tones = [k for k in range(-edge, edge + 1) if k and k not in PILOTS]
    for part, turn in zip(np.split(coded, len(turns)), turns, strict=True):
        spectrum = np.zeros(64, complex)
        spectrum[tones] = turn * (2 * part.reshape(-1, 16 if edge == 26 else 13).T.ravel() - 1)
        spectrum[list(PILOTS)] = list(PILOTS.values())
        cycle = np.fft.ifft(spectrum) * 64 / 52**0.5
        yield np.r_[cycle[-16:], cycle]


def transmission(fields, airtime_us, shortfall=0, repeated=False):
    signal = bits((0b1011, 4), (0, 1), ((airtime_us - 20) // 4 * 3 - 3 - shortfall, 12))
    (first,) = symbols([*signal, sum(signal) % 2], [1])
    start = join(ACK[:320], *[first] * (1 + repeated), *fields)
    return join(start, noisy(np.zeros(20 * airtime_us - len(start)), 0, np.random.default_rng(1)))


def ht(mcs, wide=0, stbc=0, ldpc=0, short_gi=0):
    message = bits((mcs, 7), (wide, 1), (9000, 16), (15, 4), (stbc, 2), (ldpc, 1), (short_gi, 3))
    return transmission(symbols(message + crc(message), [1j, 1j]), 400)


def vht(mcs, width=0, streams=1, stbc=0, short_gi=0, group=63, aid=77):
    message = bits((width, 2), (1, 1), (stbc, 1), (group, 6), (streams - 1, 3), (aid, 9), (2, 2))
    message += bits((short_gi, 2), (1, 2), (mcs, 4), (2, 2))
    return transmission(symbols(message + crc(message), [1, 1j]), 400)


def he(mcs, width=0, streams=1, guard=1, dcm=0, stbc=0, colour=9, shortfall=2):
    message = bits((3, 3), (mcs, 4), (dcm, 1), (colour, 6), (1, 5), (width, 2), (guard, 2))
    message += bits((streams - 1, 3), (127, 7), (1, 2), (stbc, 1), (0, 4), (1, 2))
    fields = symbols(message + crc(message)[:4], [1, 1], edge=28)
    return transmission(fields, 400, shortfall, repeated=True)


def heard(samples):
    receiver = Receiver()
    ppdus = []
    for scanned in receiver.feed(samples) + receiver.flush():
        for fields in packing(Found).iter_unpack(scanned.found):
            ppdus.append(Ppdu.allocate())
            preamble.describe(ppdus[-1], Found(*fields), slowdown=1)
    return ppdus


def test_the_checksum_here_is_that_of_the_standards_example_of_he_sig_a():
    assert crc([*map(int, "110111000000001000000110000000000010011010")])[:4] == [0, 1, 1, 1]


# The rates are those of the standard's tables.
FORMATS = {
    "two streams": (ht(15), phy.HT, 130),
    "40 MHz, short guard interval": (ht(7, wide=1, short_gi=1), phy.HT, 150),
    "LDPC": (ht(3, ldpc=1), phy.HT, 26),
    "STBC": (ht(0, stbc=1), phy.HT, 6.5),
    "VHT": (vht(8), phy.VHT, 78),
    "VHT at 80 MHz": (vht(9, 2, streams=2, short_gi=1), phy.VHT, 866.7),
    "VHT at 160 MHz with STBC": (vht(4, 3, streams=2, stbc=1), phy.VHT, 351),
    "VHT to several": (vht(4, group=5), phy.VHT, None),
    "HE": (he(0), phy.HE, 8.6),
    "HE at 160 MHz": (he(11, 3, streams=2), phy.HE, 2402),
    "HE with DCM and the longest guard interval": (he(4, 1, guard=3, dcm=1), phy.HE, 43.9),
    "HE with the longest training": (he(7, 2, guard=3, dcm=1, stbc=1), phy.HE, 360.3),
    "HE to several": (he(0, shortfall=1), phy.HE, None),
    "EHT": (he(0, shortfall=0), phy.EHT, None),
}


@pytest.mark.parametrize(("samples", "name", "rate_mbps"), FORMATS.values(), ids=FORMATS)
def test_a_preamble_gives_the_format_the_airtime_and_the_rate(samples, name, rate_mbps):
    rng = np.random.default_rng(0)
    echoed = np.convolve(air.shifted(join(300, samples, 300), 90e3), [1, 0, 0, 0, 0.5j])
    (ppdu,) = heard(noisy(echoed, 8, rng))
    assert (ppdu.phy.format, round(ppdu.phy.rate_bps / 1e6, 1) or None) == (name, rate_mbps)
    assert ppdu.airtime_s == pytest.approx(400e-6)
    assert ppdu.offset_hz == pytest.approx(90e3, abs=10e3)


def test_the_label_tells_stations_and_networks_apart():
    frames = vht(1), vht(2), vht(1, aid=78), he(1), he(2), he(1, colour=10)
    labels = [ppdu.label for ppdu in heard(join(*(part for f in frames for part in (f, 500))))]
    assert labels[0] == labels[1] != labels[2]
    assert labels[3] == labels[4] != labels[5]


def test_no_reply_at_6_mbps_passes_for_a_later_format_whatever_its_scrambler():
    replies = mac.ack(AP), block_ack(0, "1"), air.control(11, STATION, AP)
    samples = join(*(legacy_frame(mpdu, 6, state) for mpdu in replies for state in range(1, 128)))
    assert len(air.frames(air.decode(samples))) == 3 * 127


@pytest.mark.parametrize("data", [ht(15), vht(9, 2), he(11, 2)], ids=["HT", "VHT", "HE"])
def test_deliveries_and_losses_come_from_the_replies_in_any_blocks(data):
    first, second = (legacy_frame(block_ack(0, bitmap), 24) for bitmap in ("1", "1101"))
    samples = join(data, SIFS, first, 2000, data, SIFS, second, 2000, data, 5000)
    samples = noisy(samples, 25, np.random.default_rng(0))
    keys = {"live": True, "pu_transmitter": AP, "pu_receiver": STATION}
    records = air.decode(samples, **keys)
    events = air.feedback(records)
    assert [e.outcome for e in events] == ["ack", "ack", "nack", "ack", "nack", "nack", "nack"]
    assert [e.sent.airtime_s for e in events[1:]] == pytest.approx([400e-6 / 3] * 6)
    assert air.decode(samples, cuts=range(0, len(samples), 37), **keys) == records


def test_the_subframes_that_we_lose_are_judged_by_the_bitmap():
    def ampdu(numbers):
        return ht_frame(aggregate([packet(n, 996) for n in numbers]), 5, aggregated=True)

    faded = ampdu(range(1, 6))
    faded[4500:9000] = 0
    first, second = (legacy_frame(block_ack(0, bitmap), 24) for bitmap in ("1", "111011"))
    samples = join(ampdu([0]), SIFS, first, 2000, faded, SIFS, second)
    records = air.decode(noisy(samples, 30, np.random.default_rng(0)))
    assert [f.details["sequence"] for f in air.frames(records) if f.kind == "data"] == [0, 1, 4, 5]
    events = air.feedback(records)[1:]
    assert [e.outcome for e in events] == ["ack", "ack", "nack", "ack", "ack"]
    assert [e.sent.airtime_s for e in events] == pytest.approx([len(faded) / 20e6 / 5] * 5)


def test_what_is_not_understood_is_counted_by_format_across_gaps():
    stream = Stream(WifiSettings(), 20e6, live=False)
    damaged = legacy_frame(bytes(200), 24)
    for start in 0, 10**6:
        stream.feed(join(vht(1), 900, he(1), 900, damaged, 900, ACK, 900), start, gap=False)
    assert stream.not_understood == {"802.11ac (VHT)": 2, "802.11ax (HE)": 2, "802.11a/g (OFDM)": 2}


@pytest.mark.parametrize("snr_db", [5, 30])
def test_802_11b_is_named_and_nothing_else_is_taken_for_it(snr_db):
    rng, barker = np.random.default_rng(0), [1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1]
    # The shortest preamble, at 44 MS/s; and noise in place of data at 11 Mbit/s.
    chips = join(np.kron(rng.choice([-1, 1], 96), barker), rng.choice([1, 1j, -1, -1j], 2000))
    sent = signal.resample_poly(np.repeat(chips, 4), 5, 11)
    parts = [part for _ in range(20) for part in (sent, int(rng.integers(200, 2000)))]
    tones = [air.shifted(np.ones(4000), tone_hz) for tone_hz in np.arange(-9e6, 9e6, 0.25e6)]
    others = join(*tones, legacy_frame(packet(1, 4000), 6), *[ACK, 1141] * 1000)
    for samples, count in (join(*parts), 20), (others, 0):
        decoder = WifiSettings().decoder(20e6)
        decoder.feed(noisy(air.shifted(samples, 50e3), snr_db, rng))
        assert decoder.not_understood["802.11b (DSSS)"] == count


@pytest.mark.parametrize("name", ["ht", "vht"])
def test_another_generators_aggregates(name):
    path = shared(f"captures/wifi_aggregates/{name}_ampdu.ci16")
    samples = np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)
    truth = json.loads(path.with_suffix(".truth.json").read_text())["ppdus"]
    events = air.feedback(air.decode(samples, live=True))
    assert [e.outcome for e in events] == ["ack", "ack", "nack", "ack"] * len(truth)
    assert [e.details["sequence"] for e in events[2::4]] == [p["lost_sequence"] for p in truth]
    for index, ppdu in list(enumerate(truth))[1:]:
        sent = [event.sent for event in events[4 * index :][:4]]
        long_mbps = [6.5, 13, 19.5, 26, 39, 52, 58.5, 65, 78][ppdu["mcs"]]
        assert sent[0].rate_bps == pytest.approx(1e6 * long_mbps / (0.9 if ppdu["short_gi"] else 1))
        airtime_s = (ppdu["block_ack_start_sample"] - SIFS - ppdu["start_sample"]) / 20e6
        assert sum(each.airtime_s for each in sent) == pytest.approx(airtime_s, abs=4e-6)


@pytest.mark.parametrize(("width_hz", "rate_hz"), [(10e6, 10e6), (5e6, 5e6), (5e6, 20e6)])
def test_a_narrow_channel_has_lower_rates_and_longer_times(width_hz, rate_hz):
    data, slowdown = legacy_frame(packet(1), 54), standard.SAMPLE_RATE_HZ / width_hz
    samples = air.resampled(join(data, SIFS, ACK, 3000), rate_hz / width_hz)
    (event,) = air.feedback(air.decode(samples, rate_hz, live=True, bandwidth_hz=width_hz))
    assert (event.outcome, event.blind, event.sent.rate_bps) == ("ack", False, 54e6 / slowdown)
    assert event.sent.airtime_s == pytest.approx(36e-6 * slowdown)
