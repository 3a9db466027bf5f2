import csv

import numpy as np
import pytest

from cbs.emulator.primaries.nr import Pucch0Primary, Pucch1Primary, block_error_rate
from tests.links.nr.cells import cell, long_cell
from tests.links.nr.decoding import decode, feedback, heard
from tests.links.nr.signals import interference, noise
from tests.support import shared


def test_the_loss_curve_follows_the_sionna_table():
    with shared("measurements/sionna_nr_pdsch_bler.csv").open() as file:
        rows = [
            r for r in csv.DictReader(file) if (r["mcs"], r["code_block_bits"]) == ("10", "500")
        ]
    assert len(rows) > 10
    for row in rows:
        assert block_error_rate(float(row["snr_db"])) == pytest.approx(float(row["bler"]), abs=2e-3)


@pytest.mark.parametrize("band", [(-36, -24), (10, 30)])
@pytest.mark.parametrize(("sinr_db", "loss"), [(1.5, 1.0), (3.18, 0.5), (5.0, 0.0)])
def test_loss_depends_on_the_interference_power_wherever_it_lies(band, sinr_db, loss):
    rng = np.random.default_rng(0)
    primary = Pucch0Primary(rng)
    stream = interference(rng, 300 * 1920, *band)
    stream *= 10 ** (-sinr_db / 20) / stream.std()
    replies = [primary.receive(1e-4j * (primary.send() + part)) for part in stream.reshape(300, -1)]
    assert np.mean([not reply.delivered for reply in replies]) == pytest.approx(loss, abs=0.12)


both_formats = pytest.mark.parametrize(
    ("kind", "make"), [(Pucch0Primary, cell), (Pucch1Primary, long_cell)]
)


@both_formats
def test_ues_that_take_turns_are_told_apart(kind, make):
    rng = np.random.default_rng(2)
    ues = [kind.for_receiver(rng, index) for index in (0, 1, 5, 6, 41)]
    uplink = noise(rng, 45 * 1920, 10)
    for slot in range(40):
        for ue in ues:
            if ue is ues[slot % 5]:
                reply = ue.receive(ue.send() + noise(rng, 1920, 20 if slot % 3 else -5))
                uplink[slot * 1920 + reply.start_sample :][: len(reply.samples)] += reply.samples
            else:
                ue.skip()
    links = [make(ue.link_keys) for ue in ues]
    records = decode(links[0].shared_by(links), uplink)
    for turn, link in enumerate(links):
        expected = {slot + 4: (slot % 3 > 0,) for slot in range(turn, 40, 5)}
        assert heard(records, receiver=link.protected_receiver()) == expected


@both_formats
def test_the_station_reads_each_reply_and_places_its_packet(kind, make):
    rng = np.random.default_rng(1)
    primary = kind(rng)
    period = primary.period_samples
    uplink, fates = noise(rng, 70 * period, 10), {}
    for slot in range(60):
        packet = primary.send()
        snr_db = primary.snr_db if slot % 3 else -5
        reply = primary.receive(packet + noise(rng, period, snr_db))
        assert reply.delivered == bool(slot % 3)
        assert np.mean(abs(packet) ** 2) == pytest.approx(1)
        assert np.mean(abs(reply.samples) ** 2) == pytest.approx(1)
        uplink[slot * period + reply.start_sample :][: len(reply.samples)] += reply.samples
        fates[slot * period, (slot + 1) * period] = "ack" if reply.delivered else "nack"
    found = [r for r in feedback(decode(make(primary.link_keys), uplink)) if r.outcome != "unheard"]
    assert {(r.data_start_sample, r.data_end_sample): r.outcome for r in found} == fates
    assert [r.details["slot"] for r in found] == [(slot + 4) % 10 for slot in range(60)]
