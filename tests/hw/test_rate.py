import numpy as np
import pytest

from hw.rate import RateMeter
from hw.receiver import Block

SAMPLES = np.zeros(10_000, np.complex64)


def test_late_blocks_do_not_bend_the_rate():
    true_hz, meter = 1.001e6, RateMeter(1e6)
    late_s = np.random.default_rng(0).exponential(0.01, 500)
    arrivals_s = np.maximum.accumulate(np.arange(1, 501) * len(SAMPLES) / true_hz + late_s)
    for n, arrival_s in enumerate(arrivals_s):
        meter.add(Block(SAMPLES, n * len(SAMPLES), arrival_s))
    assert meter.rate_hz == pytest.approx(true_hz, rel=5e-4)


def test_a_gap_starts_the_measurement_again():
    meter = RateMeter(1e4)
    for n in range(5):
        meter.add(Block(SAMPLES, n * len(SAMPLES), n))
    assert meter.rate_hz == 1e4
    meter.add(Block(SAMPLES, 5 * len(SAMPLES), 50, gap=True))
    assert meter.rate_hz is None
