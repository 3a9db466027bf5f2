"""The emulator is the judge of the other tests, so it is checked on its own."""

import numpy as np
import pytest

from cbs.emulator.channel import Channel
from cbs.emulator.emitters import Emitters
from cbs.emulator.noise import Noise
from cbs.emulator.referee import Referee
from cbs.emulator.scenario import EmulatedSu, Scenario

SUS = (EmulatedSu(name="a", limit_dbm=-7), EmulatedSu(name="b", limit_dbm=12))


def loss_at(power_mw, packets=400, **scenario):
    channel = Channel(Scenario(su=SUS, **scenario))
    emitters = Emitters(channel)
    for index, mw in enumerate(power_mw):
        emitters.set(index, mw, 0.0, 1e6)
    for _ in range(packets):
        emitters.advance(channel.primary.period_samples)
    return channel.truth()


@pytest.mark.parametrize("power_mw", [(10**-0.7, 0), (0, 10**1.2), (10**-0.7 / 2, 10**1.2 / 2)])
def test_a_load_of_one_loses_half_the_packets(power_mw):
    assert loss_at(power_mw)["nacks"] == pytest.approx(200, abs=45)


def test_losses_in_silence_do_not_count_against_the_window():
    truth = loss_at((0, 0), own_loss=0.25)
    assert truth["nacks"] == pytest.approx(100, abs=30)
    assert truth["worst_window_nacks"] == 0


def test_a_jammed_receiver_does_not_answer_and_jamming_earns_nothing():
    truth = loss_at((100, 0), packets=150)
    assert (truth["unanswered"], truth["worst_window_nacks"], truth["throughput"]) == (150, 100, 0)


def test_a_power_is_on_the_air_for_just_its_validity():
    channel = Channel(Scenario(su=SUS, station_snr_db=100))
    emitters, quiet = Emitters(channel), Emitters(Channel(channel.scenario))
    emitters.set(0, 1e4, 0.030, 0.9)
    emitters.set(0, 1e4, 0.031, 0.035)
    heard = np.concatenate([emitters.advance(777) - quiet.advance(777) for _ in range(10)])
    assert np.flatnonzero(np.abs(heard) > 1e-4)[[0, -1]].tolist() == [6000, 6999]


def test_a_waveform_has_unit_power_all_inside_its_sub_band():
    samples = Noise(np.random.default_rng(0), 200e3, -14e3, 7e3).at(250_000, 1 << 16)
    power = np.abs(np.fft.fft(samples * np.hanning(len(samples)))) ** 2
    inside = np.abs(np.fft.fftfreq(len(samples), 1 / 200e3) + 14e3) <= 3.52e3
    assert power[inside].sum() / power.sum() > 0.9999
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(1, rel=0.1)


def test_the_oracle_fills_water_as_the_closed_form_says():
    # Noise is 0.01 mW for both. At the water level L, p = L/h - 0.01; h·p = 1 gives L = 0.515.
    assert Referee(SUS, 100).oracle_mw(np.array([1.0, 2.0]), 1.0) == pytest.approx([0.505, 0.2475])
