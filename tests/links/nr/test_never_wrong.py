"""Signals that could be read in two ways are not read, and the records say why."""

import numpy as np
import pytest

from cbs.feedback.iq import BlockDecoder
from cbs.feedback.source import RadioStatus
from cbs.links.nr.reading import AMBIGUOUS, LONGER
from hw.receiver import Block
from tests.links.nr.acquisitions import acquire
from tests.links.nr.cells import cell, long_cell
from tests.links.nr.decoding import decode, heard, problems
from tests.links.nr.signals import noise, ofdm, uplink

# OpenAirInterface's resource, hoppingId and TDD pattern. In those slots, the cyclic shifts of the two
# halves of a frame differ by multiples of three, which only turn one pair of bits into another.
OAI = {"n_prb": 8, "scs_khz": 30, "hopping_id": 40, "n_harq_bits": 2}
TDD = "DDDDDDDUUU"


SEED = 4


def air(link, grids, rng, snr_db=20):
    return ofdm(grids, link.scs_khz) + noise(rng, 1920 * len(grids), snr_db)


@pytest.mark.parametrize("live", [False, True])
def test_a_lock_that_another_slot_number_explains_as_well_is_no_lock(live, rng):
    link = cell(OAI)
    clean = ofdm(uplink(link, rng, 400, TDD, nacks=0.1)[0], 30)
    for snr_db in (8, 14, 20, 20, 30):
        records = decode(link, clean + noise(rng, len(clean), snr_db), live=live)
        assert (heard(records), problems(records)) == ({}, {AMBIGUOUS}), snr_db


@pytest.mark.parametrize(
    "remedy",
    [{"hopping_id": 41}, {"frame_start_sample": 0}, {"n_symbols": 2}, {"group_hopping": "enable"}],
)
def test_each_remedy_works(remedy, rng):
    link = cell(OAI, **remedy)
    grids, sent = uplink(link, rng, 200, TDD, nacks=0.1)
    records = decode(link, air(link, grids, rng))
    assert (heard(records), problems(records)) == (sent, set())


@pytest.mark.parametrize("start", [0, None])
@pytest.mark.parametrize("snr_db", [4, 20])
@pytest.mark.parametrize(
    ("short", "long"),
    [
        ({"n_symbols": 2}, {}),
        ({"n_symbols": 2}, {"initial_cyclic_shift": 6}),
        ({"n_harq_bits": 2}, {"initial_cyclic_shift": 3}),
        ({"start_symbol": 0}, {"n_symbols": 4, "start_symbol": 0}),
        ({"start_symbol": 6}, {"intra_slot_hopping": True, "second_hop_prb": 7}),
    ],
)
def test_format_1_is_not_read_as_format_0(short, long, snr_db, start, rng):
    keys = {"n_prb": 8, "scs_khz": 30, "hopping_id": 1}
    link = cell(keys, frame_start_sample=start, **short)
    grids, _ = uplink(long_cell(keys, **long), rng, 120, TDD)
    records = decode(link, air(link, grids, rng, snr_db))
    assert heard(records) == {}
    assert problems(records)
    assert start is None or LONGER in problems(records)


def test_the_station_is_told_that_it_is_blind_and_why(rng):
    keys = {"n_prb": 8, "hopping_id": 1}
    samples = air(cell(keys), uplink(long_cell(keys), rng, 60)[0], rng).astype(np.complex64)
    decoder, status = (
        BlockDecoder(cell(keys, n_symbols=2, frame_start_sample=0), 1.92e6, 0, 1),
        RadioStatus(),
    )
    events = decoder.decode(Block(samples, 0, 0.0)).events
    decoder.describe(status)
    assert {event.outcome for event in events} == {"unheard"}
    assert sum(event.blind for event in events) > 50
    assert any("use nr-pucch1" in text for text in status.not_understood)


def test_format_0_is_still_read_between_longer_pucchs(rng):
    keys = {"n_prb": 8, "hopping_id": 1, "frame_start_sample": 0}
    link = cell(keys, n_symbols=2)
    ours, sent = uplink(link, rng, 40, "UUD")
    assert (
        heard(decode(link, air(link, ours + uplink(long_cell(keys), rng, 40, "DDU")[0], rng)))
        == sent
    )


def test_no_lock_on_a_random_cell_gives_wrong_bits():
    # The benchmark runs a thousand.
    runs = [acquire(seed) for seed in range(14)]
    assert [run for run in runs if run.wrong or run.false_alarms] == []
    assert sum(run.heard > 0 for run in runs) >= 9


@pytest.mark.parametrize("make", [cell, long_cell])
def test_auto_loses_no_nack_and_invents_no_ack(make, rng):
    link = make({"n_prb": 8, "hopping_id": 3}, n_harq_bits="Auto")
    grids, sent = uplink(link, rng, 150, nacks=0.4, requests=0.1 * (make is cell))
    bits = heard(decode(link, air(link, grids, rng)))
    assert len(set(sent.values())) == 6
    assert bits.keys() == sent.keys()
    for slot, truth in sent.items():
        assert bits[slot].count(False) >= truth.count(False)
        assert bits[slot].count(True) <= truth.count(True)
        # Only format 0 has a signal that is an ACK with a request, or an ACK and a NACK.
        assert all(bits[slot]) == all(truth) or (make is cell and truth == (True,))
