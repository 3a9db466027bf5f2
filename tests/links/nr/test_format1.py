"""PUCCH format 1: reference grids, impairments, and what must not be read."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cbs.links.base import Frame
from cbs.links.nr.cell import Message
from cbs.links.nr.modulator import modulate, resource_grid
from cbs.links.nr.reading import INVERTED, MORE_BITS, OTHER_CODE
from tests.links.nr.cells import cell, long_cell
from tests.links.nr.decoding import decode, feedback, heard, misread, problems
from tests.links.nr.signals import interference, noise, ofdm, shifted, uplink
from tests.support import shared

CARRIER_HZ = 3_489_420_000
WHOLE = {"n_prb": 8, "start_prb": 1, "hopping_id": 77, "initial_cyclic_shift": 5}
HOPS = {**WHOLE, "intra_slot_hopping": True, "second_hop_prb": 7}
CELLS = {
    "14 symbols": {**WHOLE, "time_domain_occ": 3, "n_harq_bits": 2},
    "2 hops": {**HOPS, "time_domain_occ": 2, "scs_khz": 30, "group_hopping": "enable"},
    "4 symbols": {**WHOLE, "n_symbols": 4, "start_symbol": 5, "time_domain_occ": 1},
    "5 symbols in 2 hops": {**HOPS, "n_symbols": 5, "scs_khz": 30, "n_harq_bits": 2},
}
every_cell = pytest.mark.parametrize("keys", CELLS.values(), ids=CELLS)


SEED = 3


def air(link, grids, rng, snr_db, subcarriers=0.0, **impairments):
    samples = shifted(ofdm(grids, link.scs_khz, **impairments), subcarriers)
    return samples + noise(rng, len(samples), snr_db)


def vectors():
    """Yield the settings, the slot number, the bits and the grid of each reference vector."""
    truth = json.loads(shared("captures/nr_uplink/format1_grids.truth.json").read_text())
    with np.load(shared("captures/nr_uplink/format1_grids.npz")) as file:
        (grids,) = file.values()
    for each, grid in zip(truth.pop("grids"), grids, strict=True):
        keys = {
            **{key: truth[key] for key in ("n_prb", "scs_khz", "start_prb", "second_hop_prb")},
            **{key: each[key] for key in ("hopping_id", "n_symbols", "start_symbol")},
            "intra_slot_hopping": bool(each["hopping"]),
            "initial_cyclic_shift": each["cyclic_shift"],
            "time_domain_occ": each["occ"],
            "n_harq_bits": len(each["bits"]),
        }
        yield keys, each["slot"], tuple(map(bool, each["bits"])), grid


def test_the_modulator_reproduces_every_grid():
    errors = [
        abs(resource_grid(long_cell(keys).cell(), slot, Message(bits)) - grid).max()
        for keys, slot, bits, grid in vectors()
    ]
    assert len(errors) == 171
    assert max(errors) < 1e-4


def test_every_grid_decodes_after_ofdm_modulation():
    for index, (keys, slot, bits, grid) in enumerate(vectors()):
        size, carrier_hz = (384, 512, 768)[index % 3], CARRIER_HZ * (index % 2)
        link = long_cell(keys, carrier_hz=carrier_hz, frame_start_sample=-15 * size * slot)
        records = decode(link, ofdm(grid[None], 30, size, carrier_hz=carrier_hz), size)
        assert tuple(r.outcome for r in feedback(records)) == tuple(
            ("nack", "ack")[b] for b in bits
        )


def test_one_long_pucch_shows_its_own_timing():
    for keys, slot, bits, grid in (v for v in list(vectors())[::9] if v[0]["n_symbols"] >= 6):
        records = decode(long_cell(keys), ofdm(grid[None], 30, 384), 384)
        assert [(r.details["slot"], r.outcome == "ack") for r in feedback(records)] == [
            (slot, bit) for bit in bits
        ]


@pytest.mark.parametrize("scs_khz", [15, 30])
def test_our_phase_term_matches_the_standard(scs_khz, rng):
    grid = np.exp(2j * np.pi * rng.random((14, 96)))
    theirs = ofdm(grid[None], scs_khz, delay=-1e-9, carrier_hz=CARRIER_HZ)
    assert abs(modulate(grid, scs_khz, 128, CARRIER_HZ) - theirs).max() < 1e-5


@every_cell
@pytest.mark.parametrize("subcarriers", [0.07, -0.467, 0.93])
def test_a_recording_is_read_from_its_first_slot(keys, subcarriers, rng):
    # These offsets look like another cover, like the opposite bits, and like none.
    link = long_cell(keys, carrier_hz=CARRIER_HZ)
    grids, sent = uplink(link, rng, 60, "DDDUU", first_slot=6)
    records = decode(link, air(link, grids, rng, 15, subcarriers, ppm=30, carrier_hz=CARRIER_HZ))
    assert heard(records) == sent
    assert not problems(records)
    last = [record for record in records if isinstance(record, Frame)][-1].details
    assert last["frequency_offset_hz"] == pytest.approx(subcarriers * link.scs_khz * 1e3, abs=400)
    assert last["snr_db"] == pytest.approx(14, abs=3)


@every_cell
def test_a_live_decoder_locks_and_then_misses_nothing(keys, rng):
    link = long_cell(keys)
    grids, sent = uplink(link, rng, 260, "DDDDDDDUUU", first_slot=3)
    bits = heard(decode(link, air(link, grids, rng, 8, 0.3), live=True))
    assert bits == {slot: each for slot, each in sent.items() if slot >= min(bits)}
    assert min(bits) < 120


@pytest.mark.parametrize("live", [False, True])
def test_rare_pucchs_are_followed_as_the_clocks_drift(live, rng):
    link = long_cell(CELLS["14 symbols"], frame_start_sample=0)
    grids, sent = uplink(link, rng, 950, "U" + 36 * "D" + "U" + 420 * "D")
    samples = air(link, grids, rng, 10, ppm=-20)
    assert (
        heard(decode(link, shifted(samples, np.linspace(0, 0.1, len(samples))), live=live)) == sent
    )


@pytest.mark.parametrize("start", [0, None])
@pytest.mark.parametrize("hop", [slice(0, 7), slice(7, 14)])
def test_one_hop_is_enough(hop, start, rng):
    link = long_cell(HOPS, frame_start_sample=start, n_harq_bits=2)
    grids, sent = uplink(link, rng, 20, "UUD")
    grids[:, hop] = 0
    assert heard(decode(link, air(link, grids, rng, 12))) == sent


@every_cell
def test_a_wrong_frame_start_or_a_jump_in_time_changes_no_bit(keys, rng):
    link = long_cell(keys)
    grids, sent = uplink(link, rng, 70)
    whole = air(link, grids, rng, 13)
    for error in (-11, -64, -137, -1920):
        bits = heard(decode(long_cell(keys, frame_start_sample=error), whole[: 30 * 1920]))
        assert misread(bits, sent) == [], error
        assert bits.keys() >= set(range(3, 30)), error
    for jump in (4, 11, -21, 43):
        samples = np.concatenate([whole[: 20 * 1920], whole[20 * 1920 + jump :]])
        bits = heard(decode(link, samples))
        assert misread(bits, sent) == [], jump
        assert len(bits) >= 68, jump


@pytest.mark.parametrize("scs_khz", [15, 30])
@pytest.mark.parametrize("carrier_hz", [CARRIER_HZ, 3_619_200_000, 1_747_500_000, 836_500_000])
def test_without_its_carrier_a_real_signal_is_right_or_blind(carrier_hz, scs_khz, rng):
    link = long_cell(WHOLE, scs_khz=scs_khz, n_harq_bits=2)
    grids, sent = uplink(link, rng, 60, "DDDUU", nacks=0.1)
    records = decode(link, air(link, grids, rng, 20, carrier_hz=carrier_hz))
    # OpenAirInterface's usual carrier turns each symbol by just half a turn.
    why = INVERTED if (carrier_hz, scs_khz) == (3_619_200_000, 30) else OTHER_CODE
    assert heard(records) == sent or (not heard(records) and problems(records) == {why})


def test_with_its_carrier_a_link_may_lose_every_packet(rng):
    link = long_cell(WHOLE, carrier_hz=0)
    grids, sent = uplink(link, rng, 40, nacks=1)
    assert heard(decode(link, air(link, grids, rng, 20))) == sent


@pytest.mark.parametrize("snr_db", [0, 35])
@pytest.mark.parametrize(
    "other", [{"initial_cyclic_shift": 6}, {"time_domain_occ": 1}, {"time_domain_occ": 4}]
)
def test_another_ue_on_the_block_is_not_ours(other, snr_db, rng):
    link = long_cell(WHOLE, n_harq_bits=2)
    theirs, _ = uplink(long_cell(WHOLE, **other), rng, 90)
    ours, sent = uplink(link, rng, 90, 60 * "D" + 30 * "U")
    bits = heard(decode(link, air(link, theirs + 1j * ours, rng, snr_db, 0.2)))
    assert bits == sent


def test_another_cell_is_unheard(rng):
    for hopping_id in (78, 107, 137):
        grids, _ = uplink(long_cell(WHOLE, hopping_id=hopping_id), rng, 50)
        for keys in (WHOLE, {**WHOLE, "frame_start_sample": 0}):
            assert heard(decode(long_cell(keys), air(long_cell(keys), grids, rng, 25))) == {}


@pytest.mark.parametrize("snr_db", [3, 30])
@pytest.mark.parametrize("keys", [WHOLE, {**HOPS, "n_symbols": 4, "start_symbol": 10}])
def test_format_0_on_the_same_block_is_never_read(keys, snr_db, rng):
    link = long_cell(keys, frame_start_sample=0)
    short, _ = uplink(cell(WHOLE, n_symbols=2, start_symbol=10), rng, 200, "DUUUU")
    # A format 1 PUCCH now and then keeps the timing settled.
    ours, sent = uplink(link, rng, 200, "UDDDD")
    assert heard(decode(link, air(link, short + 5 * ours, rng, snr_db))) == sent


def test_a_cell_on_format_0_is_seen_and_explained(rng):
    short, _ = uplink(cell(WHOLE, n_symbols=2), rng, 60, "DDDUU")
    records = decode(long_cell(WHOLE), air(long_cell(WHOLE), short, rng, 20))
    assert (heard(records), problems(records)) == ({}, {OTHER_CODE})


def test_two_bits_that_differ_are_not_read_as_one(rng):
    grids, sent = uplink(long_cell(WHOLE, n_harq_bits=2), rng, 40, nacks=0.5)
    records = decode(long_cell(WHOLE), air(long_cell(WHOLE), grids, rng, 10))
    assert heard(records) == {slot: bits[:1] for slot, bits in sent.items() if bits[0] == bits[1]}
    assert problems(records) == {MORE_BITS}


@pytest.mark.parametrize("keys", [WHOLE, CELLS["5 symbols in 2 hops"]])
@pytest.mark.parametrize("band", [None, (-31, 0), (-33, -30)])
def test_false_alarms_keep_to_their_rate(keys, band, rng):
    slots, rate = 1000, 0.05
    link = long_cell(keys, frame_start_sample=0, false_alarm_rate=rate)
    hiss = interference(rng, 1920 * slots, *band) if band else noise(rng, 1920 * slots)
    samples = hiss.reshape(slots, -1)
    samples[:: link.slots_per_frame] = ofdm(uplink(link, rng, 1)[0], link.scs_khz)
    bits = heard(decode(link, samples.ravel(), live=True))
    alarms = sum(slot % link.slots_per_frame > 0 for slot in bits)
    assert len(bits) - alarms >= slots // link.slots_per_frame - 1
    assert alarms <= stats.binom.ppf(0.999, slots, rate)


@pytest.mark.parametrize("live", [False, True])
def test_nothing_locks_without_a_pucch(live, rng):
    count = 100 * 1920
    for samples in (
        np.zeros(count),
        np.ones(count),
        noise(rng, count),
        shifted(np.ones(count), -30.5),
    ):
        found = feedback(decode(long_cell(WHOLE), samples, live=live))
        assert len(found) == 100
        assert {(r.outcome, r.details["slot"], r.blind) for r in found} == {
            ("unheard", None, False)
        }


@settings(max_examples=12)
@given(
    keys=st.sampled_from(list(CELLS.values())),
    live=st.booleans(),
    start=st.none() | st.integers(-5000, 5000),
    cut=st.tuples(st.integers(0, 80_000), st.integers(0, 9000)),
    scale=st.sampled_from([1e-25, 1, 1e25]),
    sizes=st.lists(st.integers(0, 9000), max_size=30),
)
def test_records_are_orderly_whatever_the_blocks(keys, live, start, cut, scale, sizes):
    rng, link = np.random.default_rng(cut), long_cell(keys, frame_start_sample=start)
    samples = air(link, uplink(link, rng, 60, "DUU")[0], rng, 9)
    samples = (scale * np.delete(samples, slice(cut[0], sum(cut)))).astype(np.complex64)
    decoder = link.decoder(128e3 * link.scs_khz, live=live)
    blocks = np.split(samples, np.cumsum(sizes, dtype=int))
    records = [record for block in blocks for record in decoder.feed(block)] + decoder.flush()
    assert records == decode(link, samples, live=live)
    steps = np.diff([record.start_sample for record in feedback(records)[:: link.n_harq_bits]])
    assert all((steps > 0.45 * 1920) & (steps < 1.55 * 1920))
