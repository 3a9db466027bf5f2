"""Where losses show only in the data frames, an ACK heard without its data says so."""

import numpy as np
import pytest

from cbs.emulator.primaries import new_primaries
from cbs.links import LINKS
from cbs.links.base import Feedback
from cbs.links.fsk.settings import FskSettings
from cbs.registry import look_up
from tests.support import shared


def blindness(decoder, samples):
    records = decoder.feed(samples) + decoder.flush()
    return [record.blind for record in records if isinstance(record, Feedback)]


@pytest.mark.parametrize(
    ("link", "data_gain", "blind"), [("wifi", 1, False), ("wifi", 0, True), ("fsk", 0, False)]
)
def test_an_emulated_exchange(link, data_gain, blind):
    [primary] = new_primaries(link, 0, np.random.default_rng(0))
    reply = primary.receive(packet := primary.send())
    samples = np.zeros(2 * primary.period_samples, np.complex64)
    samples[: len(packet)] = data_gain * packet
    samples[reply.start_sample :][: len(reply.samples)] = reply.samples
    decoder = look_up(LINKS, link, "link")(**primary.link_keys).decoder(primary.sample_rate_hz)
    assert blindness(decoder, samples) == [blind]


@pytest.mark.parametrize(("start_sample", "blind"), [(205_000, False), (240_000, True)])
def test_a_real_ack_with_and_without_its_data(start_sample, blind):
    parts = np.fromfile(shared("captures/fsk/rwe_exchange.ci8"), np.int8).astype(np.float32) / 128
    samples = parts.view(np.complex64)[start_sample:260_000]
    assert blindness(FskSettings(profile="rwe").decoder(1e6), samples) == [blind]
