"""The emulated FSK receiver loses packets as the method assumes: by total interference."""

import numpy as np
import pytest

from cbs.emulator.primaries.fsk import FskPrimary
from cbs.links.fsk.settings import FskSettings
from cbs.settings import validate
from tests.links.fsk.air import feedback, run

SIZE = 4096


def exchanges(powers, count, seed=0):
    """Yield packets and replies, under noise of these powers in the five sub-bands."""
    rng = np.random.default_rng(seed)
    primary = FskPrimary(rng)
    frequencies_hz = np.fft.fftfreq(SIZE, 1 / primary.sample_rate_hz)
    sub_band = np.floor(5 * (frequencies_hz / primary.bandwidth_hz + 0.5))
    density = np.full(SIZE, 10 ** (-primary.snr_db / 10) / SIZE)
    for index, power in enumerate(powers):
        density[sub_band == index] += power / np.count_nonzero(sub_band == index)
    for _ in range(count):
        packet = primary.send()
        noise = SIZE * np.fft.ifft(
            rng.standard_normal(2 * SIZE).view(complex) * (density / 2) ** 0.5
        )
        yield packet, primary.receive((packet + noise[: len(packet)]).astype(np.complex64))


def loss(powers, count=150):
    return np.mean([not reply.delivered for _, reply in exchanges(powers, count)])


@pytest.fixture(scope="module")
def limits():
    levels_db = [-8, -7, -6, -5, -4]
    curves = [[loss(alone * 10 ** (db / 10), 100) for db in levels_db] for alone in np.eye(5)]
    assert all(curve[0] < 0.5 < curve[-1] for curve in curves)
    return np.array([10 ** (np.interp(0.5, curve, levels_db) / 10) for curve in curves])


def test_every_sub_band_harms_about_equally(limits):
    assert 10 * np.log10(limits.max() / limits.min()) < 1


@pytest.mark.parametrize(
    "shares", [[1, 1, 1, 1, 1], [1, 0, 0, 0, 1], [0, 1, 1, 0, 0], [3, 0, 1, 0, 0]]
)
def test_harm_adds_to_within_three_quarters_of_a_decibel(limits, shares):
    powers = limits * shares / sum(shares)
    assert loss(powers / 10**0.075) < 0.5 < loss(powers * 10**0.075)


def test_nothing_is_lost_unaided_and_nothing_is_answered_when_jammed():
    assert loss(np.zeros(5), 500) == 0
    assert all(reply.samples is None for _, reply in exchanges(np.full(5, 100.0), 100))


def test_near_the_limit_losses_are_nacks_that_the_station_decodes(limits):
    period, count = FskPrimary.period_samples, 100
    air, delivered = np.zeros((count, period), np.complex64), []
    for row, (packet, reply) in zip(air, exchanges(limits / 5, count), strict=True):
        row[: len(packet)] = packet
        assert reply.start_sample - len(packet) == 0.001 * FskPrimary.sample_rate_hz
        row[reply.start_sample :][: len(reply.samples)] = reply.samples
        delivered.append(reply.delivered)
    link = validate(FskSettings, FskPrimary(np.random.default_rng(0)).link_keys)
    events = feedback(run(link.decoder(FskPrimary.sample_rate_hz, live=True), air.ravel()))
    assert 30 < sum(delivered) < 70
    assert [event.outcome == "ack" for event in events] == delivered
    starts = [event.data_start_sample for event in events]
    assert starts == pytest.approx(period * np.arange(count), abs=10)
