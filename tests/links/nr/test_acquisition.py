"""Finding the timing, losing it, and finding it again."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.links.nr.cells import CELLS, ONE, TWO, cell, every_cell
from tests.links.nr.decoding import decode, feedback, outcomes, wrong
from tests.links.nr.signals import interference, noise, ofdm, recording, shifted, traffic

SEED = 2


@every_cell
@pytest.mark.parametrize("snr_db", [10, np.inf])
def test_a_recording_is_read_from_its_first_slot(keys, snr_db, rng):
    for lead in (0, 1, 701):
        link = cell(keys, hopping_id=int(rng.integers(1024)))
        first_slot = int(rng.integers(link.slots_per_frame))
        grids, expected = traffic(link, rng, 60, first_slot, empty=0.2)
        samples = np.concatenate(
            [np.zeros(lead), ofdm(grids, link.scs_khz, ppm=20, carrier_hz=2e9)]
        )
        samples = shifted(samples, rng.uniform(-1, 1)) + noise(rng, len(samples), snr_db)
        found = feedback(decode(link, samples))
        assert [record.outcome for record in found] == expected
        assert found[0].details["slot"] == first_slot


@pytest.mark.parametrize("requests", [0, 1])
def test_two_bits_on_one_symbol_find_their_slot_number(requests, rng):
    # Eight shifts of the twelve mean something, so a wrong slot number often fits a whole frame.
    for hopping_id in range(0, 1024, 64):
        link = cell(ONE, n_harq_bits=2, hopping_id=hopping_id)
        grids, expected = traffic(link, rng, 50, first_slot=4, requests=requests)
        assert outcomes(link, ofdm(grids, 15)) == expected, hopping_id


def test_sparse_pucchs_are_found_after_a_long_silence(rng):
    link = cell(TWO)
    grids, expected = traffic(link, rng, 300, empty=0.95)
    samples = np.concatenate([np.zeros(500 * 1920), ofdm(grids, 15, ppm=-15)])
    got = outcomes(link, samples + noise(rng, len(samples), 10))
    assert got == ["unheard"] * 500 + expected


@pytest.mark.parametrize("live", [False, True])
def test_a_block_that_is_never_idle_is_searched_too(live, rng):
    link = cell(ONE, group_hopping="enable")
    grids, expected = traffic(link, rng, 220)
    grids[:, :13, 12:24] = 1.5 * np.exp(2j * np.pi * rng.random((220, 13, 12)))
    got = outcomes(link, ofdm(grids, 15) + noise(rng, 220 * 1920, 15), live=live)
    assert wrong(got, expected) == 0
    assert "unheard" not in got[180 if live else 0 :]


@pytest.mark.parametrize("keys", [ONE, CELLS["2 hops, 2 bits"]])
@pytest.mark.parametrize("live", [False, True])
def test_nothing_locks_without_a_pucch(keys, live, rng):
    link, count = cell(keys), 200 * 1920
    clicks = np.zeros(count)
    clicks[::1920] = 1
    for samples in (
        np.zeros(count),
        np.ones(count),
        clicks,
        noise(rng, count),
        shifted(np.ones(count), -30.5),
        interference(rng, count, -31, 45),
    ):
        found = feedback(decode(link, samples, live=live))
        assert len(found) == 200 * link.n_harq_bits
        assert {(record.outcome, record.details["slot"]) for record in found} == {("unheard", None)}


@pytest.mark.parametrize("keys", [ONE, TWO, CELLS["2 hops, 2 bits"]])
@pytest.mark.parametrize("hopping_id", [78, 107, 137, 500])
def test_another_cell_is_unheard(keys, hopping_id, rng):
    samples, _ = recording(cell(keys, hopping_id=hopping_id), rng, 120, 20)
    assert set(outcomes(cell(keys), samples, live=True)) == {"unheard"}


@every_cell
@pytest.mark.parametrize("live", [False, True])
def test_a_jump_in_time_changes_no_bit_and_is_recovered_from(keys, live, rng):
    link = cell(keys, frame_start_sample=0)
    whole, expected = recording(link, rng, 130, 13)
    cut, bits = 30 * 1920 + 400, link.n_harq_bits
    # A cyclic shift is 10.7 samples, and a symbol 137.
    # A jump that looks like a wrong slot number withholds up to 18 PUCCHs, even in a recording.
    for jump in (4, 11, -11, 21, -21, 32, -32, 64, -137, 300):
        samples = np.concatenate([whole[:cut], whole[cut + jump :]])
        got = outcomes(link, samples, live=live)
        assert wrong(got, expected) == 0, jump
        assert "unheard" not in got[: 30 * bits] + got[(100 if live else 50) * bits :], jump


@every_cell
def test_after_a_gap_a_live_decoder_finds_the_timing_for_itself(keys, rng):
    link = cell(keys, frame_start_sample=0)
    # The index says that this is slot 0, and the symbols agree; but three slots were lost.
    samples, expected = recording(link, rng, 60, 15, first_slot=3)
    got = outcomes(link, samples, first_sample=20 * 1920, live=True)
    assert wrong(got, expected) == 0
    assert "unheard" not in got[40 * link.n_harq_bits :]


def test_live_feedback_comes_within_the_stated_delay(rng):
    link = cell(TWO, feedback_delay_slots=3)
    grids, expected = traffic(link, rng, 60, empty=0.2)
    samples = np.concatenate([np.zeros(555), ofdm(grids, 15), np.zeros(400)]).astype(np.complex64)
    decoder, ages = link.decoder(1.92e6, live=True), []
    for end in range(64, len(samples), 64):
        found = feedback(decoder.feed(samples[end - 64 : end]))
        ages += [end - record.data_start_sample for record in found if record.outcome != "unheard"]
    assert len(ages) > 60 - expected.count("unheard") - 10
    assert max(ages) <= link.traffic().feedback_delay_s * 1.92e6


@settings(max_examples=40)
@given(
    keys=st.sampled_from(list(CELLS.values())),
    live=st.booleans(),
    start=st.none() | st.integers(-5000, 5000),
    damage=st.lists(
        st.tuples(
            st.sampled_from(["cut", "zero", "overlap", "blast"]),
            st.integers(0, 80_000),
            st.integers(1, 30_000),
        ),
        max_size=4,
    ),
    sizes=st.lists(st.integers(0, 9000), max_size=30),
    seed=st.integers(0, 99),
)
def test_any_damage_gives_orderly_records_whatever_the_blocks(
    keys, live, start, damage, sizes, seed
):
    rng, link = np.random.default_rng(seed), cell(keys, frame_start_sample=start)
    samples, _ = recording(link, rng, 45, 9, empty=0.3)
    for kind, at, length in damage:
        part = samples[at : at + length]
        if kind == "cut":
            samples = np.delete(samples, slice(at, at + length))
        elif kind == "overlap":
            part += samples[: len(part)].copy()
        else:
            part[:] = 0 if kind == "zero" else 3e38 * (1 + 1j)
            np.clip(samples.view(float), -1e38, 1e38, out=samples.view(float))
    samples = np.clip(samples.view(float), -3e38, 3e38).astype(np.float32).view(np.complex64)
    decoder = link.decoder(128e3 * link.scs_khz, live=live)
    records = [
        r for block in np.split(samples, np.cumsum(sizes, dtype=int)) for r in decoder.feed(block)
    ]
    records += decoder.flush()
    assert records == decode(link, samples, live=live)
    found, bits = feedback(records), link.n_harq_bits
    assert [record.details["bit"] for record in found] == list(range(bits)) * (len(found) // bits)
    steps = np.diff([record.start_sample for record in found[::bits]])
    assert all((steps > 0.45 * 1920) & (steps < 1.55 * 1920))
    assert len(found) // bits >= len(samples) // 1920 - 5
    assert all(r.data_start_sample < r.data_end_sample <= r.start_sample for r in found)


def test_a_long_stream_is_the_same_in_any_blocks_and_keeps_little(rng):
    link = cell(TWO)
    frame = ofdm(traffic(link, rng, 10)[0], 15)
    samples = np.concatenate([np.zeros(900 * 1920 + 77), np.tile(frame, 110)])
    samples = (samples + noise(rng, len(samples), 10)).astype(np.complex64)
    decoder = link.decoder(1.92e6)
    records = [r for block in np.array_split(samples, 777) for r in decoder.feed(block)]
    assert len(decoder._stream.ticks) < 900 * 960
    assert records + decoder.flush() == decode(link, samples)
