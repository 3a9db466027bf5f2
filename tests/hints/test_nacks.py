"""A NACK for a reply that was sent comes with a warning, and one for a true loss does not."""

import numpy as np
import pytest

from cbs.hints.bursts import Clip
from cbs.hints.keeping import MOST_SAMPLES
from cbs.hints.nacks import NackCheck
from cbs.hints.scales import Scales
from cbs.links.base import Feedback
from cbs.links.fsk.settings import FskSettings
from cbs.links.wifi.settings import WifiSettings
from tests.hints.air import FSK_RATE_HZ, fsk, watch, wifi_exchanges

FSK, WIFI = FskSettings(ack_timeout_s=0.02), WifiSettings(ack_timeout_s=60e-6)


def nacks_and_warning(samples, link=FSK, rate_hz=FSK_RATE_HZ, **options):
    records, hints = watch(samples, link, rate_hz, **options)
    nacks = sum(getattr(record, "outcome", "") == "nack" for record in records)
    return nacks, any("may be false" in hint.reading for hint in hints)


@pytest.mark.parametrize(
    "edges",
    [
        [{"reply_db": db} for db in range(0, 14)],
        [{"reply_hz": hz} for hz in range(30_000, 100_000, 6000)],
    ],
)
def test_fsk_replies_that_fade_or_drift_out_of_reach(edges):
    results = [nacks_and_warning(fsk(exchanges=8, seed=n, **edge)) for n, edge in enumerate(edges)]
    assert all(warned == (nacks > 0) for nacks, warned in results)
    assert {min(nacks, 1) + nacks // 8 for nacks, _ in results} == {0, 1, 2}


def test_wifi_replies_that_fade_out_of_reach():
    gains = 10 ** (np.arange(-30, -11, 1.5) / 20)
    results = [nacks_and_warning(wifi_exchanges(gain), WIFI, 20e6) for gain in gains]
    assert all(warned == (nacks > 0) for nacks, warned in results)
    assert {min(nacks, 1) + nacks // 6 for nacks, _ in results} == {0, 1, 2}


@pytest.mark.parametrize("block_samples", [1000, 1 << 16])
def test_one_garbled_reply_among_many_is_noticed(block_samples):
    samples = np.concatenate([fsk(exchanges=30), fsk(exchanges=1, reply_hz=150e3), fsk(seed=1)])
    assert nacks_and_warning(samples, block_samples=block_samples) == (1, True)


def test_a_nack_by_a_late_retransmission_is_examined_too():
    check = NackCheck(Scales.of(FSK, FSK_RATE_HZ))
    samples = fsk(exchanges=1, reply_hz=150e3)
    (data,), _ = watch(samples, FskSettings(), FSK_RATE_HZ)
    check.add(Clip(0, samples), [data])
    for start in range(len(samples), 2 * MOST_SAMPLES, 1 << 16):
        check.add(Clip(start, np.zeros(1 << 16, np.complex64)), [])
    check.add(None, [Feedback(2 * MOST_SAMPLES, "nack", data.start_sample, data.end_sample)])
    assert "a burst that did not decode" in next(check.hints()).reading


def test_true_losses_draw_no_warning():
    assert nacks_and_warning(fsk(exchanges=20, lost=15)) == (15, False)
    assert nacks_and_warning(wifi_exchanges(lost=4), WIFI, 20e6) == (4, False)
