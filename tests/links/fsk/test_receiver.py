"""Each test is a clean link plus one adversity."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbs.links.fsk.framing import PREAMBLE, WHITENING
from tests.links.fsk.air import ACK, DATA, NACK, SYNC, Air, frames, kinds, pack, run

AIR = Air()
LONGEST = b"\0" + np.random.default_rng(0).bytes(254)


def exchange(air, rng, **impairments):
    """Return a request and its reply, 20 dB weaker, which has 20 dB of Eb/N0."""
    request = air.frame(DATA, offset_hz=rng.uniform(-15e3, 15e3), gain_db=20, **impairments)
    reply = air.frame(ACK, offset_hz=rng.uniform(-15e3, 15e3), **impairments)
    signal = np.concatenate([air.gap(0.003), request, air.gap(0.0005), reply, air.gap(0.003)])
    return signal + air.noise(len(signal), 20, rng)


@pytest.mark.parametrize("rate_hz", [80e3, 83_333.3, 117e3, 150e3, 235e3, 250e3, 2.048e6, 10e6])
@pytest.mark.parametrize(("bt", "clock"), [(None, 0.01), (0.5, -0.01), (0.3, 0.01)])
def test_any_sample_rate_shaping_and_clock(rate_hz, bt, clock):
    air = Air(rate_hz)
    signal = exchange(air, np.random.default_rng(1), bt=bt, clock=clock)
    data, ack = frames(air.decode(signal))
    bit = rate_hz / 10e3
    assert (data.kind, ack.kind) == ("data", "ack")
    assert data.start_sample == pytest.approx(0.003 * rate_hz, abs=bit / 2)
    assert ack.end_sample == pytest.approx(len(signal) - 0.003 * rate_hz, abs=bit / 2)


@pytest.mark.parametrize("bt", [None, 0.5])
@pytest.mark.parametrize(
    "air",
    [
        Air(250e3, 1_200, 5_200),
        Air(250e3, 1_200, 19e3),
        Air(250e3, 4_800, 2_400),
        Air(250e3, 4_800, 50e3),
        Air(1e6, 38_400, 20e3),
        Air(800e3, 100e3, 25e3),
        Air(4e6, 250e3, 127e3),
    ],
    ids=str,
)
def test_other_bit_rates_and_deviations(air, bt):
    signal = exchange(air, np.random.default_rng(2), bt=bt, clock=0.01)
    assert kinds(air.decode(signal)) == ["data", "ack"]


@pytest.mark.parametrize("true_hz", [12e3, 27e3])
def test_a_deviation_that_is_not_the_stated_one(true_hz):
    signal = exchange(Air(deviation_hz=true_hz), np.random.default_rng(3))
    assert kinds(AIR.decode(signal)) == ["data", "ack"]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, t: x + 100 - 60j,
        lambda x, t: np.clip(x.real, -1, 1) + 1j * np.clip(x.imag, -1, 1),
        lambda x, t: np.rint(x.real) + 1j * np.rint(x.imag),
        lambda x, t: x * 1e-30,
        lambda x, t: x * 1e36,
        lambda x, t: 1.2 * x.real + 1j * (x.imag + 0.1 * x.real),
        lambda x, t: x + 100 * np.exp(2j * np.pi * 150e3 * t),
        lambda x, t: x + 0.5 * np.exp(2j * np.pi * 3e3 * t),
        lambda x, t: x * np.exp(1j * np.pi * 500e3 * (t - t.mean()) ** 2),
    ],
    ids=["dc", "clipped", "coarse", "tiny", "huge", "iq", "neighbour", "spur", "drift"],
)
def test_a_poor_radio(spoil):
    air = Air(1e6)
    for seed in range(5):
        signal = exchange(air, np.random.default_rng(seed))
        assert kinds(air.decode(spoil(signal, np.arange(len(signal)) / 1e6))) == ["data", "ack"]


@pytest.mark.parametrize("offset_hz", [-25e3, -19e3, 19e3, 25e3])
def test_large_offsets_and_a_tone_on_top_of_the_dc(offset_hz):
    parts = [AIR.frame(DATA, offset_hz=offset_hz, gain_db=20), AIR.frame(ACK, offset_hz=offset_hz)]
    heard = frames(AIR.decode(np.concatenate(parts) + 3))
    assert [frame.details["offset_hz"] for frame in heard] == pytest.approx(
        [offset_hz] * 2, abs=500
    )


@pytest.mark.parametrize(("deviation_hz", "offset_hz"), [(2_500, 0), (5e3, 5e3), (10e3, -10e3)])
def test_close_tones_whose_preamble_looks_like_dc(deviation_hz, offset_hz):
    air = Air(100e3, 10e3, deviation_hz)
    signal = np.tile(air.burst(b"\xaa" * 40 + pack(ACK, SYNC), offset_hz, bt=0.5), 20)
    signal += air.noise(len(signal), 16, np.random.default_rng(7))
    assert kinds(air.decode(signal)) == ["ack"] * 20


@pytest.mark.parametrize("clock", [-0.02, 0.02])
def test_the_clock_is_followed_through_the_longest_frame(clock):
    signal = AIR.frame(LONGEST, clock=clock, bt=0.5)
    (frame,) = frames(AIR.decode(signal + AIR.noise(len(signal), 17, np.random.default_rng(4))))
    assert frame.end_sample == pytest.approx(len(signal), abs=10)


def test_a_payload_that_whitens_to_one_long_tone():
    payload = b"\0" + WHITENING[2:12] + b"end"
    assert kinds(AIR.decode(AIR.frame(payload, clock=0.01, offset_hz=9e3))) == ["data"]


@pytest.mark.parametrize(
    ("ebn0_db", "bt", "most_lost"), [(14, None, 3), (14, 0.5, 6), (11, None, 30)]
)
def test_sensitivity(ebn0_db, bt, most_lost):
    # An ideal noncoherent receiver loses 40 · exp(-Eb/N0 / 2) / 2 of these: 3.7% at 11 dB.
    signal = AIR.acks(300, ebn0_db, np.random.default_rng(5), bt=bt, clock=0.01)
    assert 300 - most_lost <= kinds(AIR.decode(signal)).count("ack") <= 300


@pytest.mark.parametrize("rate_hz", [80e3, 200e3, 1e6])
def test_frames_back_to_back_from_the_first_sample_to_the_last(rate_hz):
    air = Air(rate_hz)
    plan = [(ACK, 0), (DATA, 20), (NACK, 0), (b"", 20), (ACK, 0)]
    parts = [air.frame(payload, gain_db=gain_db) for payload, gain_db in plan]
    heard = frames(air.decode(*parts, first_sample=10**15))
    edges = np.cumsum([0, *map(len, parts)])
    assert [frame.kind for frame in heard] == ["ack", "data", "nack", "other", "ack"]
    starts = [frame.start_sample - 10**15 for frame in heard]
    assert starts == pytest.approx(edges[:-1], abs=rate_hz / 20e3)
    assert starts[0] >= 0
    assert heard[-1].end_sample - 10**15 <= edges[-1]


def test_a_frame_starts_32_bits_before_its_sync_word_whatever_its_preamble():
    (woken,) = frames(AIR.decode(AIR.burst(b"\xaa" * 1250 + pack(ACK, SYNC))))
    assert woken.start_sample == pytest.approx(AIR.rate_hz, abs=10)
    (cut,) = frames(AIR.decode(AIR.burst(pack(ACK, SYNC)[3:])))
    assert cut.start_sample == 0


@pytest.mark.parametrize("missing_bits", [1, 2, 8, 40, 60])
def test_a_frame_cut_by_the_end_is_not_listed(missing_bits):
    for sequence in range(8):
        last = AIR.frame(bytes([1, sequence]))[: -20 * missing_bits]
        assert kinds(AIR.decode(AIR.frame(DATA), last)) == ["data"]


@pytest.mark.parametrize(
    "decoy",
    [PREAMBLE + SYNC, PREAMBLE + SYNC + b"\0", SYNC * 40, pack(LONGEST, SYNC)[:20]],
    ids=["bare sync", "length 255", "many syncs", "cut frame"],
)
@pytest.mark.parametrize("gain_db", [-20, 0, 20])
def test_a_false_start_neither_hides_nor_delays_the_next_frame(decoy, gain_db):
    signal = np.concatenate([AIR.burst(decoy, gain_db=gain_db), AIR.frame(ACK), AIR.gap(0.0003)])
    assert kinds(AIR.decoder().feed(signal.astype(np.complex64))) == ["ack"]


def test_a_stronger_frame_is_heard_through_a_weaker_one():
    signal = AIR.frame(LONGEST)
    ack = AIR.frame(ACK, gain_db=15, offset_hz=7e3)
    signal[5000 : 5000 + len(ack)] += ack
    assert kinds(AIR.decode(signal)) == ["ack"]


@pytest.mark.parametrize("sync_word", ["2dd4", "d391", "930b51de", "aaaa2dd4", "543d0123456789ab"])
def test_only_the_stated_sync_word_is_heard(sync_word):
    frame = AIR.frame(ACK, bytes.fromhex(sync_word))
    (heard,) = frames(AIR.decode(AIR.gap(0.01), frame, AIR.frame(DATA), sync_word=sync_word))
    assert heard.kind == "ack"
    assert heard.start_sample == pytest.approx(2000, abs=10)


def test_noise_silence_and_a_carrier_give_nothing_and_memory_stays_flat():
    rng, decoder = np.random.default_rng(6), AIR.decoder(live=True)
    carrier = np.exp(0.3j * np.arange(200_000)).astype(np.complex64)
    busy = np.concatenate([AIR.frame(bytes([0, n])) for n in range(96)]).astype(np.complex64)
    for block in (carrier, 0 * carrier, carrier[:0], *(AIR.noise(10**6, 0, rng) for _ in range(6))):
        assert decoder.feed(block) == []
    tracemalloc.start()
    try:
        sizes = [(len(decoder.feed(busy)), tracemalloc.get_traced_memory()[0]) for _ in range(16)]
    finally:
        tracemalloc.stop()
    assert sizes[-1][0] == 2 * 96
    assert sizes[-1][1] - sizes[6][1] < 100_000


def test_blocks_may_be_read_only_strided_or_reused():
    signal = np.append(AIR.frame(DATA), AIR.gap(0.001)).astype(np.complex64)
    expected = AIR.decoder().feed(signal)
    assert kinds(expected) == ["data"]
    assert AIR.decoder().feed(np.frombuffer(signal.tobytes(), np.complex64)) == expected
    assert AIR.decoder().feed(np.repeat(signal, 2)[::2]) == expected
    decoder, buffer, records = AIR.decoder(), np.empty(10, np.complex64), []
    for block in signal.reshape(-1, 10):
        buffer[:] = block
        records += decoder.feed(buffer)
    assert records == expected


BURSTS = st.tuples(
    st.sampled_from([DATA, ACK, NACK, b"", LONGEST[:40]]),
    st.sampled_from(["whole", "whole", "cut", "corrupted", "lying"]),
    st.integers(-100, 300),
    st.integers(-10, 10),
)


@settings(max_examples=60, deadline=None)
@given(
    st.sampled_from([Air(80e3), Air(1e6), Air(91_234, 10e3, 2_500)]),
    st.lists(BURSTS, min_size=1, max_size=6),
    st.integers(0, 2**32),
    st.sampled_from([3, 17, 100, 1021]),
)
def test_damaged_frames_hide_no_clear_one_at_any_block_size(air, bursts, seed, block):
    rng, bit = np.random.default_rng(seed), air.rate_hz / air.bit_rate
    placed, end = [], 0
    for payload, damage, gap_bits, gain_db in bursts:
        frame = bytearray(pack(payload, SYNC))
        if damage == "cut":
            del frame[rng.integers(1, len(frame) - 2) :]
        elif damage != "whole":
            frame[8 if damage == "lying" else rng.integers(9, len(frame))] ^= rng.integers(1, 256)
        burst = air.burst(bytes(frame), rng.uniform(-15e3, 15e3), gain_db=gain_db)
        start = max(0, end + round(gap_bits * bit))
        end = start + len(burst)
        placed.append((start, end, burst, damage == "whole"))
    signal = air.noise(max(end for _, end, _, _ in placed), 35, rng).astype(complex)
    for start, end, burst, _ in placed:
        signal[start:end] += burst

    records = air.decode(signal, live=True)
    assert run(air.decoder(live=True), signal, block * int(bit // 8)) == records
    heard = np.array([frame.start_sample for frame in frames(records)])
    for start, end, _, whole in placed:
        if sum(start < other[1] and other[0] < end for other in placed) == 1:
            assert np.count_nonzero(abs(heard - start) < bit) == whole
