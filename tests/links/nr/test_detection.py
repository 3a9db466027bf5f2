"""Slots whose timing is given: impairments, and false alarms."""

import numpy as np
import pytest
from scipy import stats

from cbs.links.base import Frame
from cbs.links.nr.matcher import threshold
from cbs.links.nr.sequences import sequence
from tests.links.nr.cells import CELLS, ONE, TWO, cell, every_cell
from tests.links.nr.decoding import decode, feedback, first_slot_scores, outcomes, wrong
from tests.links.nr.signals import interference, noise, ofdm, recording, shifted, traffic

SEED = 1


@every_cell
@pytest.mark.parametrize(
    ("delay", "subcarriers", "scale"),
    [
        (0, 0, 1e-25),
        (0, 0, 1e25),
        (13, 0, 1),
        (-13, 0.2, 1),
        (27, 0, 1),
        (-27, 0, 1),
        (4, -0.45, 1),
    ],
)
def test_offsets_are_read_from_the_first_slot(keys, delay, subcarriers, scale, rng):
    # The prefix is 27 samples long.
    settings = cell(keys, frame_start_sample=0)
    grids, expected = traffic(settings, rng, 8, empty=0.25)
    samples = shifted(ofdm(grids, settings.scs_khz, 384, delay), subcarriers, 384)
    assert outcomes(settings, scale * samples, 384) == expected
    assert outcomes(settings, scale * (samples + noise(rng, len(samples), 14)), 384) == expected


@pytest.mark.parametrize("ppm", [-100, 40])
@pytest.mark.parametrize("keys", [CELLS["1 symbol, 2 bits"], TWO])
def test_clocks_and_carrier_are_followed_through_a_silence(keys, ppm, rng):
    settings = cell(keys, frame_start_sample=0)
    grids, expected = traffic(settings, rng, 600)
    grids[200:400] = 0
    bits = settings.n_harq_bits
    expected[200 * bits : 400 * bits] = ["unheard"] * 200 * bits
    samples = ofdm(grids, 15, ppm=ppm)
    # The carrier glides from 0 to 0.3 subcarriers.
    samples = shifted(samples, np.linspace(0, 0.15, len(samples))) + noise(rng, len(samples), 12)
    records = decode(settings, samples)
    assert [record.outcome for record in feedback(records)] == expected
    last = [record for record in records if isinstance(record, Frame)][-1]
    assert last.details["frequency_offset_hz"] == pytest.approx(4500, abs=600)
    start = (599 * 1920 + 1920 - 137 * settings.n_symbols) * (1 + ppm * 1e-6)
    assert last.start_sample == pytest.approx(start, abs=1.5)


@pytest.mark.parametrize("hop", [12, 13])
@pytest.mark.parametrize("snr_db", [12, np.inf])
@pytest.mark.parametrize("start", [0, None])
def test_one_hop_is_enough(hop, snr_db, start, rng):
    settings = cell(TWO, frame_start_sample=start, n_harq_bits=2, group_hopping="enable")
    grids, expected = traffic(settings, rng, 30, empty=0.2)
    grids[:, hop] = 0
    assert outcomes(settings, ofdm(grids, 15) + noise(rng, 30 * 1920, snr_db)) == expected


def test_a_jammed_hop_does_not_spoil_the_other(rng):
    settings = cell(TWO, frame_start_sample=0)
    grids, expected = traffic(settings, rng, 30, empty=0.2)
    samples = ofdm(grids, 15)
    samples += noise(rng, len(samples), 20) + 5 * interference(rng, len(samples), 20, 50)
    assert outcomes(settings, samples) == expected


@pytest.mark.parametrize("n_prb", [8, 9])
def test_a_strong_dc_offset_in_the_block_is_removed(n_prb, rng):
    settings = cell(ONE, n_prb=n_prb, start_prb=4, frame_start_sample=0)
    grids, expected = traffic(settings, rng, 20, empty=0.3)
    samples = shifted(ofdm(grids, 15), 0.2) + noise(rng, 20 * 1920, 15) + (6 - 3j)
    assert outcomes(settings, samples) == expected


def test_a_full_carrier_around_the_pucch_does_not_matter(rng):
    settings = cell(ONE, n_prb=25, start_prb=9, frame_start_sample=0)
    grids, expected = traffic(settings, rng, 10, empty=0.4)
    others = 10 * np.exp(2j * np.pi * rng.random(grids.shape))
    others[:, 13, 108:120] = 0
    assert outcomes(settings, ofdm(grids + others, 15, 512), 512) == expected


@pytest.mark.parametrize("prb", [1, 5, 16, 32])
def test_a_noiseless_pucch_on_another_block_is_unheard(prb, rng):
    keys = {"n_prb": 52, "n_symbols": 2, "frame_start_sample": 0}
    grids, _ = traffic(cell(keys, start_prb=prb), rng, 10)
    assert set(outcomes(cell(keys), ofdm(grids, 15, 768), 768)) == {"unheard"}


@pytest.mark.parametrize("keys", [ONE, TWO])
def test_the_score_of_noise_has_its_closed_form(keys, rng):
    settings, count = cell(keys), 20_000
    scores = first_slot_scores(settings, noise(rng, 128 * (count + 4), -37), count)
    assert stats.kstest(scores[0, :, 0], stats.gamma(settings.n_symbols).cdf).statistic < 0.012
    assert 0.8e-3 < np.mean(scores > threshold(settings.n_symbols, 1e-3)) < 1.15e-3


DISTURBANCES = {
    "white": lambda rng, n: noise(rng, n, 30),
    "half a block": lambda rng, n: interference(rng, n, -31, 0),
    "three subcarriers": lambda rng, n: interference(rng, n, -33, -30),
    "next door": lambda rng, n: interference(rng, n, -24, 0) + noise(rng, n, 40),
    "tone": lambda rng, n: shifted(np.ones(n), -30.5) + noise(rng, n, 0),
    "bursts": lambda rng, n: noise(rng, n) * np.repeat(100 ** rng.random(n // 96), 96),
}


@pytest.mark.parametrize("keys", [ONE, TWO], ids=["1 symbol", "2 hops"])
@pytest.mark.parametrize("kind", DISTURBANCES)
def test_false_alarms_keep_to_their_rate(keys, kind, rng):
    # A PUCCH now and then keeps the timing settled, which is when false alarms come most easily.
    slots, rate = 1000, 0.05
    settings = cell(keys, frame_start_sample=0, false_alarm_rate=rate)
    samples = DISTURBANCES[kind](rng, 1920 * slots).reshape(slots, -1)
    samples[::10] = ofdm(traffic(settings, rng, 1)[0], 15)
    got = outcomes(settings, samples.ravel(), live=True)
    assert got[::10].count("unheard") < 5
    del got[::10]
    alarms = len(got) - got.count("unheard")
    assert alarms <= stats.binom.ppf(0.999, len(got), rate)
    assert kind != "white" or alarms > len(got) * rate / 3


def test_no_tone_passes_for_any_sequence():
    tones = np.arange(-3, 15, 0.05)[:, None] - np.arange(12)
    spectra = np.sinc(tones) * np.exp(1j * np.pi * tones)
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-30
    sequences = sequence(np.arange(30)[:, None], np.arange(48)[None] / 4)
    share = (abs(sequences.conj() @ spectra.T) ** 2).max() / 12
    assert -11 * 2 * np.log1p(-share) < threshold(2, 1e-5 / 4)


def test_feedback_points_at_the_slots_that_can_have_held_its_data(rng):
    settings = cell(TWO, frame_start_sample=10_000, feedback_delay_slots=2)
    grids, expected = traffic(settings, rng, 6)
    samples = np.concatenate([np.zeros(3000), ofdm(grids, 15)])
    found = feedback(decode(settings, samples, first_sample=7000))
    assert [record.outcome for record in found] == expected
    slots = 10_000 + 1920 * np.arange(6)
    assert [record.start_sample for record in found] == list(slots + 1646)
    assert [record.data_start_sample for record in found] == list(slots - 2 * 1920)
    assert [record.data_end_sample for record in found] == list(slots - 1920)
    settings = cell(settings.model_dump(), feedback_delay_slots=0, max_feedback_delay_slots=5)
    last = feedback(decode(settings, samples, first_sample=7000))[-1]
    assert (last.data_start_sample, last.data_end_sample) == (10_000, last.start_sample)


@pytest.mark.parametrize("start", [7 * 1920, -3 * 1920])
def test_slot_0_may_lie_later_in_the_recording_or_before_it(start, rng):
    settings = cell(ONE, frame_start_sample=start)
    grids, expected = traffic(settings, rng, 12, first_slot=3)
    assert outcomes(settings, ofdm(grids, 15)) == expected


@every_cell
def test_a_wrong_frame_start_never_changes_a_bit(keys, rng):
    samples, expected = recording(cell(keys), rng, 60, 15)
    for error in (-137, -64, -32, -21, -11, -3 * 1920, -1920, -1920 - 32, -700):
        got = outcomes(cell(keys, frame_start_sample=error), samples)
        assert wrong(got, expected) == 0, error
        assert got.count("unheard") <= 2, error


@every_cell
def test_a_carrier_far_off_never_changes_a_bit(keys, rng):
    for subcarriers in (0.8, -1.3, 1.6, 2, -2.5, 3, -4):
        settings = cell(keys, frame_start_sample=0, hopping_id=int(rng.integers(1024)))
        grids, expected = traffic(settings, rng, 20)
        samples = shifted(ofdm(grids, settings.scs_khz), subcarriers)
        assert wrong(outcomes(settings, samples), expected) == 0, subcarriers
