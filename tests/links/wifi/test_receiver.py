import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.links.wifi import mac, standard
from cbs.links.wifi.modulator import aggregate, delimiter, ht_frame, legacy_frame
from cbs.links.wifi.settings import WifiSettings
from tests.links.wifi import air
from tests.links.wifi.air import ACK, SIFS, decode, join, kinds, modulate, noisy, packet

RATES = [*standard.LEGACY_MODES, *((mcs, short) for mcs in range(8) for short in (False, True))]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def exchange(rate=54, length=1500):
    """The ACK is 20 dB weaker than its packet."""
    return join(300, modulate(packet(1, length), rate), SIFS, ACK / 10, 100)


def sequences(records):
    return [frame.details["sequence"] for frame in air.frames(records) if frame.kind == "data"]


@pytest.mark.parametrize("rate", RATES, ids=str)
def test_a_recording_may_be_exactly_one_frame(rate):
    samples = modulate(packet(7, 333), rate)
    (frame,) = decode(samples, first_sample=10**12)
    assert (frame.start_sample, frame.end_sample) == (10**12, 10**12 + len(samples))
    assert (frame.kind, frame.details["length"], frame.details["sequence"]) == ("data", 333, 7)
    told = frame.details
    assert rate == ((told["mcs"], told["short_gi"]) if "mcs" in told else told["rate_mbps"])


def test_every_scrambler_state_and_frames_with_no_gap_between_them():
    samples = join(*(legacy_frame(packet(n, 40), 54, n % 127 + 1) for n in range(1200)))
    assert sequences(decode(samples)) == [*range(1200)]


@pytest.mark.parametrize("rate_hz", [19_999_999.97, 20.48e6, 25e6, 30.72e6, 40e6, 61.44e6])
def test_other_sample_rates_count_in_their_own_samples(rate_hz, rng):
    ratio, data = rate_hz / 20e6, modulate(packet(1, 1500), (7, True))
    samples = noisy(air.resampled(join(data, SIFS, ACK), ratio), 30, rng)
    first, second = air.frames(decode(samples, rate_hz))
    assert first.start_sample <= ratio
    assert second.start_sample == pytest.approx((len(data) + SIFS) * ratio, abs=2 * ratio)


def test_a_stronger_neighbouring_channel_is_filtered_out(rng):
    wanted = air.resampled(exchange(24), 3)
    neighbour = air.resampled(legacy_frame(packet(2, 1500), 6), 3)[: len(wanted)]
    samples = noisy(wanted + air.shifted(neighbour, 20e6, 60e6), 40, rng)
    assert kinds(decode(samples, 60e6)) == ["data", "ack"]


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 3e4, 1e30])
def test_any_amplitude(scale, rng):
    assert kinds(decode(noisy(exchange(), 40, rng) * np.float32(scale))) == ["data", "ack"]


@pytest.mark.parametrize("offset_hz", [0, 15e3, -78e3, 156_250, -232e3, 312_500, -625e3])
def test_carrier_offset_with_a_dc_stronger_than_the_frames(offset_hz, rng):
    samples = noisy(air.shifted(exchange(), offset_hz), 40, rng) + np.complex64(2 - 1j)
    assert kinds(decode(samples)) == ["data", "ack"]


@pytest.mark.parametrize("ppm", [-100, -40, 40, 100])
def test_clock_error_over_the_longest_ampdu(ppm, rng):
    psdu = aggregate([packet(n, 1500) for n in range(32)])
    samples = air.resampled(ht_frame(psdu, 7, short_gi=True, aggregated=True), 1 + ppm * 1e-6)
    assert sequences(decode(noisy(air.shifted(samples, ppm * 5e3), 28, rng))) == [*range(32)]


@pytest.mark.parametrize(
    ("rate", "paths"),
    [
        (54, {0: 1, 14: 0.5j}),
        (54, {0: 0.5, 12: -1}),
        ((7, False), {0: 1, 3: 0.6j, 9: -0.3}),
        ((7, True), {0: 1, 5: 0.5}),
        (24, {0: 1, 4: 1}),
    ],
)
def test_echoes_within_the_guard_interval(rate, paths, rng):
    response = [paths.get(delay, 0) for delay in range(16)]
    assert kinds(decode(noisy(np.convolve(exchange(rate), response), 40, rng))) == ["data", "ack"]


def test_phase_noise(rng):
    samples = exchange((7, False))
    wander = np.cumsum(rng.normal(0, 0.005, len(samples)))
    assert kinds(decode(noisy(samples * np.exp(1j * wander), 40, rng))) == ["data", "ack"]


def test_reported_snr(rng):
    frames = air.frames(decode(noisy(join(*[ACK, 100] * 100), 15, rng)))
    assert np.mean([frame.details["snr_db"] for frame in frames]) == pytest.approx(15, abs=0.5)


@pytest.mark.parametrize("burst", [0, 10])
def test_an_ampdu_keeps_the_subframes_around_a_fade_or_a_burst(burst, rng):
    clean = ht_frame(aggregate([packet(n, 996) for n in range(10)]), 5, aggregated=True)
    samples, subframe = noisy(air.shifted(clean, 1e5), 30, rng), 8000 / 208 * 80
    hit = slice(720 + int(3.3 * subframe), 720 + int(5.7 * subframe))
    samples[hit] = burst * noisy(0 * samples[hit], 0, rng)
    assert sequences(decode(samples)) == [0, 1, 2, 6, 7, 8, 9]


@pytest.mark.parametrize(
    "damage",
    [delimiter(0) * 3, bytes(104), delimiter(150) + bytes(100), delimiter(4095), delimiter(3) * 2],
)
def test_an_ampdu_survives_padding_and_false_delimiters(damage):
    psdu = aggregate([packet(0)]) + damage + aggregate([packet(1, 101), packet(2)])
    assert sequences(decode(ht_frame(psdu, 3, aggregated=True))) == [0, 1, 2]


def test_the_most_subframes_that_an_ampdu_can_hold():
    psdu = (delimiter(14) + mac.ack(air.AP) + bytes(2)) * 2400
    samples = join(*[ACK] * 500, ht_frame(psdu, 7, short_gi=True, aggregated=True))
    assert kinds(decode(samples)) == ["ack"] * 2900


def test_an_ampdu_cut_by_the_end_keeps_its_whole_subframes():
    samples = ht_frame(aggregate([packet(n, 1000) for n in range(4)]), 0, aggregated=True)
    assert sequences(decode(samples[: len(samples) * 5 // 8])) == [0, 1]


def test_frames_inside_lengths_that_lie_are_found(rng):
    liar = legacy_frame(bytes(4095), 6)[:500]
    parts = [part for n in range(30) for part in (liar, 50, modulate(packet(n), RATES[n % 24]))]
    assert sequences(decode(noisy(join(*parts), 30, rng))) == [*range(30)]


def test_a_strong_frame_on_top_of_a_weak_one_is_found(rng):
    samples = legacy_frame(packet(1, 1000), 6) / 10
    samples[5000 : 5000 + len(ACK)] += ACK
    assert kinds(decode(noisy(samples, 40, rng))) == ["ack"]


def test_noise_silence_dc_tones_and_endless_training_hold_no_frame(rng):
    ones = np.ones(100_000)
    training = np.tile(ACK[:160], 200), np.tile(ACK[192:256], 500), np.tile(ACK[:320], 100)
    extremes = 3e38 * np.sign(rng.normal(size=5000)), np.full(5000, 1e-45)
    parts = noisy(np.zeros(10**6), 0, rng), 5000, ones, air.shifted(ones, 1e6), *training, *extremes
    assert kinds(decode(join(*parts, 500, ACK))) == ["ack"]


def test_a_frame_is_returned_within_ten_microseconds_of_its_end():
    decoder = WifiSettings().decoder(20e6)
    assert kinds(decoder.feed(join(1000, ACK, 200))) == ["ack"]


@st.composite
def pieces(draw):
    """A frame that may be cut, hit, or laid over the one before; and whether it is left whole."""
    rate, count = draw(st.sampled_from(RATES)), draw(st.integers(1, 3))
    mpdus = [packet(draw(st.integers(0, 5)), retry=draw(st.booleans())) for _ in range(count)]
    reply = draw(st.sampled_from([mac.ack(air.AP), mac.block_ack(air.AP, air.STATION, 0, 0b1101)]))
    junk = mac.with_fcs(draw(st.binary(max_size=40)))
    psdu = draw(st.sampled_from([mpdus[0], reply, junk, bytes(2000), None]))
    if psdu is None:
        samples = ht_frame(aggregate(mpdus), draw(st.integers(0, 7)), aggregated=True)
    else:
        samples = modulate(psdu, rate)
    samples = samples[:4000] * 10 ** draw(st.floats(-0.5, 0.5))
    at = draw(st.integers(0, len(samples) - 1))
    match draw(st.sampled_from(["whole", "whole", "head", "tail", "hit"])):
        case "head":
            samples = samples[:at]
        case "tail":
            samples = samples[at:]
        case "hit":
            samples[at : at + 100] *= -30j
    return samples, draw(st.integers(-600, 1500))


@settings(max_examples=150)
@given(
    st.lists(pieces(), max_size=8),
    st.sampled_from([20e6, 20e6, 30.72e6]),
    st.lists(st.integers(0, 30_000), max_size=30),
    st.integers(16, 700),
)
def test_damaged_traffic_in_any_blocks_gives_the_same_and_hides_no_later_frame(
    frames, rate_hz, cuts, block
):
    samples, end = np.zeros(50_000, np.complex64), 0
    for frame, gap in frames:
        start = max(0, end + gap)
        samples[start : start + len(frame)] += frame
        end = max(end, start + len(frame))
    samples = join(samples[:end], SIFS, legacy_frame(mac.ack(air.OTHER), 12))
    samples = noisy(air.resampled(samples, rate_hz / 20e6), 35, np.random.default_rng(0))

    records = decode(samples, rate_hz, live=True)
    assert air.frames(records)[-1].details["receiver"] == air.OTHER
    assert decode(samples, rate_hz, sorted(cuts), live=True) == records
    assert decode(samples, rate_hz, range(0, len(samples), block), live=True) == records


def test_one_sample_at_a_time():
    samples = air.resampled(exchange(length=100), 1.25)
    records = decode(samples, 25e6, range(len(samples)))
    assert kinds(records) == ["data", "ack"]
    assert records == decode(samples, 25e6)
